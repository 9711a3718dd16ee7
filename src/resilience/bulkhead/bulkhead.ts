import type * as v from 'valibot'
import { flag, positiveDuration, section, wholeNumber } from '../../core/schema.js'
import type { Member, Roster } from '../roster.js'
import { AdaptiveLimit, type WaitEnd } from './adaptive-limit.js'

export const bulkheadSchema = section({
  /** Attempts in flight to the whole service. Default: no limit. */
  maxConcurrent: wholeNumber(1),
  /** Attempts in flight to one instance. Default: no limit. */
  maxConcurrentPerInstance: wholeNumber(1),
  /** Also keep a limit that finds itself, from latency, timeouts, 429 and 503. */
  adaptive: flag,
  /** How many calls may wait for room. Default 100, or 0 if it is adaptive. */
  maxQueue: wholeNumber(0),
  /** How long one may wait. Default 5s. */
  queueTimeout: positiveDuration,
})

const DEFAULTS = {
  maxConcurrent: Number.POSITIVE_INFINITY,
  maxConcurrentPerInstance: Number.POSITIVE_INFINITY,
  maxQueue: 100,
  queueTimeout: 5000,
}

/** While the adaptive limit holds, calls steer around an instance that has this many times its share of them. */
const MOST_OF_A_SHARE = 1.1
/** An instance that refuses more than this is not merely busy. */
const MAX_SHED_IN_A_ROW = 20

/** Caps what is in flight, and keeps the calls that wait for room in their order of arrival. */
export class Bulkhead {
  settings = DEFAULTS
  adaptive: AdaptiveLimit | undefined
  readonly #roster: Roster
  readonly #now: () => number
  readonly #full = new Set<Member>()
  readonly #queue = new Set<() => void>()
  #waking = false

  constructor(roster: Roster, now: () => number) {
    this.#now = now
    this.#roster = roster
  }

  get queued(): number {
    return this.#queue.size
  }

  get serviceIsFull(): boolean {
    return this.#roster.load.inFlight >= this.settings.maxConcurrent || (this.adaptive?.isFull ?? false)
  }

  /** `undefined` while there is none. */
  get adaptiveLimit(): number | undefined {
    const limit = this.adaptive?.limit
    return Number.isFinite(limit) ? Math.floor(limit as number) : undefined
  }

  get someInstanceIsFull(): boolean {
    return this.#full.size > 0
  }

  /** Tests for the instances among `count` that hold more than their share of the queue. Taking turns would not even that out. */
  crowdedTest(count: number): ((member: Member | undefined) => boolean) | undefined {
    if (this.adaptiveLimit === undefined) return undefined
    const most = (MOST_OF_A_SHARE * (this.#roster.load.inFlight + 1)) / count
    return (member) => member !== undefined && member.load.inFlight >= most
  }

  /** Whether overload is to blame for how a wait ended. To eject an instance for that would only burden the others. */
  excuses({ load }: Member, end: WaitEnd): boolean {
    if (this.adaptiveLimit === undefined) return false
    return end === 'timed-out' || (end === 'shed' && load.failuresInARow < MAX_SHED_IN_A_ROW)
  }

  isFull(member: Member | undefined): boolean {
    return member !== undefined && member.load.inFlight >= this.settings.maxConcurrentPerInstance
  }

  configure(given: v.InferOutput<typeof bulkheadSchema> | undefined): void {
    this.adaptive = given?.adaptive ? (this.adaptive ?? new AdaptiveLimit(this.#now)) : undefined
    this.settings = { ...DEFAULTS, ...(this.adaptive && { maxQueue: 0 }), ...given }
    this.#full.clear()
    for (const member of this.#roster.members()) if (this.isFull(member)) this.#full.add(member)
  }

  enter(member: Member): void {
    member.load.begin()
    if (this.isFull(member)) this.#full.add(member)
  }

  leave(member: Member): void {
    member.load.end()
    if (this.#full.size > 0 && !this.isFull(member)) this.#full.delete(member)
    this.wake()
  }

  /** `tryAgain` runs whenever there may be room, until the returned function is called. `undefined`: the queue is full. */
  enqueue(tryAgain: () => void): (() => void) | undefined {
    this.adaptive?.noteRefusal()
    if (this.#queue.size >= this.settings.maxQueue) return undefined
    this.#queue.add(tryAgain)
    return () => this.#queue.delete(tryAgain)
  }

  /** Everyone is asked in turn, as the call at the head may be waiting for another lane. */
  wake(): void {
    if (this.#queue.size === 0 || this.#waking) return
    this.#waking = true
    for (const tryAgain of [...this.#queue]) {
      if (this.serviceIsFull) break
      if (this.#queue.has(tryAgain)) tryAgain()
    }
    this.#waking = false
  }
}
