// Whether a lane is clearly worse than the default lane, by a test that may be looked at after every call.
//
// Calls are gathered in small blocks: one route, one stretch of time. If the lanes are alike, it is pure chance which of
// a block's calls were the lane's, whatever the route is like and whatever hit both lanes just then. So each block is
// a fair bet that its bad calls are the lane's. Winnings from fair bets reach N times the stake at most once in N runs,
// however long they last (Ville's inequality).

import type { LaneFigures } from '../../core/events.js'
import { RouteMap } from '../route-map.js'
import type { Pause } from './pauses.js'

const BLOCK_SIZE = 20
const BLOCK_TIME = 10_000
/** The odds ratios that count as clearly worse. A lane under about 1.7 loses every one of these bets in the long run. */
const HOW_MUCH_WORSE = [3, 10, 50]
/** For each of the two tests, so an equal lane is withdrawn at most once in 2,500 times. */
const CONVINCING = 5000
/** A call is slow if it takes twice as long as the usual one of its block, and noticeably longer. */
const SLOW_FACTOR = 2
const NOTICEABLE = 10
/** The figures start anew after this many of the lane's calls, unless they are telling. */
const FIGURES_SPAN = 1000

export interface LaneCall {
  readonly isLane: boolean
  readonly failed: boolean
  readonly latency: number
  /** For a call of the lane that met one. Of all the calls that it made bad, one counts. */
  readonly pause?: Pause | undefined
}

/** The winnings of betting that bad calls are the lane's. */
class Evidence {
  readonly #winnings = HOW_MUCH_WORSE.map(() => 0)
  #bets = 0
  readonly #countedPauses = new WeakSet<Pause>()

  get odds(): number {
    return this.#winnings.reduce((sum, each) => sum + each) / HOW_MUCH_WORSE.length
  }

  bet(block: readonly LaneCall[], isBad: (call: LaneCall) => boolean): void {
    // Leaving out only the lane's bad calls can favour the lane, but never harm it.
    const calls = block.filter((call) => {
      if (!call.pause || !isBad(call)) return true
      return !this.#countedPauses.has(call.pause) && this.#countedPauses.add(call.pause)
    })
    const bad = calls.filter(isBad)
    const inLane = calls.filter(({ isLane }) => isLane).length
    if ([bad.length, inLane].some((count) => count === 0 || count === calls.length)) return
    const hits = bad.filter(({ isLane }) => isLane).length
    const chances = chancesOfHits(calls.length, inLane, bad.length)
    // A lane may go bad late, so a part of the stake is kept for every bet to come. The parts add up to 1.
    const stake = 1 / (++this.#bets * (this.#bets + 1))
    for (const [index, ratio] of HOW_MUCH_WORSE.entries()) {
      const fairPrice = chances.reduce((sum, chance, count) => sum + chance * ratio ** count, 0)
      this.#winnings[index] = (((this.#winnings[index] as number) + stake) * ratio ** hits) / fairPrice
    }
  }
}

function ways(count: number, chosen: number): number {
  let result = chosen < 0 || chosen > count ? 0 : 1
  for (let step = 0; step < chosen; step++) result *= (count - step) / (step + 1)
  return result
}

/** The chance that 0, 1, 2… of the bad calls are the lane's, if it is all chance. */
function chancesOfHits(size: number, inLane: number, bad: number): number[] {
  return Array.from(
    { length: inLane + 1 },
    (_, hits) => (ways(inLane, hits) * ways(size - inLane, bad - hits)) / ways(size, bad),
  )
}

type Block = { readonly calls: LaneCall[]; readonly since: number }

const noFigures = () => ({ calls: 0, failures: 0, time: 0 })

export class LaneComparison {
  readonly #failures = new Evidence()
  readonly #slowness = new Evidence()
  readonly #blocks = new RouteMap<Block>()
  #totals = { lane: noFigures(), control: noFigures() }

  get worseAt(): 'failures' | 'latency' | undefined {
    return this.#failures.odds >= CONVINCING ? 'failures' : this.#slowness.odds >= CONVINCING ? 'latency' : undefined
  }

  /** Whether anything speaks against the lane. */
  get isInDoubt(): boolean {
    return Math.max(this.#failures.odds, this.#slowness.odds) >= 1
  }

  figuresOf(side: 'lane' | 'control'): LaneFigures {
    const { calls, failures, time } = this.#totals[side]
    return { calls, failures, latency: calls > failures ? time / (calls - failures) : undefined }
  }

  add(route: string, call: LaneCall, now: number): void {
    if (this.#totals.lane.calls >= FIGURES_SPAN && !this.isInDoubt)
      this.#totals = { lane: noFigures(), control: noFigures() }
    const totals = call.isLane ? this.#totals.lane : this.#totals.control
    totals.calls++
    if (call.failed) totals.failures++
    else totals.time += call.latency

    // Where paths hold names, nearly every route is new. So the first calls of all routes share their blocks.
    const key = this.#blocks.get(route) ? route : '\0new'
    if (key !== route) this.#blocks.set(route, { calls: [], since: now })
    const block = this.#blocks.get(key) ?? { calls: [], since: now }
    const isComplete = block.calls.push(call) >= BLOCK_SIZE || now - block.since >= BLOCK_TIME
    this.#blocks.set(key, isComplete ? { calls: [], since: now } : block)
    if (isComplete) this.#weigh(block.calls)
  }

  #weigh(calls: readonly LaneCall[]): void {
    this.#failures.bet(calls, ({ failed }) => failed)
    const answered = calls.filter(({ failed }) => !failed)
    const latencies = answered.map(({ latency }) => latency).sort((a, b) => a - b)
    // The default lane's median, were all of the lane's calls the slowest. It must not depend on whose call is which.
    const usual = latencies[answered.filter(({ isLane }) => !isLane).length >> 1] ?? 0
    this.#slowness.bet(answered, ({ latency }) => latency > Math.max(SLOW_FACTOR * usual, usual + NOTICEABLE))
  }
}
