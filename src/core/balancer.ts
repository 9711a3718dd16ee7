import type { Random } from '../support/time/clock.js'
import type { InstanceList, ServiceInstance } from './instance.js'
import type { LoadBalancerRequest } from './request.js'

export interface ReactorLoadBalancer {
  /** `instances` is never empty and holds no drained instance. Keep rotation state by its identity, in a WeakMap. */
  choose(
    instances: InstanceList,
    request: LoadBalancerRequest,
  ): ServiceInstance | undefined | Promise<ServiceInstance | undefined>
}

/** What this process has measured of one instance. */
export interface InstanceLoad {
  readonly inFlight: number
  /** Each failure adds one, which fades within seconds. */
  readonly recentFailures: number
  /** Milliseconds until the response headers. It jumps to a peak, and fades while the instance is left alone. */
  readonly latency: number
}

export interface StrategyContext {
  readonly serviceId: string
  readonly random: Random
  /** Attempts in flight to the whole service. */
  inFlight(): number
  loadOf(instance: ServiceInstance): InstanceLoad
}

/** Called once for each service that uses the strategy. */
export type StrategyFactory = (context: StrategyContext) => ReactorLoadBalancer
