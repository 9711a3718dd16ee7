import type * as v from 'valibot'
import { numberBetween, positiveDuration, section } from '../../core/schema.js'
import { type BudgetSettings, budgetSchema } from '../retry/budget.js'

export const hedgeSchema = section({
  /** Send a second attempt after this long. With `quantile` as well, it is the shortest wait. */
  delay: positiveDuration,
  /** Send it once the call is slower than this share of recent calls. Default 0.97, unless `delay` is given. */
  quantile: numberBetween(0.5, 0.9999),
  /** Default `{ ratio: 0.05, burst: 10, perSecond: 0.1 }`. */
  budget: budgetSchema,
})

export interface HedgePolicy {
  readonly delay: number
  readonly quantile: number | undefined
  readonly budget: BudgetSettings
}

export function hedgePolicy({ delay, quantile, budget }: v.InferOutput<typeof hedgeSchema>): HedgePolicy {
  return {
    delay: delay ?? 0,
    quantile: quantile ?? (delay === undefined ? 0.97 : undefined),
    budget: { ratio: 0.05, burst: 10, perSecond: 0.1, ...budget },
  }
}

const WINDOW = 1000
const REFRESH_EVERY = 50

/** The latencies of a service's latest calls, which tell when a call has become a straggler. */
export class LatencyWindow {
  readonly #samples: number[] = []
  #count = 0
  #sorted: Float64Array | undefined

  record(latency: number): void {
    this.#samples[this.#count++ % WINDOW] = latency
    if (this.#count % REFRESH_EVERY === 0) this.#sorted = Float64Array.from(this.#samples).sort()
  }

  /** How long to wait before hedging; `undefined` while too little is known. */
  hedgeDelay({ delay, quantile }: HedgePolicy): number | undefined {
    if (quantile === undefined) return delay
    const latency = this.#sorted?.[Math.floor(quantile * this.#sorted.length)]
    return latency === undefined ? delay || undefined : Math.max(latency, delay, 1)
  }
}
