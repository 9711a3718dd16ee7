const NEVER = Number.NEGATIVE_INFINITY

/** What the watchdog remembers of one instance. Times are on its running clock. */
export class Vitals {
  /** When it last gave any answer. */
  heardAt = NEVER
  /** When the youngest request that it has answered was sent. */
  answeredUpTo = NEVER
  /** Whether the latest sweep found it owing an answer that should have come. */
  overdue = false
  /** The overdue calls that were given up on since its last answer: their surprise, and when the first was sent. */
  abandoned: { surprise: number; readonly since: number } | undefined
  /** Its latest answers, for as long as each has been far slower than its peers'. */
  slowStreak: { count: number; readonly since: number } | undefined

  /** Whether it may be silent, though that is not yet sure. */
  get doubtful(): boolean {
    return this.overdue || this.abandoned !== undefined
  }

  heard(askedAt: number, now: number): void {
    this.heardAt = now
    if (askedAt > this.answeredUpTo) this.answeredUpTo = askedAt
    this.overdue = false
    this.abandoned = undefined
  }
}
