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

/** A change in what the balancer knows. Single requests are reported to hooks instead. */
export type LoadBalancerEvent =
  | { readonly type: 'instances'; readonly serviceId: string; readonly instances: InstanceList }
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
  | { readonly type: 'options-updated' }
  | { readonly type: 'options-refused'; readonly error: unknown }
  | { readonly type: 'options-unavailable'; readonly error: unknown }

export type Emit = (event: LoadBalancerEvent) => void
