import { LRUCache } from 'lru-cache'
import type { Clock } from '../support/time/clock.js'
import type { DatedList } from './instance-cache.js'

const MAX_SERVICES = 1000
const MAX_INSTANCES = 100_000
/** By then the addresses may belong to something else. */
const MAX_AGE = 24 * 60 * 60 * 1000

/** The lists of services that were released, in case the registry is down when they are called again. */
export class LastLists {
  readonly #clock: Clock
  #lists: LRUCache<string, DatedList> | undefined

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** A service with no instances replaces what was kept for it, and is not kept itself. */
  keep(name: string, list: DatedList): void {
    this.#lists ??= new LRUCache({
      max: MAX_SERVICES,
      maxSize: MAX_INSTANCES,
      sizeCalculation: ({ instances }) => instances.length,
    })
    if (list.instances.length > 0) this.#lists.set(name, list)
    else this.#lists.delete(name)
  }

  find(name: string): DatedList | undefined {
    const list = this.#lists?.get(name)
    return list && this.#clock.now() - list.confirmedAt <= MAX_AGE ? list : undefined
  }

  clear(): void {
    this.#lists = undefined
  }
}
