import type { InstanceList, ServiceInstance } from './instance.js'

export type BreakerState = 'closed' | 'open' | 'half-open'

/**
 * Why an instance's breaker is not closed: its calls fail, it takes no connection, it has stopped answering, or it is
 * many times slower than its peers.
 */
export type EjectionReason = 'failing' | 'unreachable' | 'silent' | 'slow'

/** Each reads on from "it". */
export const EJECTION_TEXTS: Readonly<Record<EjectionReason, string>> = {
  failing: 'keeps failing',
  unreachable: 'takes no connections',
  silent: 'has stopped answering',
  slow: 'is many times slower than its peers',
}

/** Why an instance gets fewer calls than its turns would bring it. */
export type ShareReason = 'errors' | 'slow' | 'overdue' | 'ejected' | 'unhealthy' | 'drained'

/** Each reads on from "it". */
export const SHARE_TEXTS: Readonly<Record<ShareReason, string>> = {
  errors: 'answers with more errors than its peers',
  slow: 'answers later than its peers',
  overdue: 'has calls that are overdue',
  ejected: 'is ejected',
  unhealthy: 'fails its health check',
  drained: 'has weight 0',
}

export interface LaneFigures {
  readonly calls: number
  readonly failures: number
  /** The mean of the calls that did not fail, in milliseconds. */
  readonly latency: number | undefined
}

/** What the `guard` of a percentage rule makes of its lane. */
export interface LaneVerdict {
  /** Such as `version=v2`. */
  readonly lane: string
  /** The rule sends it all of its percentage, none, or a tenth. */
  readonly state: 'active' | 'withdrawn' | 'trial'
  /** Set while it is withdrawn. */
  readonly reason: 'failures' | 'latency' | undefined
  /** Of the lane and of the default lane, over the same period. */
  readonly figures: LaneFigures
  readonly defaultLane: LaneFigures
}

/** Reads on from the lane's name. */
export function describeVerdict({ state, reason, figures: own, defaultLane: other }: LaneVerdict): string {
  const failed = ({ failures, calls }: LaneFigures) => `${failures} of ${calls}`
  const took = ({ latency = 0 }: LaneFigures) => `${Math.round(latency)} ms`
  const standing = {
    active: 'gets its share',
    withdrawn: 'is withdrawn',
    trial: 'is on trial with a tenth of its share',
  }[state]
  if (own.calls === 0) return standing
  if (reason === 'latency')
    return `${standing}: its ${own.calls} calls took ${took(own)} on average, against ${took(other)} in the default lane`
  return `${standing}: ${failed(own)} calls failed, against ${failed(other)} in the default lane`
}

/** The values are text, with no secret. `undefined` means that the key is not set. */
export interface OptionChange {
  readonly key: string
  readonly from: string | undefined
  readonly to: string | undefined
}

/** A change in what the balancer knows. Single requests are reported to hooks instead. */
export type LoadBalancerEvent =
  | {
      readonly type: 'instances'
      readonly serviceId: string
      readonly instances: InstanceList
      /** Since the list before. They are not set for the first. */
      readonly joined?: InstanceList
      readonly left?: InstanceList
    }
  | { readonly type: 'discovery-failed'; readonly serviceId: string; readonly error: unknown }
  | { readonly type: 'discovery-recovered'; readonly serviceId: string }
  | {
      readonly type: 'breaker'
      readonly serviceId: string
      readonly instance: ServiceInstance
      /** Such as `GET /orders/{id}`; `undefined` for the breaker of the whole instance. */
      readonly route: string | undefined
      readonly state: BreakerState
      /** Set for the breaker of the whole instance, unless it is closed. */
      readonly reason?: EjectionReason
    }
  | {
      readonly type: 'health'
      readonly serviceId: string
      readonly instance: ServiceInstance
      readonly healthy: boolean
    }
  | {
      readonly type: 'options-updated'
      /** Such as a file's name, or `lb.update()`. */
      readonly source: string
      /** 1 at the start, and one more for each update that has changes. */
      readonly version: number
      readonly changes: readonly OptionChange[]
    }
  | { readonly type: 'options-refused'; readonly error: unknown }
  | { readonly type: 'options-unavailable'; readonly error: unknown }
  | ({ readonly type: 'lane-guard'; readonly serviceId: string } & LaneVerdict)

export type Emit = (event: LoadBalancerEvent) => void
