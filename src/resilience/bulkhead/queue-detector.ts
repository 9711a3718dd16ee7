/** Odds of 160,000 to 1. On a quick route that is four late calls, and on one that is often late it is many more. */
const CONVINCING = 12
const MAX_SURPRISE = 3
/** The late calls must have been sent over this long, or they may all have met one hiccup. */
const STREAK_TIME = 100
/** A queue that has shrunk by more than a tenth is a burst that is being worked off. */
const STILL_QUEUED = 0.9
/** Going through the streak is costly, so it is done only this often. */
const LOOK_INTERVAL = 20
const MAX_CALLS = 10_000
/** About this many calls make up the share that is late without a queue. */
const MEMORY = 50

interface SentCall {
  readonly sentAt: number
  /** How many waited when it was sent, itself included. */
  readonly concurrency: number
  /** How unlikely it is to be late, as the logarithm of the odds against that. */
  readonly surprise: number
  /** From when it counts as late. */
  dueAt: number
}

/** Sees a queue form: no call that is sent comes back in time any more. */
export class QueueDetector {
  /** Those that were sent after the youngest call that came back in time. */
  readonly #streak: SentCall[] = []
  #waiting = 0
  #lateShare = 0
  #seen = 0
  #nextLook = 0

  sent(now: number, allowance: number, usual = 0): SentCall {
    const surprise = Math.min(MAX_SURPRISE, allowance / usual)
    const call = { sentAt: now, dueAt: now + allowance, concurrency: ++this.#waiting, surprise }
    if (this.#streak.length < MAX_CALLS) this.#streak.push(call)
    return call
  }

  ended(call: SentCall, how: 'in-time' | 'late' | 'other', now: number): void {
    this.#waiting -= 1
    const index = this.#streak.indexOf(call)
    if (how === 'in-time') this.#streak.splice(0, index + 1)
    else if (how === 'late') call.dueAt = now
    else if (index !== -1) this.#streak.splice(index, 1)
    // A late call that a later one has overtaken was merely slow.
    if (how === 'in-time' || (how === 'late' && index === -1))
      this.#lateShare += (Number(how === 'late') - this.#lateShare) / Math.min(++this.#seen, MEMORY)
  }

  isInStreak(call: SentCall): boolean {
    return call.sentAt >= (this.#streak[0]?.sentAt ?? Number.POSITIVE_INFINITY)
  }

  /** If there is a queue: the calls that waited when it began, as a share of those that wait now. */
  shareBeforeQueue(now: number): number | undefined {
    if (now < this.#nextLook) return undefined
    this.#nextLook = now + LOOK_INTERVAL
    let surprise = 0
    let first: SentCall | undefined
    for (const call of this.#streak) {
      if (call.dueAt > now) continue
      first ??= call
      surprise += Math.min(call.surprise, -Math.log(this.#lateShare))
      const isQueue = surprise >= CONVINCING && call.sentAt - first.sentAt >= STREAK_TIME
      if (isQueue && this.#waiting >= STILL_QUEUED * call.concurrency)
        return Math.min(1, first.concurrency / this.#waiting)
    }
    return undefined
  }
}
