import type { DiscoveryClient } from '../core/discovery.js'
import type { Environment } from '../core/environment.js'
import type { Emit } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import { keepSubscribed } from './resubscribe.js'
import { validInstances } from './valid-instances.js'

/** The one watch of a service. It outlives failures of its source, during which the last good list stands. */
export class InstanceCache {
  /** Whether a list has ever come. */
  answered = false
  /** Set while the source is failing. */
  outage: { readonly error: unknown } | undefined

  readonly #serviceId: string
  readonly #environment: Environment
  readonly #emit: Emit
  readonly #onList: (instances: InstanceList) => void
  readonly #waiters = new Set<() => void>()
  #confirmedAt = 0
  #stop: (() => void) | undefined

  constructor(serviceId: string, environment: Environment, emit: Emit, onList: (instances: InstanceList) => void) {
    this.#serviceId = serviceId
    this.#environment = environment
    this.#emit = emit
    this.#onList = onList
  }

  /** Milliseconds since the source last gave the list. */
  get age(): number | undefined {
    return this.answered ? this.#environment.clock.now() - this.#confirmedAt : undefined
  }

  /** Starts on `client`, or moves over to it. */
  watch(client: DiscoveryClient): void {
    this.#stop?.()
    const check = validInstances(this.#serviceId, this.#environment.log)
    const stale = (error: unknown, age?: number) => this.#fail(error, age)
    const open = () => client.watch(this.#serviceId, { ...this.#environment, stale })
    const onValue = (entries: InstanceList) => {
      if (Array.isArray(entries)) this.#accept(check(entries))
      else stale(new TypeError('the DiscoveryClient emitted something that is not a list'))
    }
    this.#stop = keepSubscribed(open, onValue, stale, this.#environment)
  }

  /** Calls back once the first lookup has an answer or has failed, or after `timeout`. Returns the way to cancel. */
  whenSettled(timeout: number, callback: () => void): () => void {
    if (this.answered || this.outage) {
      callback()
      return () => {}
    }
    const cancel = () => {
      timer.cancel()
      this.#waiters.delete(settle)
    }
    const settle = () => {
      cancel()
      callback()
    }
    const timer = this.#environment.clock.after(timeout, settle)
    this.#waiters.add(settle)
    return cancel
  }

  close(): void {
    this.#stop?.()
  }

  #accept(instances: InstanceList): void {
    const recovered = this.outage !== undefined
    this.outage = undefined
    this.#confirmedAt = this.#environment.clock.now()
    this.answered = true
    this.#onList(instances)
    if (recovered) this.#emit({ type: 'discovery-recovered', serviceId: this.#serviceId })
    this.#release()
  }

  #fail(error: unknown, age: number | undefined): void {
    const began = this.outage === undefined
    this.outage = { error }
    if (age !== undefined) this.#confirmedAt = this.#environment.clock.now() - age
    if (began) this.#emit({ type: 'discovery-failed', serviceId: this.#serviceId, error })
    this.#release()
  }

  #release(): void {
    for (const settle of this.#waiters) settle()
  }
}
