import { LRUCache } from 'lru-cache'
import type { Environment } from '../../core/environment.js'
import type { BreakerState, EjectionReason } from '../../core/events.js'
import type { LoadBalancerRequest } from '../../core/request.js'
import { endpointOf, routeKeyOf } from '../routes.js'
import { type BreakerSettings, CircuitBreaker, FIRST_TICKET, type Ticket, type Verdict } from './circuit-breaker.js'

const MAX_ROUTES_PER_INSTANCE = 64

/** `unreachable` is a failure to connect, which no single route can be blamed for. */
export type AttemptResult = Verdict | 'unreachable'

export interface Admission {
  readonly breakers: InstanceBreakers
  readonly instance: Ticket
  readonly route: Ticket
}

type OnChange = (route: string | undefined, entered: BreakerState | undefined) => void

/**
 * The breaker of one instance, and one for each of its routes that has failed lately. While nothing fails there are no
 * route breakers, and a request's route is never worked out.
 */
export class InstanceBreakers {
  readonly whole: CircuitBreaker
  readonly #create: (route: string | undefined) => CircuitBreaker
  readonly #onChange: OnChange
  #routes: LRUCache<string, CircuitBreaker> | undefined
  #reason: EjectionReason = 'failing'
  #disposed = false

  constructor(settings: BreakerSettings, environment: Environment, onChange: OnChange) {
    this.#create = (route) => new CircuitBreaker(settings, environment, (entered) => onChange(route, entered))
    this.#onChange = onChange
    this.whole = this.#create(undefined)
  }

  /** Why the instance's own breaker is not closed. */
  get reason(): EjectionReason | undefined {
    return this.whole.state === 'closed' ? undefined : this.#reason
  }

  /** Whether its latest ejection was for silence. */
  get wasPaused(): boolean {
    return this.#reason === 'silent'
  }

  /** The route breakers that are not closed. */
  trippedRoutes(): [route: string, breaker: CircuitBreaker][] {
    return this.#routes ? [...this.#routes].filter(([, breaker]) => breaker.state !== 'closed') : []
  }

  admits(request: LoadBalancerRequest): boolean {
    return this.whole.admits && (this.#routeBreaker(request)?.admits ?? true)
  }

  /** Whether it has failed its way out. Silence is inferred, which is no ground to refuse a call. */
  refuses(request: LoadBalancerRequest): boolean {
    return !(this.#reason === 'silent' || this.whole.admits) || this.#routeBreaker(request)?.admits === false
  }

  /** Whether the result of this request may close a breaker. */
  isOnTrial(request: LoadBalancerRequest): boolean {
    return this.whole.state !== 'closed' || (this.#routeBreaker(request)?.state ?? 'closed') !== 'closed'
  }

  ejectAsSilent(): void {
    if (this.#disposed || this.whole.state === 'open') return
    this.#reason = 'silent'
    this.whole.trip()
  }

  /** Only for what was ejected by its answers. A trial of a silent or unreachable instance keeps a caller waiting. */
  hastenTrials(): void {
    if (this.reason === 'failing') this.whole.hastenTrial()
    for (const [, breaker] of this.trippedRoutes()) breaker.hastenTrial()
  }

  /** Any answer, however old its call, shows that the instance is there. */
  heard(): void {
    if (this.#disposed) return
    if (this.reason === 'silent') this.whole.pardon()
    else if (this.reason === 'unreachable') this.#blame('failing')
  }

  begin(request: LoadBalancerRequest): Admission {
    return { breakers: this, instance: this.whole.begin(), route: this.#routeBreaker(request)?.begin() ?? FIRST_TICKET }
  }

  end(admission: Admission, request: LoadBalancerRequest, result: AttemptResult): void {
    if (this.#disposed) return
    const unreachable = result === 'unreachable'
    const route = this.#routeBreaker(request) ?? (result === 'failure' ? this.#addRoute(request) : undefined)
    // A route that is known to be broken says nothing new about the instance. Only the first failure of each route
    // counts against it, so it takes several broken routes to cost the instance its sound ones.
    const oldNews = result === 'failure' && route?.failing && this.whole.state === 'closed'
    if (unreachable) this.#blame('unreachable')
    else if (result === 'failure' && this.whole.state === 'closed') this.#blame('failing')
    this.whole.end(admission.instance, unreachable ? 'failure' : oldNews ? 'neutral' : result)
    route?.end(admission.route, unreachable ? 'neutral' : result)
    if (route?.spotless) this.#dropRoute(request)
  }

  dispose(): void {
    this.#disposed = true
    this.whole.dispose()
    this.#routes?.clear()
  }

  #blame(reason: EjectionReason): void {
    if (reason === this.#reason) return
    this.#reason = reason
    if (this.whole.state !== 'closed') this.#onChange(undefined, undefined)
  }

  #routeBreaker(request: LoadBalancerRequest): CircuitBreaker | undefined {
    return this.#routes?.get(routeKeyOf(request))
  }

  #addRoute(request: LoadBalancerRequest): CircuitBreaker | undefined {
    const route = endpointOf(request)
    if (route === undefined) return undefined
    const breaker = this.#create(route)
    this.#routes ??= new LRUCache({ max: MAX_ROUTES_PER_INSTANCE, dispose: (evicted) => evicted.dispose() })
    const evicts = this.#routes.size === MAX_ROUTES_PER_INSTANCE
    this.#routes.set(route, breaker)
    if (evicts) this.#onChange(route, undefined)
    return breaker
  }

  #dropRoute(request: LoadBalancerRequest): void {
    this.#routes?.delete(endpointOf(request) as string)
    if (this.#routes?.size === 0) this.#routes = undefined
  }
}
