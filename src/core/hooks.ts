import type { HeaderRecord } from '../support/net/headers.js'
import type { ServiceInstance } from './instance.js'
import type { LoadBalancerRequest } from './request.js'

export interface AttemptStart {
  readonly request: LoadBalancerRequest
  /** Counts from 1. */
  readonly attempt: number
  readonly hedge: boolean
}

export interface AttemptChosen extends AttemptStart {
  readonly instance: ServiceInstance
  /** The instance's, such as `version=v2` or `default`. */
  readonly lane?: string | undefined
}

export interface AttemptComplete extends AttemptStart {
  /**
   * `success`: a response came, whatever its status. `failed`: an error did. `discarded`: no instance was chosen, or
   * another attempt answered first.
   */
  readonly status: 'success' | 'failed' | 'discarded'
  readonly instance: ServiceInstance | undefined
  readonly statusCode: number | undefined
  readonly error: unknown
  /** Milliseconds from the choice of the instance to the end of the response. */
  readonly duration: number
  /** Milliseconds that it waited for the response to begin, if it had an instance. */
  readonly latency?: number | undefined
  /** Whether it counts against its instance, as a 503 does and a caller who left does not. */
  readonly blamed?: boolean | undefined
  readonly lane?: string | undefined
}

/** Each attempt starts once and completes once. In between it is chosen once, if an instance is found. */
export interface LifecycleHooks {
  onStart?(event: AttemptStart): void
  onChosen?(event: AttemptChosen): void
  onComplete?(event: AttemptComplete): void
}

export interface OutgoingRequest {
  readonly method: string
  /** With the query. */
  path: string
  /** With lower-case names. */
  headers: HeaderRecord
}

/** Changes one attempt's request, in place, once its instance is known. */
export type RequestTransformer = (
  outgoing: OutgoingRequest,
  instance: ServiceInstance,
  attempt: AttemptStart,
) => void | Promise<void>
