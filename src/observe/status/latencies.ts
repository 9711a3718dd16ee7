/** Each bucket is this much wider than the one before, so a quantile is good to about 2%. */
const GROWTH = 1.04
const SMALLEST = 0.05

/** Counts latencies in buckets, of which there are under 500 between 0.05 ms and an hour. */
export class LatencyHistogram {
  count = 0
  sum = 0
  readonly #buckets = new Map<number, number>()

  add(latency: number): void {
    const bucket = Math.round(Math.log(Math.max(latency, SMALLEST)) / Math.log(GROWTH))
    this.#buckets.set(bucket, (this.#buckets.get(bucket) ?? 0) + 1)
    this.count += 1
    this.sum += latency
  }

  addAll(other: LatencyHistogram): void {
    for (const [bucket, count] of other.#buckets) this.#buckets.set(bucket, (this.#buckets.get(bucket) ?? 0) + count)
    this.count += other.count
    this.sum += other.sum
  }

  /** `undefined` while it is empty. */
  quantile(share: number): number | undefined {
    let below = 0
    for (const [bucket, count] of [...this.#buckets].sort(([a], [b]) => a - b)) {
      below += count
      if (below >= share * this.count) return GROWTH ** bucket
    }
    return undefined
  }
}
