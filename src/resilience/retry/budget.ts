import type * as v from 'valibot'
import { numberBetween, section, wholeNumber } from '../../support/schema.js'
import type { Clock } from '../../support/time/clock.js'

export const budgetSchema = section({
  /** Extra attempts earned by each call. */
  ratio: numberBetween(0, 100),
  /** A reserve for a sudden failure, or a quiet service. */
  burst: wholeNumber(0),
  /** How fast the reserve refills. */
  perSecond: numberBetween(0, 1_000_000),
})

export type BudgetSettings = Required<v.InferOutput<typeof budgetSchema>>

/** Earnings fade, or a long calm would pay for a storm. */
const EARNINGS_FADE = 10_000

/** Limits extra attempts to a share of recent calls, plus a small reserve. */
export class Budget {
  readonly #clock: Clock
  #earned = 0
  #reserveUsed = 0
  #updatedAt: number

  constructor(clock: Clock) {
    this.#clock = clock
    this.#updatedAt = clock.now()
  }

  deposit(settings: BudgetSettings, now: number): void {
    this.#catchUp(settings, now)
    this.#earned += settings.ratio
  }

  allows(settings: BudgetSettings): boolean {
    this.#catchUp(settings, this.#clock.now())
    return this.#earned >= 1 || this.#reserveUsed + 1 <= settings.burst
  }

  withdraw(settings: BudgetSettings): boolean {
    if (!this.allows(settings)) return false
    if (this.#earned >= 1) this.#earned -= 1
    else this.#reserveUsed += 1
    return true
  }

  #catchUp({ perSecond }: BudgetSettings, now: number): void {
    const elapsed = now - this.#updatedAt
    this.#updatedAt = now
    this.#earned *= Math.exp(-elapsed / EARNINGS_FADE)
    this.#reserveUsed = Math.max(0, this.#reserveUsed - (perSecond * elapsed) / 1000)
  }
}
