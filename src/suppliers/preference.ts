import type * as v from 'valibot'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import { numberBetween, section, wholeNumber } from '../core/schema.js'
import type { Stage, StageContext } from './stage.js'

export const spilloverSchema = section({
  /** Traffic starts to leave when less than this share of the near instances is healthy. Default 0.5. */
  threshold: numberBetween(0.01, 1),
  /** Count at least this many as expected, so that instances which left the registry are missed too. Default 0. */
  minInstances: wholeNumber(0),
})

export type Spillover = v.InferOutput<typeof spilloverSchema>

export interface Tier {
  /** Keeps this tier's random draw apart from the others'. */
  readonly salt: number
  contains(instance: ServiceInstance): boolean
  whyOutside(instance: ServiceInstance): string
}

/**
 * Prefers the nearest tier that has instances. A tier that has lost most of them keeps only a share of the traffic, so
 * that a survivor carries at most 1/threshold of its usual load. The rest moves on to the next tier.
 */
export function preference(
  tiers: readonly Tier[],
  spillover: Spillover | undefined,
  { lists, isSticky }: StageContext,
): Stage {
  const { threshold = 0.5, minInstances = 0 } = spillover ?? {}
  const levels = tiers.map(({ salt, contains }) => ({
    salt,
    near: lists.selector(contains),
    far: lists.selector((instance) => !contains(instance)),
  }))

  const shareKept = (near: (list: InstanceList) => InstanceList, instances: InstanceList, request: PickRequest) => {
    // A retry sees a list without the instances it tried, which says nothing about the tier's health.
    if (!spillover || request.tried.length > 0 || (request.lane === instances && minInstances === 0)) return 1
    return near(instances).length / Math.max(near(request.lane).length, minInstances) / threshold
  }

  return {
    narrow(instances, request) {
      let rest = instances
      for (const { salt, near, far } of levels) {
        const nearest = near(rest)
        if (nearest.length === 0) continue
        const share = shareKept(near, instances, request)
        if (share >= 1 || nearest === rest) return nearest
        if (isSticky(request)) return rest
        if (request.draw(salt) < share) return nearest
        rest = far(rest)
      }
      return rest
    },
    whyDropped(instance) {
      const [nearest] = tiers as [Tier]
      return nearest.contains(instance)
        ? 'too few of its neighbours are healthy, so this request spills over'
        : nearest.whyOutside(instance)
    },
  }
}
