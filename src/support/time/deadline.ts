import type { Clock, Timer } from './clock.js'

/** Timers are good to about this many milliseconds. One that is later was held up by this process. */
const TIMER_SLACK = 2
/** A process that is always behind must still time out. */
const MAX_EXTENSIONS = 3

/**
 * A timer for a wait on somebody else, which does not blame them for a stall of this process. After the event loop was
 * blocked, Node runs timers before it reads sockets, so a plain timer would fire with the answer already waiting.
 *
 * It runs in two halves, so that a stall which ends just short of the limit shows too. The time by which a half is late
 * is added, up to the limit itself.
 */
export class Deadline implements Timer {
  readonly #clock: Clock
  readonly #limit: number
  readonly #onExpired: () => void
  #timer!: Timer
  #dueAt = 0
  #rounds = 0

  constructor(clock: Clock, limit: number, onExpired: () => void, now = clock.now()) {
    this.#clock = clock
    this.#limit = limit
    this.#onExpired = onExpired
    this.#wait(limit / 2, now)
  }

  cancel(): void {
    this.#timer.cancel()
  }

  #wait(delay: number, now: number): void {
    this.#dueAt = now + delay
    this.#timer = this.#clock.after(delay, () => this.#wake())
  }

  #wake(): void {
    const now = this.#clock.now()
    const late = now - this.#dueAt
    const stall = late > TIMER_SLACK ? late : 0
    if (this.#rounds++ === 0) this.#wait(Math.min(this.#limit / 2 + stall, this.#limit), now)
    else if (stall > 0 && this.#rounds <= 1 + MAX_EXTENSIONS) this.#wait(Math.min(stall, this.#limit), now)
    else this.#onExpired()
  }
}
