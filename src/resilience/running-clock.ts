import type { Clock, Timer } from '../support/time/clock.js'

/** Half of the shortest wait that can be overdue. */
const TICK = 50
/** A tick that is later than this was held up by a stall, and not by ordinary load. With it, no stall makes a call overdue. */
const SLACK = 40

/** Ticks for as long as it is needed. While it does, its time stands still whenever this process is stalled. */
export class RunningClock {
  readonly #clock: Clock
  readonly #onTick: (now: number) => boolean
  #timer: Timer | undefined
  #stallsFrom = Number.POSITIVE_INFINITY
  #stalled = 0
  #resumedAt = Number.NEGATIVE_INFINITY

  /** `onTick` returns whether it wants another. */
  constructor(clock: Clock, onTick: (now: number) => boolean) {
    this.#clock = clock
    this.#onTick = onTick
  }

  get ticking(): boolean {
    return this.#timer !== undefined
  }

  /** The running time at `now` of the underlying clock. */
  at(now: number): number {
    return Math.min(now, this.#stallsFrom) - this.#stalled
  }

  /** Whether the process has stalled between the running time `since` and `now` of the underlying clock. */
  hasStalled(since: number, now: number): boolean {
    return now > this.#stallsFrom || since <= this.#resumedAt
  }

  start(): void {
    this.#stallsFrom = this.#clock.now() + TICK + SLACK
    this.#timer = this.#clock.background(TICK, () => this.#tick())
  }

  stop(): void {
    this.#timer?.cancel()
    this.#timer = undefined
    this.#stallsFrom = Number.POSITIVE_INFINITY
  }

  #tick(): void {
    const now = this.#clock.now()
    if (now > this.#stallsFrom) {
      this.#resumedAt = this.at(now)
      this.#stalled = now - this.#resumedAt
    }
    this.start()
    if (!this.#onTick(this.at(now))) this.stop()
  }
}
