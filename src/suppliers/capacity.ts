import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import type { Bulkhead } from '../resilience/bulkhead/bulkhead.js'
import { orElse } from './lists.js'
import type { StageContext } from './stage-context.js'

/** Steers around instances whose bulkhead is full. If all are, the call is queued or refused after its pick. */
export function capacity(
  delegate: ServiceInstanceListSupplier,
  bulkhead: Bulkhead,
  { roster, lists, isSticky }: StageContext,
): ServiceInstanceListSupplier {
  return {
    name: 'capacity',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      if (!bulkhead.someInstanceIsFull) return instances
      // A limit that finds itself comes and goes, which is no reason to end a session.
      const isFull = isSticky(request) ? bulkhead.isAtFixedLimit : bulkhead.isFull
      const withRoom = lists.filter(instances, (instance) => !isFull.call(bulkhead, roster.memberOf(instance)))
      return orElse(withRoom, instances)
    },
    whyDropped: () => 'its bulkhead is full',
  }
}
