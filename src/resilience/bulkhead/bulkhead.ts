import type * as v from 'valibot'
import { flag, positiveDuration, section, wholeNumber } from '../../support/schema.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import type { Member } from '../member.js'
import type { Roster } from '../roster.js'
import { AdaptiveLimit, type WaitEnd } from './adaptive-limit.js'

export const bulkheadSchema = section({
  /** Attempts in flight to the whole service. Default: no limit. */
  maxConcurrent: wholeNumber(1),
  /** Attempts in flight to one instance. Default: no limit. */
  maxConcurrentPerInstance: wholeNumber(1),
  /** Also keep a limit for each instance that finds itself, from latency, timeouts, 429 and 503. */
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

/** An instance that refuses more than this is not merely busy. */
const MAX_REFUSALS_IN_A_ROW = 20
const WAKE_INTERVAL = 50

/** Caps what is in flight, and keeps the calls that wait for room in their order of arrival. */
export class Bulkhead {
  settings = DEFAULTS
  adaptive: AdaptiveLimit | undefined
  readonly #roster: Roster
  readonly #clock: Clock
  readonly #now: () => number
  readonly #full = new Set<Member>()
  readonly #queue = new Set<() => void>()
  #waking = false
  #wakeUp: Timer | undefined

  /** `now` is the time of `clock` without this process's stalls. */
  constructor(roster: Roster, clock: Clock, now: () => number) {
    this.#roster = roster
    this.#clock = clock
    this.#now = now
  }

  get queued(): number {
    return this.#queue.size
  }

  get isAtMaxConcurrent(): boolean {
    return this.#roster.load.inFlight >= this.settings.maxConcurrent
  }

  get serviceIsFull(): boolean {
    const { serving } = this.#roster
    if (this.isAtMaxConcurrent) return true
    const { adaptive } = this
    return !!adaptive && serving.length > 0 && serving.every((each) => this.isFull(this.#roster.memberOf(each)))
  }

  /** The sum of the instances' adaptive limits; `undefined` while there is none, or one in use has none. */
  get adaptiveLimit(): number | undefined {
    let sum: number | undefined
    for (const member of this.adaptive ? this.#roster.members() : []) {
      const limit = this.adaptive?.limitOf(member)
      if (limit !== undefined) sum = (sum ?? 0) + limit
      else if (member.available && member.load.inFlight > 0) return undefined
    }
    return sum && Math.max(1, Math.floor(sum))
  }

  get someInstanceIsFull(): boolean {
    return this.#full.size > 0 || (this.adaptive?.someIsFull ?? false)
  }

  /** Whether overload is to blame for how a wait ended. To eject an instance for that would only burden the others. */
  excuses(member: Member, end: WaitEnd): boolean {
    if (this.adaptive?.limitOf(member) === undefined) return false
    return end === 'timed-out' || (end === 'refusal' && member.load.failuresInARow < MAX_REFUSALS_IN_A_ROW)
  }

  isAtFixedLimit(member: Member | undefined): boolean {
    return member !== undefined && member.load.inFlight >= this.settings.maxConcurrentPerInstance
  }

  isFull(member: Member | undefined): boolean {
    return this.isAtFixedLimit(member) || (member !== undefined && this.adaptive?.isFull(member) === true)
  }

  configure(given: v.InferOutput<typeof bulkheadSchema> | undefined): void {
    this.settings = { ...DEFAULTS, ...(given?.adaptive && { maxQueue: 0 }), ...given }
    const hasQueue = this.settings.maxQueue > 0
    if (!given?.adaptive) this.adaptive = undefined
    else if (this.adaptive?.hasQueue !== hasQueue)
      this.adaptive = new AdaptiveLimit(this.#roster.latencies, this.#now, hasQueue)
    this.#full.clear()
    for (const member of this.#roster.members()) if (this.isAtFixedLimit(member)) this.#full.add(member)
  }

  close(): void {
    this.#wakeUp?.cancel()
  }

  enter(member: Member): void {
    member.load.begin()
    if (this.isAtFixedLimit(member)) this.#full.add(member)
  }

  leave(member: Member): void {
    member.load.end()
    if (this.#full.size > 0 && !this.isAtFixedLimit(member)) this.#full.delete(member)
    this.wake()
  }

  /** `tryAgain` runs whenever there may be room, until the returned function is called. `undefined`: the queue is full. */
  enqueue(tryAgain: () => void): (() => void) | undefined {
    this.adaptive?.noteNoRoom()
    if (this.#queue.size >= this.settings.maxQueue) return undefined
    this.#queue.add(tryAgain)
    this.#wakeLater()
    return () => this.#queue.delete(tryAgain)
  }

  /** Everyone is asked in turn, as the call at the head may be waiting for another lane. */
  wake(): void {
    if (this.#queue.size === 0 || this.#waking) return
    this.#waking = true
    for (const tryAgain of this.#queue) {
      if (this.serviceIsFull) break
      tryAgain()
    }
    this.#waking = false
  }

  /** Raises the adaptive limits that are only guesses, and lets the queue move up. False if none was in the way. */
  raiseGuesses(): boolean {
    if (!this.adaptive?.raiseGuesses()) return false
    this.wake()
    return true
  }

  /** An adaptive limit may make room by the mere passing of time, when no call ends to wake the queue. */
  #wakeLater(): void {
    if (!this.adaptive || this.#wakeUp || this.#queue.size === 0) return
    this.#wakeUp = this.#clock.background(WAKE_INTERVAL, () => {
      this.#wakeUp = undefined
      this.adaptive?.noteNoRoom()
      this.wake()
      this.#wakeLater()
    })
  }
}
