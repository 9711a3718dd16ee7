import type { ReactorLoadBalancer } from '../core/balancer.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { guarded, type Log } from '../core/logger.js'
import {
  type LoadBalancerRequest,
  PickRequest,
  type RequestFacts,
  type RequestHome,
  type Scope,
} from '../core/request.js'
import { keyReader } from '../core/request-key.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { type CallPolicy, callPolicies } from '../options/call-policy.js'
import { enabled } from '../options/layers.js'
import type { CallOptions, ServiceSettings } from '../options/options.js'
import { BREAKER_DEFAULTS, type BreakerSettings } from '../resilience/breaker/circuit-breaker.js'
import { routeNamer } from '../resilience/routes.js'
import { type Guarding, laneNamer } from '../suppliers/canary.js'
import { type StickyCookie, stickyCookie } from '../suppliers/sticky.js'
import { ReplaySubject } from '../support/rx.js'
import type { Random } from '../support/time/clock.js'
import { Chain, type ChainContext } from './chain.js'
import { buildBalancer } from './strategy.js'

/** The parts of a service that outlive a change of its options. */
export type PlanContext = Omit<ChainContext, 'stickyCookie' | 'isSticky'>

/** One version of a service's options, made ready to run. A call keeps its plan to its end, so an update is atomic. */
export class Plan implements RequestHome {
  readonly serviceId: string
  readonly random: Random
  readonly settings: ServiceSettings
  readonly breaker: BreakerSettings | undefined
  readonly stickyCookie: StickyCookie | undefined
  readonly chain: Chain
  readonly balancer: ReactorLoadBalancer
  readonly guarding: Guarding | undefined
  readonly policyFor: (overrides: CallOptions | undefined) => CallPolicy
  readonly routeOf: (path: string) => string
  /** Such as `version=v2`; `default`; or `none` if no request can reach it. */
  readonly laneNameOf: (instance: ServiceInstance) => string
  /** Whether the result of `pick` is final: it is no promise, and nothing has to vet it or hear of it. */
  readonly picksAtOnce: boolean
  /** What the chain's first link passes on. */
  readonly changes = new ReplaySubject<InstanceList>(1)

  #supplier: ServiceInstanceListSupplier
  readonly #readHashKey: ((request: LoadBalancerRequest) => string | undefined) | undefined
  readonly #log: Log

  /** Runs the user's factories, which may throw. */
  constructor(settings: ServiceSettings, context: PlanContext) {
    const { serviceId, roster, random, log } = context
    const { circuitBreaker = true, strategy, consistentHash } = settings
    const breaker = enabled(circuitBreaker)
    const sticky = enabled(settings.sticky)
    this.serviceId = serviceId
    this.random = random
    this.settings = settings
    this.breaker = breaker && { ...BREAKER_DEFAULTS, statuses: undefined, ...breaker }
    this.stickyCookie = sticky && stickyCookie(sticky, serviceId)
    this.policyFor = callPolicies(settings)
    this.routeOf = routeNamer(settings.routes ?? [])
    this.laneNameOf = laneNamer(settings.canary || {})
    this.#log = log

    const source: ServiceInstanceListSupplier = {
      name: 'discovery',
      changes: this.changes.asObservable(),
      get: () => roster.serving,
      whyDropped: () => 'its weight is 0',
    }
    const isSticky = (request: PickRequest) => this.isSticky(request)
    this.chain = new Chain(source, settings, { ...context, stickyCookie: this.stickyCookie, isSticky })
    this.#supplier = this.chain.outermost
    this.guarding = this.chain.guarding
    this.picksAtOnce = typeof strategy !== 'function' && !breaker?.failFast && this.chain.listeners.length === 0

    const loadOf = (instance: ServiceInstance) => roster.memberOf(instance)?.load ?? UNKNOWN_LOAD
    const { balancer, hashes } = buildBalancer(
      settings,
      { serviceId, random, loadOf, inFlight: () => roster.load.inFlight },
      log,
    )
    this.balancer = balancer
    if (consistentHash?.by) this.#readHashKey = keyReader(consistentHash.by, log)
    else if (hashes) this.#readHashKey = (request) => request.path
  }

  request(
    facts: RequestFacts,
    scope: Scope | undefined,
    route: string | undefined,
    hashKey: string | undefined,
  ): PickRequest {
    const request = new PickRequest(this, facts, scope, route, hashKey)
    if (this.#readHashKey) request.hashKey ??= this.#readHashKey(request)
    return request
  }

  /** Whether a stage of the chain ties the request to one instance. */
  isSticky(request: PickRequest): boolean {
    return this.settings.sameInstance === true || this.stickyCookie?.read(request) !== undefined
  }

  /** For the calls that were waiting for their first list when our zone became known, which is all that `next` adds. */
  adoptChainOf(next: Plan): void {
    this.#supplier = next.#supplier
  }

  candidates(request: PickRequest): InstanceList {
    return this.#supplier.get(request)
  }

  /** The instances that a request may go to, before health and locality; `undefined` if that is all for every request. */
  laneOf(request: PickRequest): InstanceList | undefined {
    const isOwnChain = this.settings.suppliers !== undefined && !Array.isArray(this.settings.suppliers)
    const { links } = this.chain
    const last = isOwnChain ? links.length - 1 : links.findLastIndex(({ name }) => name === 'health') - 1
    return last === 0 ? undefined : links[last]?.get(request)
  }

  /** Only a user's strategy returns a promise, and that promise never rejects. */
  pick(request: PickRequest): ReturnType<ReactorLoadBalancer['choose']> {
    const candidates = this.#supplier.get(request)
    return candidates.length === 0 ? undefined : this.balancer.choose(candidates, request)
  }

  announce(instance: ServiceInstance, request: PickRequest): void {
    if (this.chain.listeners.length === 0) return
    for (const link of this.chain.listeners)
      guarded(this.#log, `supplier ${link.name}`, () => link.chosen?.(instance, request))
  }
}

/** An asynchronous strategy may ask about an instance that has left meanwhile. */
const UNKNOWN_LOAD = Object.freeze({ inFlight: 0, recentFailures: 0, latency: 0 })
