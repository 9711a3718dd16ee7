import type { ServiceInstance } from '../core/instance.js'
import type { Bulkhead } from '../resilience/bulkhead.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

/** Steers around instances whose bulkhead is full. If all are, the call is queued after its pick. */
export function capacity(bulkhead: Bulkhead, { roster, lists, isSticky }: StageContext): Stage {
  const isFull = (instance: ServiceInstance) => bulkhead.isFull(roster.memberOf(instance))
  return {
    narrow(instances, request) {
      const isCrowded = bulkhead.crowdedTest(instances.length)
      const withRoom = bulkhead.someInstanceIsFull
        ? orElse(
            lists.filter(instances, (each) => !isFull(each)),
            instances,
          )
        : instances
      if (!isCrowded || request.hashKey !== undefined || isSticky(request)) return withRoom
      return orElse(
        lists.filter(withRoom, (instance) => !isCrowded(roster.memberOf(instance))),
        withRoom,
      )
    },
    whyDropped: (instance) =>
      isFull(instance) ? 'its bulkhead is full' : 'it has more than its share of the calls in flight',
  }
}
