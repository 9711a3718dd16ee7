import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import { twoChoices } from './two-choices.js'

/** Prefers fewer requests in flight. A recent failure counts as one, or an instance that fails fast would look idle. */
export function leastRequest({ random, loadOf }: StrategyContext): ReactorLoadBalancer {
  return twoChoices(random, (instance) => {
    const { inFlight, recentFailures } = loadOf(instance)
    return (inFlight + recentFailures) / instance.weight
  })
}
