import type { InstanceList } from './instance.js'

/** Computes something once for each list, and forgets it with the list. This is what keeps a pick's cost flat. */
export function perList<T extends object>(compute: (instances: InstanceList) => T): (instances: InstanceList) => T {
  const cache = new WeakMap<InstanceList, T>()
  // Most picks see the list that the last one saw, and a comparison is cheaper than a lookup.
  let lastList: InstanceList | undefined
  let lastValue: T | undefined
  return (instances) => {
    if (instances === lastList) return lastValue as T
    let value = cache.get(instances)
    if (value === undefined) {
      value = compute(instances)
      cache.set(instances, value)
    }
    lastList = instances
    lastValue = value
    return value
  }
}
