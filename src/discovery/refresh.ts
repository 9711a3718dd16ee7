import { Subject } from '../support/rx.js'
import type { Clock, Timer } from '../support/time/clock.js'

const MIN_PAUSE = 1000
const MAX_PAUSE = 5000

/** Turns any number of failures into a few early lookups. The pause between them doubles while failures go on. */
export class RefreshRequests {
  readonly due = new Subject<void>()
  readonly #clock: Clock
  readonly #detached: (run: () => void) => void
  #timer: Timer | undefined
  #pause = MIN_PAUSE
  #sentAt = Number.NEGATIVE_INFINITY

  /** `detached` runs a lookup outside the async context of the call that happened to fail. */
  constructor(clock: Clock, detached: (run: () => void) => void) {
    this.#clock = clock
    this.#detached = detached
  }

  /** `listedAt` is when the list last came. */
  request(listedAt: number): void {
    if (this.#timer || !this.due.observed) return
    const now = this.#clock.now()
    const isCalm = now - this.#sentAt > 2 * MAX_PAUSE
    const at = Math.max(now, listedAt + MIN_PAUSE, this.#sentAt + this.#pause)
    this.#pause = isCalm ? MIN_PAUSE : Math.min(2 * this.#pause, MAX_PAUSE)
    this.#timer = this.#clock.background(at - now, () => {
      this.#timer = undefined
      this.#sentAt = this.#clock.now()
      this.#detached(() => this.due.next())
    })
  }

  close(): void {
    this.#timer?.cancel()
  }
}
