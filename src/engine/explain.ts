import type { ServiceContext } from '../context/service-context.js'
import { strategyName } from '../context/strategy.js'
import type { LaneVerdict } from '../core/events.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import { withoutSecrets } from '../core/secrets.js'
import { type InstanceShare, sharesIn } from './shares.js'

export interface ExplainedStage {
  readonly name: string
  readonly kept: InstanceList
  readonly dropped: readonly { readonly instance: ServiceInstance; readonly reason: string }[]
}

export interface Explanation {
  /** `undefined` for an ordinary host, which is not balanced. */
  readonly serviceId: string | undefined
  readonly stages: readonly ExplainedStage[]
  /** What the strategy would choose from. */
  readonly candidates: InstanceList
  readonly strategy: string | undefined
  /** Of each instance in the request's lane, on its route. One with a part of its share is a candidate only at times. */
  readonly shares: readonly ({ readonly instance: ServiceInstance } & InstanceShare)[]
  /** One for each rule that has a `guard`. */
  readonly guards?: readonly LaneVerdict[]
}

export const ORDINARY_HOST: Explanation = Object.freeze({
  serviceId: undefined,
  stages: [],
  candidates: [],
  shares: [],
  strategy: undefined,
})

/** Runs the chain and stops short of the strategy, so no rotation moves. */
export function explain(service: ServiceContext, request: PickRequest): Explanation {
  const { serviceId, roster, plan } = service
  let before = roster.all
  const stages = plan.chain.trace(request).map(({ link, request: asked, kept }): ExplainedStage => {
    const isKept = new Set(kept)
    const dropped = before
      .filter((instance) => !isKept.has(instance))
      .map((instance) => ({
        instance: withoutSecrets(instance),
        reason: link.whyDropped?.(instance, asked) as string,
      }))
    before = kept
    return { name: link.name as string, kept: kept.map(withoutSecrets), dropped }
  })
  return {
    serviceId,
    stages,
    candidates: before.map(withoutSecrets),
    strategy: strategyName(plan.settings),
    shares: sharesIn(service, request.lane, request).map((share, index) => ({
      instance: withoutSecrets(request.lane[index] as ServiceInstance),
      ...share,
    })),
    ...(plan.guarding && { guards: plan.guarding.guards.map(({ verdict }) => verdict) }),
  }
}
