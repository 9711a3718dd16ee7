import type * as v from 'valibot'
import type { ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { numberBetween, section, wholeNumber } from '../support/schema.js'
import type { StageContext } from './stage-context.js'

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
  delegate: ServiceInstanceListSupplier,
  name: string,
  tiers: readonly Tier[],
  spillover: Spillover | undefined,
  { lists, isSticky }: StageContext,
): ServiceInstanceListSupplier {
  const { threshold = 0.5, minInstances = 0 } = spillover ?? {}
  const levels = tiers.map(({ salt, contains }) => ({
    salt,
    near: lists.selector(contains),
    far: lists.selector((instance) => !contains(instance)),
    nearInLane: lists.selector(contains),
  }))

  return {
    name,
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      // A retry sees a list without the instances it tried, which says nothing about a tier's health.
      const maySpill =
        spillover !== undefined && (request.lane !== instances || minInstances > 0) && request.tried.length === 0
      let rest = instances
      for (let index = 0; index < levels.length; index++) {
        const { salt, near, far, nearInLane } = levels[index] as (typeof levels)[number]
        const nearest = near(rest)
        if (nearest.length === 0) continue
        if (request.hedge?.far && nearest !== rest) return far(rest)
        if (!maySpill || nearest === rest) return nearest
        const healthy = rest === instances ? nearest : near(instances)
        const share = healthy.length / Math.max(nearInLane(request.lane).length, minInstances) / threshold
        if (share >= 1) return nearest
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
