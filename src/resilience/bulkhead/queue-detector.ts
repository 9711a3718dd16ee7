/** Odds of 160,000 to 1. On a quick route that is four late calls, and on one that is often late it is many more. */
const CONVINCING = 12
const MAX_SURPRISE = 3
/** The late calls must have been sent over this long, or they may all have met one hiccup. */
const STREAK_TIME = 100
const LOOK_INTERVAL = 20
const MAX_CALLS = 10_000
/** About this many calls make up the share that is late without a queue. */
const MEMORY = 50
/** It takes this many more refusals than a fifth of the other answers. */
const SHED_SCORE = 12
const SHED_FORGIVEN = 0.2

export interface SentCall {
  readonly sentAt: number
  /** How many waited when it was sent, itself included. */
  readonly concurrency: number
  /** How unlikely it is to be late, as the logarithm of the odds against that. */
  readonly surprise: number
  /** From when it counts as late. */
  dueAt: number
}

/** Sees a queue form: no call that is sent comes back in time any more, or the instances shed many. */
export class QueueDetector {
  /** Those that were sent after the youngest call that came back in time. */
  #streak: SentCall[] = []
  #lateShare = 0
  #seen = 0
  #shedScore = 0
  #nextLook = 0

  sent(call: SentCall): void {
    if (this.#streak.length < MAX_CALLS) this.#streak.push(call)
  }

  ended(call: SentCall, how: 'in-time' | 'late' | 'shed' | 'other'): void {
    this.#shedScore = Math.max(0, this.#shedScore + (how === 'shed' ? 1 : -SHED_FORGIVEN))
    const index = this.#streak.indexOf(call)
    if (how === 'in-time') this.#streak.splice(0, index + 1)
    else if (how !== 'late' && index !== -1) this.#streak.splice(index, 1)
    // A late call that a later one has overtaken was merely slow.
    if (how === 'in-time' || (how === 'late' && index === -1))
      this.#lateShare += (Number(how === 'late') - this.#lateShare) / Math.min(++this.#seen, MEMORY)
  }

  isInStreak(call: SentCall): boolean {
    return call.sentAt >= (this.#streak[0]?.sentAt ?? Number.POSITIVE_INFINITY)
  }

  get seesShedding(): boolean {
    return this.#shedScore >= SHED_SCORE
  }

  /** If there is a queue, the first call that met it. */
  firstInQueue(now: number): SentCall | undefined {
    if (now < this.#nextLook) return undefined
    this.#nextLook = now + LOOK_INTERVAL
    const most = Math.min(MAX_SURPRISE, -Math.log(this.#lateShare))
    let surprise = 0
    let first: SentCall | undefined
    for (const call of this.#streak) {
      if (call.dueAt > now) continue
      first ??= call
      surprise += Math.min(call.surprise, most)
      if (surprise >= CONVINCING && call.sentAt - first.sentAt >= STREAK_TIME) return first
    }
    return undefined
  }
}
