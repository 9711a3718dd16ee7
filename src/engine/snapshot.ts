import type { ServiceContext } from '../context/service-context.js'
import { strategyName } from '../context/strategy.js'
import type { BreakerState, EjectionReason, LaneVerdict } from '../core/events.js'
import type { ServiceInstance } from '../core/instance.js'
import { withoutSecrets } from '../core/secrets.js'
import type { Member } from '../resilience/member.js'
import { messageOf } from '../support/thrown.js'
import { type InstanceShare, sharesIn } from './shares.js'

export interface InstanceSnapshot extends ServiceInstance, InstanceShare {
  /** Such as `version=v2`; `default`; or `none` if no request can reach it. */
  readonly lane: string
  readonly zone: string | undefined
  readonly inFlight: number
  /** Since it was first listed. */
  readonly attempts: number
  readonly failures: number
  readonly successes: number
  /** The milliseconds that the successes took to their response headers, added up. */
  readonly successTime: number
  /** The peak-weighted moving average, in milliseconds. */
  readonly latency: number | undefined
  /** The verdict of active health checks; true without them. */
  readonly healthy: boolean
  readonly breaker: BreakerState
  /** Why `breaker` is not closed. */
  readonly ejectedAs?: EjectionReason | undefined
  /** The route breakers that are not closed. */
  readonly routeBreakers: readonly { readonly route: string; readonly state: BreakerState }[]
  /** How many calls the adaptive bulkhead lets wait for it, while it has a limit. It may be under 1. */
  readonly adaptiveLimit?: number | undefined
}

export interface ServiceSnapshot {
  readonly serviceId: string
  /** Set when a client or a gateway route calls one fixed address under this name. */
  readonly url: string | undefined
  readonly strategy: string
  /** Milliseconds since discovery last gave the list; `undefined` if it never has. */
  readonly listAge: number | undefined
  /** Set while discovery is failing. */
  readonly discoveryError: string | undefined
  readonly inFlight: number
  readonly queued: number
  /** The sum of its instances' adaptive limits, while every instance in use has one. */
  readonly adaptiveLimit?: number | undefined
  /** One for each rule that has a `guard`. */
  readonly guards?: readonly LaneVerdict[]
  readonly instances: readonly InstanceSnapshot[]
}

/** Plain data, safe to show: metadata that looks like a secret is redacted. */
export interface Snapshot {
  readonly zone: string | undefined
  /** The services in use. One appears with its first call. */
  readonly services: readonly ServiceSnapshot[]
}

const DRAINED: InstanceShare = { share: 0, shareReason: 'drained', shareRoute: undefined }

export function serviceSnapshot(service: ServiceContext): ServiceSnapshot {
  const { serviceId, url, plan, cache, roster, bulkhead } = service
  const { laneNameOf } = plan
  const { locality } = plan.settings
  const { metadataKey = 'zone' } = locality || {}
  const { known } = roster
  const lanes = new Map<string, ServiceInstance[]>()
  for (const instance of known.filter(({ weight }) => weight > 0)) {
    const lane = lanes.get(laneNameOf(instance)) ?? []
    lanes.set(laneNameOf(instance), lane)
    lane.push(instance)
  }
  const shares = new Map(
    [...lanes.values()].flatMap((lane) => sharesIn(service, lane).map((share, index) => [lane[index], share])),
  )
  const instances = known.map((instance): InstanceSnapshot => {
    const member = roster.memberOf(instance) as Member
    const { load, healthy, breakers, ejection } = member
    return {
      ...withoutSecrets(instance),
      ...(shares.get(instance) ?? DRAINED),
      lane: laneNameOf(instance),
      zone: instance.metadata[metadataKey],
      inFlight: load.inFlight,
      attempts: load.attempts,
      failures: load.failures,
      successes: load.successes,
      successTime: load.successTime,
      latency: load.measuredLatency,
      healthy,
      breaker: ejection.state,
      ejectedAs: ejection.reason,
      routeBreakers: breakers?.trippedRoutes().map(([route, { state }]) => ({ route, state })) ?? [],
      ...(bulkhead.adaptive && { adaptiveLimit: bulkhead.adaptive.limitOf(member) }),
    }
  })
  return {
    serviceId,
    url,
    strategy: strategyName(plan.settings),
    listAge: cache.age,
    discoveryError: cache.outage && messageOf(cache.outage.error),
    inFlight: roster.load.inFlight,
    queued: bulkhead.queued,
    ...(bulkhead.adaptive && { adaptiveLimit: bulkhead.adaptiveLimit }),
    ...(plan.guarding && { guards: plan.guarding.guards.map(({ verdict }) => verdict) }),
    instances,
  }
}
