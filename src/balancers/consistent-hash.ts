import type * as v from 'valibot'
import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import { type InstanceList, instanceHash, type ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import { requestKeySchema } from '../core/request-key.js'
import { hashText, mix } from '../support/hash.js'
import { numberBetween, section } from '../support/schema.js'
import { weightLineOf } from './weight-line.js'

export const consistentHashSchema = section({
  /** Where the key comes from. Default: the path. */
  by: requestKeySchema,
  /** Caps an instance at this multiple of its fair share of the requests in flight, such as 1.25. Default: no cap. */
  maxLoad: numberBetween(1, 100),
})

const SLOTS = 65_536
const MAX_JUMPS = 16

/**
 * A key maps to a slot, and a slot belongs to the instance that bids highest for it (rendezvous hashing). So only the
 * keys of an instance that comes or goes ever move, and there is no ring to rebuild: a slot's owner is found on first
 * use and then remembered.
 */
export function consistentHash(
  { random, loadOf, inFlight }: StrategyContext,
  { maxLoad }: v.InferOutput<typeof consistentHashSchema> = {},
): ReactorLoadBalancer {
  const ownersOf = perList(() => new Map<number, ServiceInstance>())

  const ownerOf = (instances: InstanceList, hash: number) => {
    const owners = ownersOf(instances)
    const slot = hash % SLOTS
    const owner = owners.get(slot) ?? highestBidder(instances, mix(slot + 1))
    owners.set(slot, owner)
    return owner
  }

  const hasRoom = (instances: InstanceList, instance: ServiceInstance) => {
    if (maxLoad === undefined) return true
    const share = instance.weight / weightLineOf(instances).total
    return loadOf(instance).inFlight < Math.ceil(maxLoad * share * (inFlight() + 1))
  }

  return {
    choose(instances, { hashKey }) {
      if (hashKey === undefined) return instances[weightLineOf(instances).draw(random())]
      let hash = hashText(hashKey)
      // Overflow jumps by a new hash. Moving on to a neighbour would overload that one next.
      for (let jump = 0; jump < MAX_JUMPS; jump++, hash = mix(hash + jump)) {
        const owner = ownerOf(instances, hash)
        if (hasRoom(instances, owner)) return owner
      }
      return instances.find((instance) => hasRoom(instances, instance)) ?? ownerOf(instances, hash)
    },
  }
}

function highestBidder(instances: InstanceList, seed: number): ServiceInstance {
  const { even } = weightLineOf(instances)
  let best = instances[0] as ServiceInstance
  let bestBid = Number.NEGATIVE_INFINITY
  for (const instance of instances) {
    const luck = (mix(instanceHash(instance) ^ seed) + 0.5) / 2 ** 32
    // The logarithm makes the chance of winning proportional to the weight; with equal weights it changes no order.
    const bid = even ? luck : Math.log(luck) / instance.weight
    if (bid > bestBid) {
      best = instance
      bestBid = bid
    }
  }
  return best
}
