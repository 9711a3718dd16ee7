import type * as v from 'valibot'
import { numberBetween, positiveDuration, section } from '../../support/schema.js'
import type { Samples } from '../latencies.js'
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

/** With fewer calls than this, a high quantile is only the slowest of them. */
const MIN_CALLS = 50

/** How long to wait before hedging; `undefined` while too little is known. */
export function hedgeDelay({ delay, quantile }: HedgePolicy, calls: Samples): number | undefined {
  if (quantile === undefined) return delay
  const latency = calls.count < MIN_CALLS ? undefined : calls.quantile(quantile)
  return latency === undefined ? delay || undefined : Math.max(latency, delay, 1)
}
