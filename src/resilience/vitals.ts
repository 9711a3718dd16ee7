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
  /** How long it took over an answer that was thought lost. Until it is quicker again, it is allowed as long. */
  excused = 0
  /** Whether it has been silent for so long that it is unlikely to be merely slow. */
  lost = false
  /** Set while a request that no call wants any more is kept open, to hear whether it answers after all. */
  stopListening: (() => void) | undefined
  /** Its latest answers, for as long as each has been far slower than its peers'. */
  slowStreak: { count: number; readonly since: number } | undefined

  /** Whether it may be silent, though that is not yet sure. */
  get doubtful(): boolean {
    return this.overdue || this.abandoned !== undefined
  }

  heard(askedAt: number, latency: number, now: number): void {
    if (this.doubtful) this.excused = latency
    else if (latency < this.excused / 2) this.excused = 0
    this.lost = false
    this.heardAt = now
    if (askedAt > this.answeredUpTo) this.answeredUpTo = askedAt
    this.overdue = false
    this.abandoned = undefined
  }
}
