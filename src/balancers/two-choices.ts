import type { ReactorLoadBalancer } from '../core/balancer.js'
import type { ServiceInstance } from '../core/instance.js'
import type { Random } from '../support/time/clock.js'
import { weightLineOf } from './weight-line.js'

/**
 * Draws two different instances by weight and keeps the cheaper. That is nearly as good as finding the cheapest, costs
 * the same for any list, and keeps many clients from rushing to one instance. A tie goes to the first draw.
 */
export function twoChoices(random: Random, costOf: (instance: ServiceInstance) => number): ReactorLoadBalancer {
  return {
    choose(instances) {
      if (instances.length === 1) return instances[0]
      const line = weightLineOf(instances)
      const index = line.draw(random())
      const first = instances[index] as ServiceInstance
      const second = instances[line.drawOther(random(), index)] as ServiceInstance
      return costOf(second) < costOf(first) ? second : first
    },
  }
}
