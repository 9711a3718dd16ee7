import type { InstanceList, ServiceInstance } from './instance.js'

export type BreakerState = 'closed' | 'open' | 'half-open'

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
