import { AsyncResource } from 'node:async_hooks'
import type { ServiceInstance } from '../core/instance.js'
import type { Member } from '../resilience/member.js'
import type { Timer } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { bulkheadError, circuitOpenError, discoveryError, noInstanceError } from './refusals.js'
import type { CallSetup } from './setup.js'

export interface PlacementListener {
  onPlaced(member: Member): void
  onRefused(error: unknown): void
}

/** An adaptive limit that is only a guess may hold a call for this share of the time that it can wait. */
const SHARE_FOR_A_GUESS = 0.1

type Seeker = Pick<CallSetup, 'service' | 'plan' | 'request'>

/** `queue`: wait for room in the bulkhead. `refuse`: give up without it. `ignore`: the caller holds no slot. */
export type WhenFull = 'queue' | 'refuse' | 'ignore'

/**
 * Finds the instance for one attempt. That is usually done before `run` returns, but it may have to wait: for the
 * first list, for a user's asynchronous strategy, or for room in the bulkhead. It calls back once, unless cancelled.
 * Others end those waits, so each is bound to this call's async context, which the user's rules may read.
 */
export class Placement {
  readonly #seeker: Seeker
  readonly #listener: PlacementListener
  readonly #whenFull: WhenFull
  #state: 'idle' | 'choosing' | 'over' = 'idle'
  #stopLookup: (() => void) | undefined
  #queueTimer: Timer | undefined
  #guessTimer: Timer | undefined
  #leaveQueue: (() => void) | undefined

  constructor(seeker: Seeker, listener: PlacementListener, whenFull: WhenFull) {
    this.#seeker = seeker
    this.#listener = listener
    this.#whenFull = whenFull
  }

  run(discoveryTimeout: number): void {
    const { service } = this.#seeker
    if (service.cache.answered) return this.#choose()
    const proceed = () =>
      service.cache.answered ? this.#choose() : this.#refuse(discoveryError(service, discoveryTimeout))
    this.#stopLookup = service.cache.whenSettled(discoveryTimeout, AsyncResource.bind(proceed))
  }

  cancel(): void {
    this.#state = 'over'
    this.#stopLookup?.()
    this.#leaveQueue?.()
    this.#queueTimer?.cancel()
    this.#guessTimer?.cancel()
  }

  #choose(): void {
    if (this.#state !== 'idle') return
    const { service, plan, request } = this.#seeker
    if (this.#whenFull !== 'ignore' && service.bulkhead.serviceIsFull) return this.#waitForRoom()
    const choice = plan.pick(request)
    if (!(choice instanceof Promise)) return this.#consider(choice)
    this.#state = 'choosing'
    void choice.then((instance) => {
      if (this.#state === 'over') return
      this.#state = 'idle'
      // The list may have changed while the strategy was thinking.
      const left = instance && !service.roster.memberOf(instance) && !plan.candidates(request).includes(instance)
      if (left) this.#choose()
      else this.#consider(instance)
    })
  }

  #consider(instance: ServiceInstance | undefined): void {
    if (this.#state === 'over') return
    const { service, plan, request } = this.#seeker
    const { bulkhead, roster } = service
    const member = instance && roster.memberOf(instance)
    if (!member) {
      service.cache.refreshSoon()
      return this.#refuse(noInstanceError(service, plan, request))
    }
    if (plan.breaker?.failFast && member.breakers?.refuses(request))
      return this.#refuse(circuitOpenError(service.serviceId))
    if (this.#whenFull !== 'ignore' && (bulkhead.serviceIsFull || bulkhead.isFull(member))) return this.#waitForRoom()
    this.cancel()
    plan.announce(member.instance, request)
    this.#listener.onPlaced(member)
  }

  #waitForRoom(): void {
    if (this.#leaveQueue) return
    const { service, plan } = this.#seeker
    const { bulkhead, environment } = service
    const { queueTimeout } = bulkhead.settings
    this.#leaveQueue =
      this.#whenFull === 'queue' ? bulkhead.enqueue(AsyncResource.bind(() => this.#choose())) : undefined
    if (!this.#leaveQueue) {
      // A limit that is only a guess must not cost a call.
      if (this.#whenFull !== 'queue' || !bulkhead.raiseGuesses()) return this.#refuse(bulkheadError(service, undefined))
      return this.#choose()
    }
    this.#queueTimer = new Deadline(environment.clock, queueTimeout, () =>
      this.#refuse(bulkheadError(service, queueTimeout)),
    )
    if (bulkhead.adaptive)
      this.#outwaitGuesses(Math.min(queueTimeout, plan.policyFor(undefined).timeout.total || queueTimeout))
  }

  #outwaitGuesses(patience: number): void {
    const { bulkhead, environment } = this.#seeker.service
    this.#guessTimer = environment.clock.after(patience * SHARE_FOR_A_GUESS, () => {
      while (this.#state === 'idle' && bulkhead.raiseGuesses());
    })
  }

  #refuse(error: unknown): void {
    this.cancel()
    this.#listener.onRefused(error)
  }
}
