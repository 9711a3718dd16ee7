import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import { perList } from '../core/per-list.js'

/** Each instance in turn. The start is random, so that clients which saw the same update do not march in step. */
export function roundRobin({ random }: StrategyContext): ReactorLoadBalancer {
  const rotationOf = perList((instances) => ({ next: Math.floor(random() * instances.length) }))
  return {
    choose(instances) {
      const rotation = rotationOf(instances)
      const index = rotation.next
      rotation.next = index + 1 < instances.length ? index + 1 : 0
      return instances[index]
    },
  }
}
