/** Time for the queues that we caused to drain, before any share is taken away again. */
const HOLD = 10_000
/** The load then moves back this slowly, so that the next shortage is met gently. */
const RAMP = 60_000
/** Two refusals within this many answers show a limit. A stray one does not. */
const REFUSAL_SPAN = 50

/** Whether the instances that keep their share can take the calls of those that lose theirs. */
export class Room {
  #shortAt = Number.NEGATIVE_INFINITY
  #sinceRefusal = Number.POSITIVE_INFINITY

  /** From 0 to 1: how much of the share that the evidence takes away is really moved. */
  at(now: number): number {
    return Math.min(1, Math.max(0, (now - this.#shortAt - HOLD) / RAMP))
  }

  answered(): void {
    this.#sinceRefusal += 1
  }

  /** An instance with its whole share, which was serving, has answered 429 or 503. */
  refused(now: number): void {
    if (this.#sinceRefusal <= REFUSAL_SPAN) this.ranShort(now)
    this.#sinceRefusal = 0
  }

  ranShort(now: number): void {
    this.#shortAt = now
  }
}
