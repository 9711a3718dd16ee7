// Which answers count against an instance. Each is set beside its peers' answers on the same route.
import { ERROR, type Latencies, NOTICEABLE } from '../latencies.js'
import { routeKeyOf } from '../routes.js'
import type { Wait } from '../wait.js'
import { type Charge, MAX_HALVINGS } from './score.js'

/** Equal instances differ by less than this factor, whatever `slowFactor` is. */
const LEAST_FACTOR = 1.5

/**
 * `latency` is `ERROR` for an error. For a late answer the share starts to fall at half of `slowFactor` times the peers'
 * median, and is least from `slowFactor` times. `undefined` if the answer is good.
 */
export function chargeFor(
  { member: { instance }, request }: Wait,
  latency: number,
  slowFactor: number | false,
  latencies: Latencies,
): Charge | undefined {
  if (latency !== ERROR && (latency <= NOTICEABLE || !slowFactor)) return undefined
  const route = routeKeyOf(request)
  const samples = latencies.of(route)
  if (latency === ERROR || !slowFactor)
    return { fault: 'errors', route, precedent: samples.precedent(ERROR, instance), halvings: MAX_HALVINGS }

  const from = Math.max(slowFactor / 2, LEAST_FACTOR)
  const { known, alike } = samples.precedent(latency / from, instance)
  if (alike >= known / 2) return undefined
  const median = samples.quantile(0.5, instance) as number
  const precedent = samples.precedent(Math.max(from * median, NOTICEABLE), instance)
  const halvings = MAX_HALVINGS * Math.min(1, Math.log(latency / median / from) / Math.log(slowFactor / from))
  return { fault: 'slow', route, precedent, halvings }
}
