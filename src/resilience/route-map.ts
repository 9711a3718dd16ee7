import { LRUCache } from 'lru-cache'

const MAX_ROUTES = 256

/** What is known of a service's most recently used routes. It costs nothing while empty, as most unknown names' stay. */
export class RouteMap<Value extends NonNullable<unknown>> {
  #entries: LRUCache<string, Value> | undefined

  get size(): number {
    return this.#entries?.size ?? 0
  }

  get(route: string): Value | undefined {
    return this.#entries?.get(route)
  }

  set(route: string, value: Value): void {
    // Bounded by size, since a bound by count would allocate all of its room at once.
    this.#entries ??= new LRUCache({ maxSize: MAX_ROUTES, sizeCalculation: () => 1 })
    this.#entries.set(route, value)
  }

  clear(): void {
    this.#entries = undefined
  }
}
