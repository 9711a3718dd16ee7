import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import { twoChoices } from './two-choices.js'

/** Prefers the shorter expected wait: the instance's latency, once for this request and once for each ahead of it. */
export function peakEwma({ random, loadOf }: StrategyContext): ReactorLoadBalancer {
  return twoChoices(random, (instance) => {
    const { inFlight, recentFailures, latency } = loadOf(instance)
    return latency * (1 + (inFlight + recentFailures) / instance.weight)
  })
}
