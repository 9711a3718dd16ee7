import type * as v from 'valibot'
import type { DiscoveryClient, WatchContext } from '../core/discovery.js'
import type { Environment } from '../core/environment.js'
import type { Emit } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import { duration, positiveDuration, section } from '../support/schema.js'
import type { Timer } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { RefreshRequests } from './refresh.js'
import { keepSubscribed } from './resubscribe.js'
import { validInstances } from './valid-instances.js'
import { DeadlineError } from './with-deadline.js'

/** How long a silent source gets when an earlier list could answer in its place. */
const WAIT_BEFORE_EARLIER_LIST = 1000

export const cacheSchema = section({
  /** Ask the source anew once it has given no list for this long. Default: never, since sources tell of changes. */
  ttl: positiveDuration,
  /** How long the last list stands while the source fails. Calls then fail with `DISCOVERY_FAILED`. Default: for ever. */
  maxStale: duration,
})

export type CacheSettings = v.InferOutput<typeof cacheSchema>

export interface DatedList {
  readonly instances: InstanceList
  readonly confirmedAt: number
}

/** The one watch of a service. It outlives failures of its source, during which the last good list stands. */
export class InstanceCache {
  /** Whether there is a list to go by. */
  answered = false
  /** Set while the source is failing. */
  outage: { readonly error: unknown } | undefined

  readonly #serviceId: string
  readonly #environment: Environment
  readonly #emit: Emit
  readonly #onList: (instances: InstanceList) => void
  readonly #waiters = new Set<() => void>()
  readonly #refreshes: RefreshRequests
  #earlier: DatedList | undefined
  #confirmedAt = 0
  #stop: (() => void) | undefined
  #client: DiscoveryClient | undefined
  #settings: CacheSettings = {}
  #staleSince = 0
  #expiry: Timer | undefined

  constructor(
    serviceId: string,
    environment: Environment & Pick<WatchContext, 'locate'>,
    emit: Emit,
    onList: (instances: InstanceList) => void,
    detached: (run: () => void) => void,
  ) {
    this.#serviceId = serviceId
    this.#environment = environment
    this.#emit = emit
    this.#onList = onList
    this.#refreshes = new RefreshRequests(environment.clock, detached)
  }

  /** Milliseconds since the source last gave the list. */
  get age(): number | undefined {
    return this.answered ? this.#environment.clock.now() - this.#confirmedAt : undefined
  }

  /** When the list was last known to be right. A watch that works keeps it so. */
  get confirmedAt(): number {
    return this.outage ? this.#confirmedAt : this.#environment.clock.now()
  }

  configure(settings: CacheSettings = {}): void {
    this.#settings = settings
    this.#scheduleExpiry()
  }

  /** Whether `watch` has `client` as its source. */
  watches(client: DiscoveryClient): boolean {
    return this.#client === client
  }

  /** Starts on `client`, or moves over to it. `earlier` stands in if the source fails before it has given a list. */
  watch(client: DiscoveryClient, earlier?: DatedList): void {
    this.#stop?.()
    if (!this.outage) this.#expiry?.cancel()
    this.#client = client
    this.#earlier = earlier
    const refreshes = this.#refreshes.due.asObservable()
    const check = validInstances(this.#serviceId, this.#environment.log)
    const stale = (error: unknown, age?: number) => this.#fail(error, age)
    const open = () => client.watch(this.#serviceId, { ...this.#environment, stale, refreshes })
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
    const limit = this.#earlier ? Math.min(timeout, WAIT_BEFORE_EARLIER_LIST) : timeout
    const expire = () => (this.#earlier ? this.#fail(new DeadlineError(limit), undefined) : settle())
    const timer = new Deadline(this.#environment.clock, limit, expire)
    this.#waiters.add(settle)
    return cancel
  }

  /** Says that calls fail as if the list were out of date. */
  refreshSoon(): void {
    this.#refreshes.request(this.#confirmedAt)
  }

  close(): void {
    this.#refreshes.close()
    this.#expiry?.cancel()
    this.#stop?.()
  }

  #accept(instances: InstanceList): void {
    const recovered = this.outage !== undefined
    this.outage = this.#earlier = undefined
    this.#confirmedAt = this.#environment.clock.now()
    this.answered = true
    this.#scheduleExpiry()
    this.#onList(instances)
    if (recovered) this.#emit({ type: 'discovery-recovered', serviceId: this.#serviceId })
    this.#release()
  }

  #fail(error: unknown, age: number | undefined): void {
    const began = this.outage === undefined
    this.outage = { error }
    if (age !== undefined) this.#confirmedAt = this.#environment.clock.now() - age
    if (began) this.#staleSince = this.#earlier?.confirmedAt ?? this.#environment.clock.now() - (age ?? 0)
    if (this.#earlier) this.#revive(this.#earlier)
    this.#scheduleExpiry()
    if (began) this.#emit({ type: 'discovery-failed', serviceId: this.#serviceId, error })
    this.#release()
  }

  #revive({ instances, confirmedAt }: DatedList): void {
    this.#earlier = undefined
    this.#confirmedAt = confirmedAt
    this.answered = true
    this.#onList(instances)
  }

  /** A list that is confirmed expires after `ttl`, and one that is not after `maxStale`. */
  #scheduleExpiry(): void {
    this.#expiry?.cancel()
    const { clock } = this.#environment
    const limit = this.outage ? this.#settings.maxStale : this.#settings.ttl
    if (limit === undefined || !this.answered) return
    const left = (this.outage ? this.#staleSince : this.#confirmedAt) + limit - clock.now()
    if (left <= 0) this.#expire()
    else this.#expiry = clock.background(left, () => this.#expire())
  }

  #expire(): void {
    if (this.outage) this.answered = false
    else this.watch(this.#client as DiscoveryClient)
  }

  #release(): void {
    for (const settle of this.#waiters) settle()
  }
}
