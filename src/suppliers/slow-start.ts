import type * as v from 'valibot'
import type { InstanceList } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { positiveDuration, section } from '../support/schema.js'
import { orElse } from './lists.js'
import type { StageContext } from './stage-context.js'

export const slowStartSchema = section({
  /** How long a new or recovered instance takes to reach its full share. Default 30s. */
  window: positiveDuration,
})

const STEPS = 10
const SALT = 300

/** Offers a warming instance to a tenth of the requests at first, and to more at each step, under any strategy. */
export function slowStart(
  delegate: ServiceInstanceListSupplier,
  { window = 30_000 }: v.InferOutput<typeof slowStartSchema>,
  context: StageContext,
): ServiceInstanceListSupplier {
  const { clock, roster, lists, isSticky } = context
  const stepTime = window / STEPS
  const cacheOf = perList(() => ({ expires: 0, version: -1, byStep: [] as InstanceList[] }))
  return {
    name: 'slow-start',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      if (isSticky(request)) return instances
      const now = clock.now()
      const cache = cacheOf(instances)
      if (now >= cache.expires || cache.version !== roster.healthVersion) {
        Object.assign(cache, { expires: now + stepTime / 2, version: roster.healthVersion, byStep: [] })
      }
      const step = Math.floor(request.draw(SALT) * STEPS)
      cache.byStep[step] ??= lists.filter(
        instances,
        (instance) => now - (roster.memberOf(instance)?.warmingSince ?? now) >= step * stepTime,
      )
      return orElse(cache.byStep[step], instances)
    },
    whyDropped: () => 'it is warming up, and takes only some requests',
  }
}
