import { LRUCache } from 'lru-cache'
import type { Clock } from '../../core/clock.js'
import type { Limit, Withdrawal } from './bucket.js'

/** Beyond this, the key that was idle longest is forgotten, and starts again with a full bucket. */
const MAX_KEYS = 100_000

export class MemoryBuckets {
  // Bounded by size, since a bound by count would allocate all of its room at once.
  readonly #buckets = new LRUCache<string, { tokens: number; at: number }>({
    maxSize: MAX_KEYS,
    sizeCalculation: () => 1,
  })
  readonly #clock: Clock

  constructor(clock: Clock) {
    this.#clock = clock
  }

  take(key: string, { rate, capacity, cost }: Limit): Withdrawal {
    const now = this.#clock.now()
    const bucket = this.#buckets.get(key)
    const filled = bucket ? Math.min(capacity, bucket.tokens + ((now - bucket.at) * rate) / 1000) : capacity
    const allowed = filled >= cost
    const tokens = allowed ? filled - cost : filled
    this.#buckets.set(key, { tokens, at: now })
    return { allowed, tokens }
  }
}
