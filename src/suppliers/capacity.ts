import type { InstanceList } from '../core/instance.js'
import type { Bulkhead } from '../resilience/bulkhead/bulkhead.js'
import type { Member } from '../resilience/roster.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

/** Steers around instances whose bulkhead is full. If all are, the call is queued after its pick. */
export function capacity(bulkhead: Bulkhead, { roster, lists, isSticky }: StageContext): Stage {
  const isFull = (member: Member | undefined) => bulkhead.isFull(member)
  const avoiding = (instances: InstanceList, isAvoided: (member: Member | undefined) => boolean) =>
    orElse(
      lists.filter(instances, (instance) => !isAvoided(roster.memberOf(instance))),
      instances,
    )
  return {
    narrow(instances, request) {
      const isCrowded = bulkhead.crowdedTest(instances.length)
      const withRoom = bulkhead.someInstanceIsFull ? avoiding(instances, isFull) : instances
      if (!isCrowded || request.hashKey !== undefined || isSticky(request)) return withRoom
      return avoiding(withRoom, isCrowded)
    },
    whyDropped: (instance) =>
      isFull(roster.memberOf(instance)) ? 'its bulkhead is full' : 'it has more than its share of the calls in flight',
  }
}
