import { LRUCache } from 'lru-cache'
import { type InstanceList, instanceHash, NO_INSTANCES, type ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'

const MAX_LISTS = 256
const MAX_MEMBERS = 200_000

/**
 * Makes a service's narrowed lists. The same members always give the same frozen array, so a change in one lane leaves
 * the caches and the rotation of every other lane alone.
 */
export class Lists {
  #recent: LRUCache<number, InstanceList> | undefined
  #servingOf: ((instances: InstanceList) => InstanceList) | undefined

  intern(members: InstanceList): InstanceList {
    if (members.length === 0) return NO_INSTANCES
    let hash = 0
    for (const instance of members) hash = (Math.imul(hash, 31) + instanceHash(instance)) | 0
    this.#recent ??= new LRUCache({ max: MAX_LISTS, maxSize: MAX_MEMBERS, sizeCalculation: (list) => list.length })
    const known = this.#recent.get(hash)
    if (known?.length === members.length && members.every((instance, index) => instance === known[index])) return known
    const list = Object.isFrozen(members) ? members : Object.freeze([...members])
    this.#recent.set(hash, list)
    return list
  }

  filter(instances: InstanceList, keep: (instance: ServiceInstance, index: number) => boolean): InstanceList {
    const kept: ServiceInstance[] = []
    let index = 0
    for (const instance of instances) if (keep(instance, index++)) kept.push(instance)
    return kept.length === instances.length ? instances : this.intern(kept)
  }

  /** A user's list as a strategy needs it: without drained instances, and the same list even if it was filtered anew. */
  serving(instances: InstanceList): InstanceList {
    const find = (given: InstanceList) => this.intern(this.filter(given, ({ weight }) => weight > 0))
    this.#servingOf ??= perList(find)
    return Object.isFrozen(instances) ? this.#servingOf(instances) : find(instances)
  }

  /** `filter`, done once for each list. */
  selector(keep: (instance: ServiceInstance) => boolean): (instances: InstanceList) => InstanceList {
    return perList((instances) => this.filter(instances, keep))
  }

  /** Finds the instances with a given key. Only keys that instances have are stored, whatever requests ask for. */
  index(
    keyOf: (instance: ServiceInstance) => string | undefined,
  ): (instances: InstanceList, key: string) => InstanceList {
    const groupsOf = perList((instances) => {
      const groups = new Map<string | undefined, { members: ServiceInstance[]; list?: InstanceList }>()
      for (const instance of instances) {
        const key = keyOf(instance)
        const group = groups.get(key)
        if (group) group.members.push(instance)
        else groups.set(key, { members: [instance] })
      }
      return groups
    })
    return (instances, key) => {
      const group = groupsOf(instances).get(key)
      if (!group) return NO_INSTANCES
      group.list ??= this.intern(group.members)
      return group.list
    }
  }
}

/** `preferred`, unless that is empty. */
export function orElse(preferred: InstanceList, otherwise: InstanceList): InstanceList {
  return preferred.length > 0 ? preferred : otherwise
}
