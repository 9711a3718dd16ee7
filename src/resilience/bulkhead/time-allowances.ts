import { RouteMap } from '../route-map.js'

/** Any answer may take this long, or this share of the caller's patience if that is less. */
const LEAST_ALLOWANCE = 400
const SHARE_OF_PATIENCE = 0.4
/** So many first answers of a route count alike. */
const FIRST_ANSWERS = 32
/** The usual time rises slowly, so that a growing queue outruns it. */
const TIME_TO_FOLLOW = 20_000
/** Balancers that allow more than others take their share, so one that has learnt a queue's time must unlearn it soon. */
const TIME_TO_UNLEARN = 1000
const MAX_WEIGHT = 0.5
/** With this many routes, paths probably hold names, and a new route is like the others. */
const MANY_ROUTES = 64

/** What is known of the queue that an answer met. `none`: it was late, but a later call has come back in time. */
export type QueueSign = 'none' | 'unknown' | 'likely'

type Usual = { latency: number; count: number; at: number }

/** How long each route's answers may take before they are a sign of a queue. */
export class TimeAllowances {
  readonly #routes = new RouteMap<Usual>()
  #ofAll: Usual | undefined

  usual(route: string): number | undefined {
    return (this.#routes.get(route) ?? (this.#routes.size >= MANY_ROUTES ? this.#ofAll : undefined))?.latency
  }

  /** `patience` is the longest that a caller waits. */
  allowanceOf(route: string, patience: number): number {
    const usual = this.usual(route)
    if (usual === undefined) return patience
    return Math.max(
      Math.min(LEAST_ALLOWANCE, SHARE_OF_PATIENCE * patience),
      Math.min(2 * usual, (usual + patience) / 2),
    )
  }

  learn(route: string, latency: number, now: number, queue: QueueSign): void {
    const own = this.#routes.get(route) ?? {
      latency: queue === 'likely' ? Math.min(latency, this.usual(route) ?? latency) : latency,
      count: 0,
      at: now,
    }
    this.#routes.set(route, own)
    this.#ofAll ??= { ...own }
    for (const usual of [own, this.#ofAll]) {
      const isRising = latency > usual.latency
      const asFirst = ++usual.count <= FIRST_ANSWERS && (queue === 'none' || !isRising) ? 1 / usual.count : 0
      const byTime = (now - usual.at) / (queue === 'likely' ? TIME_TO_UNLEARN : TIME_TO_FOLLOW)
      if (queue !== 'likely' || !isRising)
        usual.latency += (latency - usual.latency) * Math.min(Math.max(asFirst, byTime), MAX_WEIGHT)
      usual.at = now
    }
  }

  startOver(): void {
    this.#routes.clear()
    this.#ofAll = undefined
  }
}
