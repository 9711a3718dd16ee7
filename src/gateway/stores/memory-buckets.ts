import { LRUCache } from 'lru-cache'
import type { Environment } from '../../core/environment.js'
import { throttledWarning } from '../../core/logger.js'
import { ownCopy } from '../../support/text/own-copy.js'
import type { Clock } from '../../support/time/clock.js'
import type { Limit, Withdrawal } from './bucket.js'

/** Beyond this, the key that was idle longest is forgotten, and starts again with a full bucket. */
const MAX_KEYS = 100_000

interface Bucket {
  readonly tokens: number
  readonly at: number
  readonly fullAt: number
}

export class MemoryBuckets {
  // Bounded by size, since a bound by count would allocate all of its room at once.
  readonly #buckets = new LRUCache<string, Bucket>({
    maxSize: MAX_KEYS,
    sizeCalculation: () => 1,
  })
  readonly #clock: Clock

  readonly #warn: (message: string) => void

  constructor({ clock, log }: Environment) {
    this.#clock = clock
    this.#warn = throttledWarning(log, clock)
  }

  take(key: string, { rate, capacity, cost }: Limit): Withdrawal {
    const now = this.#clock.now()
    const bucket = this.#buckets.get(key)
    const filled = bucket ? Math.min(capacity, bucket.tokens + ((now - bucket.at) * rate) / 1000) : capacity
    const allowed = filled >= cost
    const tokens = allowed ? filled - cost : filled
    const state = { tokens, at: now, fullAt: now + ((capacity - tokens) * 1000) / rate }
    if (bucket) Object.assign(bucket, state)
    else this.#add(key, state)
    return { allowed, tokens }
  }

  #add(key: string, bucket: Bucket): void {
    const forgotten = this.#buckets.size === MAX_KEYS ? this.#buckets.pop() : undefined
    if (forgotten && forgotten.fullAt > bucket.at)
      this.#warn(`over ${MAX_KEYS} rate-limit keys are in use, so some start again with a full bucket; use Redis`)
    this.#buckets.set(ownCopy(key), bucket)
  }
}
