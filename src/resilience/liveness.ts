const NEVER = Number.NEGATIVE_INFINITY

/** Whether one instance is still answering. Times are on the watchdog's running clock. */
export class Liveness {
  /** When it last gave any answer. */
  heardAt = NEVER
  /** When it last answered after a time of doubt. */
  resumedAt = NEVER
  /** When a pause last counted in its score. */
  chargedAt = NEVER
  /** How long it took over a success that was thought lost. Until it is quicker again, it is allowed as long. */
  allowedLatency = 0
  /** When the youngest request that it has answered with a success was sent. */
  servedUpTo = NEVER
  /** Whether the latest sweep found any call waiting unusually long on it. */
  isSuspect = false
  /** The calls that were given up on since its last answer: the evidence in bits, when the first was sent, and 1 if any was overdue. */
  abandoned: { bits: number; readonly since: number; overdue: number } | undefined
  /** Whether it has been silent for so long that it is unlikely to be merely slow. */
  isLost = false
  /** Set while a request that no call wants any more is kept open, to hear whether it answers after all. */
  stopListening: (() => void) | undefined

  /** Whether it may have stopped answering, though that is not yet sure. */
  get isInDoubt(): boolean {
    return this.isSuspect || this.abandoned !== undefined
  }

  /** For a success, before `heard`. */
  served(sentAt: number, latency: number): void {
    // A call that later ones have overtaken was slow by itself.
    if (sentAt < this.servedUpTo) return
    this.servedUpTo = sentAt
    if (this.isInDoubt) this.allowedLatency = latency
    else if (latency < this.allowedLatency / 2) this.allowedLatency = 0
  }

  heard(now: number): void {
    this.heardAt = now
    if (this.isInDoubt) this.resumedAt = now
    this.isSuspect = this.isLost = false
    this.abandoned = undefined
  }
}
