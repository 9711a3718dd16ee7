import type * as v from 'valibot'
import { positiveDuration, section, wholeNumber } from '../core/schema.js'
import type { Member, Roster } from './roster.js'

export const bulkheadSchema = section({
  /** Attempts in flight to the whole service. Default: no limit. */
  maxConcurrent: wholeNumber(1),
  /** Attempts in flight to one instance. Default: no limit. */
  maxConcurrentPerInstance: wholeNumber(1),
  /** How many calls may wait for room. Default 100. */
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

/** Caps what is in flight, and keeps the calls that wait for room in their order of arrival. */
export class Bulkhead {
  settings = DEFAULTS
  readonly #roster: Roster
  readonly #full = new Set<Member>()
  readonly #queue = new Set<() => void>()
  #waking = false

  constructor(roster: Roster) {
    this.#roster = roster
  }

  get queued(): number {
    return this.#queue.size
  }

  get serviceIsFull(): boolean {
    return this.#roster.load.inFlight >= this.settings.maxConcurrent
  }

  get someInstanceIsFull(): boolean {
    return this.#full.size > 0
  }

  isFull(member: Member | undefined): boolean {
    return member !== undefined && member.load.inFlight >= this.settings.maxConcurrentPerInstance
  }

  configure(given: v.InferOutput<typeof bulkheadSchema> | undefined): void {
    this.settings = { ...DEFAULTS, ...given }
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
