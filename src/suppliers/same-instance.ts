import { instanceKey } from '../core/instance.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import type { StageContext } from './stage-context.js'

/** More than one is remembered, or requests of alternating lanes would keep displacing each other's. */
const MAX_REMEMBERED = 16

/** Stays with the instance that was chosen last, for as long as it is a candidate. */
export function sameInstance(
  delegate: ServiceInstanceListSupplier,
  { lists }: StageContext,
): ServiceInstanceListSupplier {
  const withKey = lists.index(instanceKey)
  let latestFirst: string[] = []
  return {
    name: 'same-instance',
    changes: delegate.changes,
    get(request) {
      const instances = delegate.get(request)
      for (const key of latestFirst) {
        const same = withKey(instances, key)
        if (same.length > 0) return same
      }
      return instances
    },
    chosen(instance) {
      const key = instanceKey(instance)
      if (latestFirst[0] !== key)
        latestFirst = [key, ...latestFirst.filter((other) => other !== key)].slice(0, MAX_REMEMBERED)
    },
    whyDropped: () => 'another instance was chosen last',
  }
}
