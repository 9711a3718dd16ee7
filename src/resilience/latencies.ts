import { instanceHash, type ServiceInstance } from '../core/instance.js'
import { mix } from '../support/hash.js'
import { RouteMap } from './route-map.js'

/** Enough to call an answer one in 64, and few enough to follow a change within a second on a busy route. */
const ROUTE_SAMPLES = 64
/** Enough for the high quantiles that `hedge` asks for. */
const SERVICE_SAMPLES = 1000
/** With fewer successes than this, the slowest of them says little about the next. */
const FEW_SAMPLES = 8

/** A quicker answer harms nobody, however quick the peers are. Another zone is often that far away. */
export const NOTICEABLE = 100

/** Stands among the samples for an error, which may be quicker than any real work and so teaches no latency. */
export const ERROR = -1

/** Of `known` recent answers, `alike` were as bad as the one in question. */
export interface Precedent {
  readonly known: number
  readonly alike: number
}

/** The latest answers of a route or a service. Samples, not a mean, because a long poll has two usual times. */
export class Samples {
  /** How many were ever added. */
  count = 0
  /** What a success takes when it meets no queue. Only the adaptive bulkhead needs it, and keeps it up. */
  unloaded: { latency: number; count: number; at: number } | undefined
  readonly #size: number
  readonly #latencies: number[] = []
  /** The `instanceHash` of who gave each. */
  readonly #givers: number[] = []
  #sorted: Float64Array | undefined

  constructor(size: number) {
    this.#size = size
  }

  get areFew(): boolean {
    return this.#successes().length < FEW_SAMPLES
  }

  add(latency: number, instance: ServiceInstance): void {
    const slot = this.count++ % this.#size
    this.#latencies[slot] = latency
    this.#givers[slot] = instanceHash(instance)
    // Sorting is the costly part, so a quantile may miss the latest twentieth of the samples.
    if (this.count < FEW_SAMPLES * 2 || this.count % Math.floor(this.#size / 20) === 0) this.#sorted = undefined
  }

  /** Of the successes. With `except`, only the answers of that instance's peers count, here and below. */
  quantile(share: number, except?: ServiceInstance): number | undefined {
    const sorted = except ? this.#sort(instanceHash(except)) : this.#successes()
    return sorted[Math.min(Math.floor(share * sorted.length), sorted.length - 1)]
  }

  /** For `ERROR`, the errors among all answers. Otherwise, the successes that took at least `latency`. */
  precedent(latency: number, except?: ServiceInstance): Precedent {
    const excepted = except && instanceHash(except)
    let known = 0
    let alike = 0
    for (let slot = 0; slot < this.#latencies.length; slot++) {
      const sample = this.#latencies[slot] as number
      if (this.#givers[slot] === excepted || (sample === ERROR && latency !== ERROR)) continue
      known += 1
      if (latency === ERROR ? sample === ERROR : sample >= latency) alike += 1
    }
    return { known, alike }
  }

  #successes(): Float64Array {
    this.#sorted ??= this.#sort(undefined)
    return this.#sorted
  }

  #sort(excepted: number | undefined): Float64Array {
    const isKept = (sample: number, slot: number) => sample !== ERROR && this.#givers[slot] !== excepted
    return Float64Array.from(this.#latencies.filter(isKept)).sort()
  }
}

/** Naming a route is costly, so a busy service samples only about this many answers in each period. */
const SAMPLES_PER_PERIOD = 16
const PERIOD = 100

const NO_SAMPLES = new Samples(ROUTE_SAMPLES)

/** What a service's answers take. Scores, strategies, hedges and the adaptive bulkhead all read it. */
export class Latencies {
  /** The running mean of all successes, which stands in for an instance that has no figure of its own. */
  mean = 1
  /** Whole calls, which a hedge may have shortened. It is kept up only for calls that have a `hedge` policy. */
  readonly ofCalls = new Samples(SERVICE_SAMPLES)
  readonly #routes = new RouteMap<Samples>()
  /** The first answer of each route. Where paths hold names, as in `/users/ann`, nearly every route is new. */
  readonly #ofNewRoutes = new Samples(ROUTE_SAMPLES)
  #successes = 0
  #answers = 0
  #periodStart = { at: 0, answers: 0 }
  #stride = 1

  /** What is known of a route, or else of routes like it. */
  of(route: string): Samples {
    return this.#routes.get(route) ?? (this.#ofNewRoutes.count >= ROUTE_SAMPLES ? this.#ofNewRoutes : NO_SAMPLES)
  }

  /** To be asked once for each answer. It draws by a hash, as every nth answer would always be the same instance's. */
  wantsSample(now: number): boolean {
    const { at, answers } = this.#periodStart
    if (now - at >= PERIOD) {
      this.#stride = Math.max(1, Math.floor((((this.#answers - answers) / (now - at)) * PERIOD) / SAMPLES_PER_PERIOD))
      this.#periodStart = { at: now, answers: this.#answers }
    }
    return mix(++this.#answers) % this.#stride === 0
  }

  record(route: string, latency: number, instance: ServiceInstance): void {
    if (latency !== ERROR) this.mean += (latency - this.mean) / Math.min(++this.#successes, ROUTE_SAMPLES)
    let samples = this.#routes.get(route)
    if (!samples) {
      samples = new Samples(ROUTE_SAMPLES)
      this.#routes.set(route, samples)
      this.#ofNewRoutes.add(latency, instance)
    }
    samples.add(latency, instance)
  }
}
