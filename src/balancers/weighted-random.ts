import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import { weightLineOf } from './weight-line.js'

export function weightedRandom({ random }: StrategyContext): ReactorLoadBalancer {
  return { choose: (instances) => instances[weightLineOf(instances).draw(random())] }
}
