import type { Lifetime } from '../core/lifetime.js'
import type { Clock, Timer } from '../support/time/clock.js'

export interface LifetimeListener {
  onCallerLeft(reason: unknown): void
  onOutOfTime(): void
}

/** Tells a call when the request for which it is made has lost its caller, or run out of time. */
export class LifetimeWatch {
  readonly #lifetime: Lifetime
  readonly #clock: Clock
  readonly #listener: LifetimeListener
  #timer: Timer | undefined
  #stopListening: (() => void) | undefined

  constructor(lifetime: Lifetime, clock: Clock, listener: LifetimeListener) {
    this.#lifetime = lifetime
    this.#clock = clock
    this.#listener = listener
  }

  /** If either has happened already, the listener hears of it at once. */
  start(): void {
    const { left } = this.#lifetime
    if (left) return this.#listener.onCallerLeft(left.reason)
    this.#stopListening = this.#lifetime.onLeave((reason) => this.#listener.onCallerLeft(reason))
    this.#checkTime()
  }

  /** As with `timeout.total`, an answer that has begun may take longer. */
  stopTiming(): void {
    this.#timer?.cancel()
  }

  stop(): void {
    this.#stopListening?.()
  }

  /** It looks again when the time is up, since a deadline can cease to hold. */
  #checkTime(): void {
    const left = this.#lifetime.timeLeft(this.#clock.now())
    if (left <= 0) this.#listener.onOutOfTime()
    else if (Number.isFinite(left)) this.#timer = this.#clock.after(left, () => this.#checkTime())
  }
}
