import { LRUCache } from 'lru-cache'
import * as v from 'valibot'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { parseOptions } from '../core/parse-options.js'
import { perList } from '../core/per-list.js'
import type { LoadBalancerRequest } from '../core/request.js'
import type { SupplierDecorator } from '../core/supplier.js'
import { callback, flag, strict, text } from '../support/schema.js'
import { ownCopy } from '../support/text/own-copy.js'
import { Lists, orElse } from './lists.js'

export interface FilterSupplierOptions {
  /** Shown by `explain`. */
  readonly name: string
  /** The part of the request that the answer depends on. Leave it out if there is none. */
  readonly key?: (request: LoadBalancerRequest) => string | undefined
  /** Runs once for each list and key, not for each request. */
  readonly keep: (instance: ServiceInstance, key: string | undefined) => boolean
  /** Keep all when none would be left. Default false. */
  readonly fallback?: boolean
}

const optionsSchema = strict({ name: text, key: v.optional(callback()), keep: callback(), fallback: v.optional(flag) })

const MAX_KEYS = 1000
const MAX_KEY_CHARACTERS = 100_000

/** Makes a supplier from a test, with the caching that keeps a pick's cost flat. */
export function filterSupplier(options: FilterSupplierOptions): SupplierDecorator {
  parseOptions(optionsSchema, options, 'filterSupplier options')
  const { name, key: keyOf, keep, fallback = false } = options
  return (delegate) => {
    const lists = new Lists()
    const answersOf = perList(
      () =>
        new LRUCache<string, InstanceList>({
          max: MAX_KEYS,
          maxSize: MAX_KEY_CHARACTERS,
          sizeCalculation: (_, key) => key.length + 1,
        }),
    )
    return {
      name,
      changes: delegate.changes,
      get(request) {
        const instances = delegate.get(request)
        if (instances.length === 0) return instances
        const key = keyOf?.(request)
        const slot = key === undefined ? '' : `=${key}`
        const answers = answersOf(instances)
        let kept = answers.get(slot)
        if (!kept) {
          kept = lists.filter(instances, (instance) => keep(instance, key))
          answers.set(ownCopy(slot), kept)
        }
        return fallback ? orElse(kept, instances) : kept
      },
    }
  }
}
