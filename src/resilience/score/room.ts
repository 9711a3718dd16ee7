import { NOTICEABLE } from '../latencies.js'
import { RouteMap } from '../route-map.js'

/** Peers that stay slower for this long have changed, and are not queueing. */
const DRIFT = 300_000
/** Time for the queues that we caused to drain, before any share is taken away again. */
const FIRST_HOLD = 10_000
/** Each try that meets the same shortage costs calls, so the hold doubles up to this. */
const LONGEST_HOLD = 160_000
/** The load then moves back this slowly, so that the next shortage is met gently. */
const RAMP = 60_000
/** One refusal is forgotten after this many answers. Some are stray, so it takes three, or two after a shortage. */
const REFUSAL_SPAN = 50

/** Whether the instances that keep their share can take the calls of those that lose theirs. */
export class Room {
  #shortAt = Number.NEGATIVE_INFINITY
  #hold = FIRST_HOLD
  #refusals = 0
  /** The peers' median latency on each route, before they had to take another instance's calls. */
  readonly #unburdened = new RouteMap<{ readonly latency: number; readonly at: number }>()

  /** From 0 to 1: how much of the share that the evidence takes away is really moved. */
  at(now: number): number {
    return Math.min(1, Math.max(0, (now - this.#shortAt - this.#hold) / RAMP))
  }

  answered(): void {
    if (this.#refusals > 0) this.#refusals = Math.max(0, this.#refusals - 1 / REFUSAL_SPAN)
  }

  /** An instance with its whole share, which was serving, has answered 429 or 503. */
  refused(now: number): void {
    this.#refusals += 1
    if (this.#refusals > (this.at(now) < 1 ? 1 : 2)) this.ranShort(now)
  }

  /** A server with an endless queue refuses nothing. That the peers are full then shows in a median that has doubled. */
  peersQueue(route: string, median: number, now: number): boolean {
    const { latency, at } = this.#unburdened.get(route) ?? { latency: median, at: now }
    const weight = median < latency ? 1 : Math.min(1, (now - at) / DRIFT)
    const unburdened = latency + (median - latency) * weight
    this.#unburdened.set(route, { latency: unburdened, at: now })
    return median > Math.max(2 * unburdened, unburdened + NOTICEABLE)
  }

  ranShort(now: number): void {
    const room = this.at(now)
    if (room > 0) this.#hold = room < 1 ? Math.min(2 * this.#hold, LONGEST_HOLD) : FIRST_HOLD
    this.#shortAt = now
  }
}
