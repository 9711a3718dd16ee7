import type { Bulkhead } from '../resilience/bulkhead.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

/** Steers around instances whose bulkhead is full. If all are, the call is queued after its pick. */
export function capacity(bulkhead: Bulkhead, { roster, lists }: StageContext): Stage {
  return {
    narrow(instances) {
      if (!bulkhead.someInstanceIsFull) return instances
      const withRoom = lists.filter(instances, (instance) => !bulkhead.isFull(roster.memberOf(instance)))
      return orElse(withRoom, instances)
    },
    whyDropped: () => 'its bulkhead is full',
  }
}
