import { instanceHash, type ServiceInstance } from '../core/instance.js'
import type { LoadBalancerRequest } from '../core/request.js'
import { RouteMap } from './route-map.js'
import { routeKeyOf } from './routes.js'

export const SAMPLES_PER_ROUTE = 64
/** What this share of a route's answers do is ordinary, and no evidence of anything. */
const ORDINARY_SHARE = 0.4

interface Samples {
  readonly latencies: number[]
  /** The `instanceHash` of who gave each. */
  readonly givers: number[]
  recorded: number
}

const noSamples = (): Samples => ({ latencies: [], givers: [], recorded: 0 })

function add(samples: Samples, instance: ServiceInstance, latency: number): void {
  const slot = samples.recorded++ % SAMPLES_PER_ROUTE
  samples.latencies[slot] = latency
  samples.givers[slot] = instanceHash(instance)
}

/** Of a route's `known` latest answers, `asSlow` took at least some time. */
export interface Precedent {
  readonly known: number
  readonly asSlow: number
}

/**
 * How unlikely something with this precedent is, as the logarithm of the odds against it. Surprises add up: a total of
 * 14 is one chance in a million. With no samples there is no surprise, and with few there is little.
 */
export function surpriseOf({ known, asSlow }: Precedent): number {
  return asSlow >= ORDINARY_SHARE * known ? 0 : Math.log((known + 1) / (asSlow + 1))
}

/** What each of a service's routes usually takes. Samples, not a mean, because a long poll has two usual times. */
export class RouteLatencies {
  readonly #routes = new RouteMap<Samples>()

  /** The first answer of each route. Where paths hold names, as in `/users/ann`, nearly every route is new. */
  readonly #firstAnswers = noSamples()

  record(request: LoadBalancerRequest, instance: ServiceInstance, latency: number): void {
    const route = routeKeyOf(request)
    let samples = this.#routes.get(route)
    if (!samples) {
      samples = noSamples()
      this.#routes.set(route, samples)
      add(this.#firstAnswers, instance, latency)
    }
    add(samples, instance, latency)
  }

  /** With `except`, only the answers of that instance's peers count. */
  precedent(request: LoadBalancerRequest, latency: number, except?: ServiceInstance): Precedent {
    const ofNewRoutes = this.#firstAnswers.recorded >= SAMPLES_PER_ROUTE ? this.#firstAnswers : undefined
    const { latencies = [], givers = [] } = this.#routes.get(routeKeyOf(request)) ?? ofNewRoutes ?? {}
    const excepted = except && instanceHash(except)
    let known = 0
    let asSlow = 0
    for (let slot = 0; slot < latencies.length; slot++) {
      if (givers[slot] === excepted) continue
      known += 1
      if ((latencies[slot] as number) >= latency) asSlow += 1
    }
    return { known, asSlow }
  }
}
