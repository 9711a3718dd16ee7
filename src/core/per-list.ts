import type { InstanceList } from './instance.js'

/** Computes something once for each list, and forgets it with the list. This is what keeps a pick's cost flat. */
export function perList<T extends object>(compute: (instances: InstanceList) => T): (instances: InstanceList) => T {
  const cache = new WeakMap<InstanceList, { readonly instances: InstanceList; readonly value: T }>()
  // Most services have one or two lanes, and two comparisons are cheaper than a lookup.
  let latest: ReturnType<typeof cache.get>
  let earlier: ReturnType<typeof cache.get>
  return (instances) => {
    if (latest?.instances === instances) return latest.value
    if (earlier?.instances === instances) return earlier.value
    let entry = cache.get(instances)
    if (!entry) {
      entry = { instances, value: compute(instances) }
      cache.set(instances, entry)
    }
    earlier = latest
    latest = entry
    return entry.value
  }
}
