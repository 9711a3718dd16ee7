import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'

export function uniformRandom({ random }: StrategyContext): ReactorLoadBalancer {
  return { choose: (instances) => instances[Math.floor(random() * instances.length)] }
}
