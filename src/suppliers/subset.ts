import type * as v from 'valibot'
import { instanceHash, type ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { hashText, mix } from '../support/hash.js'
import { section, text, wholeNumber } from '../support/schema.js'
import type { StageContext } from './stage-context.js'

export const subsetSchema = section({
  /** Default 100. */
  size: wholeNumber(1),
  /** Clients with the same id get the same subset. Default: a random one for each balancer. */
  clientId: text,
})

/** Talks to only some instances of a large service. They are ranked by a hash, so one change swaps at most one. */
export function subset(
  delegate: ServiceInstanceListSupplier,
  { size = 100, clientId }: v.InferOutput<typeof subsetSchema>,
  ownId: string,
  { lists }: StageContext,
): ServiceInstanceListSupplier {
  const seed = hashText(clientId ?? ownId)
  const rankOf = (instance: ServiceInstance) => mix(instanceHash(instance) ^ seed)
  const subsetOf = perList((instances) => {
    if (instances.length <= size) return instances
    const lastRank = Uint32Array.from(instances, rankOf).sort()[size - 1] as number
    return lists.filter(instances, (instance) => rankOf(instance) <= lastRank)
  })
  return {
    name: 'subset',
    changes: delegate.changes,
    get: (request) => subsetOf(delegate.get(request)),
    whyDropped: () => `it is not in this client's subset of ${size}`,
  }
}
