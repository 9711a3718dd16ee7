// The built-in strategies as users hold them. A user's own strategy may hand them any list, not only the chain's.

import { STRATEGIES, type StrategyName } from '../balancers/strategies.js'
import type { StrategyContext } from '../core/balancer.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { LoadBalancerRequest } from '../core/request.js'
import { Lists } from '../suppliers/lists.js'
import { HASHING, type Hashing } from './strategy.js'

/** A `StrategyFactory` whose choice is never a promise, and is `undefined` only for a list with nothing to choose. */
export type BuiltInStrategy = (context: StrategyContext) => {
  choose(instances: InstanceList, request: LoadBalancerRequest): ServiceInstance | undefined
}

function builtIn(name: StrategyName): BuiltInStrategy {
  return (context) => {
    const hashing = (context as { [HASHING]?: Hashing })[HASHING]
    if (hashing && name === 'consistent-hash') hashing.isUsed = true
    const balancer = STRATEGIES[name](context, hashing?.options)
    const lists = new Lists()
    return {
      choose(given, request) {
        const instances = lists.serving(given)
        return instances.length === 0 ? undefined : (balancer.choose(instances, request) as ServiceInstance)
      },
    }
  }
}

export const roundRobin: BuiltInStrategy = builtIn('round-robin')
export const random: BuiltInStrategy = builtIn('random')
export const weighted: BuiltInStrategy = builtIn('weighted')
export const weightedRandom: BuiltInStrategy = builtIn('weighted-random')
export const leastRequest: BuiltInStrategy = builtIn('least-request')
export const peakEwma: BuiltInStrategy = builtIn('peak-ewma')
export const consistentHash: BuiltInStrategy = builtIn('consistent-hash')
