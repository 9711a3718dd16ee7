import { type Clock, inBackground, type Timer } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'

/**
 * Times the silences in a response body. undici can do that too, but makes a long-lived timer for every response. This
 * is needed only for the few that are still arriving a tick after their headers.
 */
export class SilenceWatch {
  readonly #clock: Clock
  #heardAt: number
  #timer: Timer

  /** While `isPaused`, the silence is the reader's own doing. */
  constructor(clock: Clock, limit: number, isPaused: () => boolean, onSilent: () => void) {
    const check = () => {
      const left = isPaused() ? limit : this.#heardAt + limit - clock.now()
      if (left > 0) this.#timer = new Deadline(inBackground(clock), left, check)
      else onSilent()
    }
    this.#clock = clock
    this.#heardAt = clock.now()
    this.#timer = new Deadline(inBackground(clock), limit, check)
  }

  reset(): void {
    this.#heardAt = this.#clock.now()
  }

  stop(): void {
    this.#timer.cancel()
  }
}
