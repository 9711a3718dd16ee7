import { roundRobin } from '../balancers/round-robin.js'
import { STRATEGIES } from '../balancers/strategies.js'
import type { ReactorLoadBalancer, StrategyContext, StrategyFactory } from '../core/balancer.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { Log } from '../core/logger.js'
import { perList } from '../core/per-list.js'
import type { LoadBalancerRequest } from '../core/request.js'
import type { ServiceSettings } from '../options/options.js'
import { messageOf } from '../support/thrown.js'

/** Shared by the `import` and `require` copies of the package. */
export const HASHING = Symbol.for('evenkeel.hashing.1')

/** How `consistentHash` gets its option inside a user's strategy, and says that requests then need a key. */
export interface Hashing {
  readonly options: ServiceSettings['consistentHash']
  isUsed: boolean
}

export function buildBalancer(
  { strategy = 'round-robin', consistentHash }: ServiceSettings,
  context: StrategyContext,
  log: Log,
): { readonly balancer: ReactorLoadBalancer; readonly hashes: boolean } {
  if (typeof strategy !== 'function')
    return { balancer: STRATEGIES[strategy](context, consistentHash), hashes: strategy === 'consistent-hash' }
  const hashing: Hashing = { options: consistentHash, isUsed: false }
  const balancer = usersBalancer(strategy, Object.assign({ [HASHING]: hashing }, context), log)
  return { balancer, hashes: hashing.isUsed }
}

/** If the user's strategy fails, or picks what it was not offered, round robin chooses for that request. */
function usersBalancer(factory: StrategyFactory, context: StrategyContext, log: Log): ReactorLoadBalancer {
  const balancer = factory(context)
  if (typeof balancer?.choose !== 'function') throw new TypeError('a strategy must return { choose }')
  const byTurns = roundRobin(context)
  const offered = perList((instances) => new Set(instances))

  const checked = (choice: ServiceInstance | undefined, instances: InstanceList) => {
    if (choice === undefined || offered(instances).has(choice)) return choice
    throw new TypeError('choose() must return one of the instances that it was given, or undefined')
  }
  const recover = (error: unknown, instances: InstanceList, request: LoadBalancerRequest) => {
    log.error(`the strategy of ${context.serviceId} failed, so round robin chose: ${messageOf(error)}`, {
      serviceId: context.serviceId,
      err: error,
    })
    return byTurns.choose(instances, request)
  }

  return {
    choose(instances, request) {
      try {
        const choice = balancer.choose(instances, request)
        if (!(choice instanceof Promise)) return checked(choice, instances)
        return choice
          .then((awaited) => checked(awaited, instances))
          .catch((error) => recover(error, instances, request))
      } catch (error) {
        return recover(error, instances, request)
      }
    },
  }
}

export function strategyName({ strategy = 'round-robin' }: ServiceSettings): string {
  return typeof strategy === 'function' ? 'custom' : strategy
}
