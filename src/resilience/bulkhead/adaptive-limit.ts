// A limit on the calls that wait for an answer, which finds itself.
//
// There is none until a queue shows: answer after answer comes late, or the instances shed calls. From then on it is set
// once a round, as TCP sets its window, so that answers take about the time allowed for them. Balancers that share the
// instances all see the same queue, and so settle on like shares without knowing of each other.
import type { LoadBalancerRequest } from '../../core/request.js'
import { routeKeyOf } from '../routes.js'
import { QueueDetector, type SentCall } from './queue-detector.js'
import { TimeAllowances } from './time-allowances.js'

const MIN_ROUND_CALLS = 3
const MAX_ROUND_CALLS = 1000
const MIN_ROUND_TIME = 50
/** A share of refusals that is not held against the load. */
const ORDINARY_SHED = 0.1
/** A cut is at least this deep, so that the queue does not settle just above its allowance. */
const GENTLEST_CUT = 0.85
const DEEPEST_CUT = 0.5
/** Nobody knows how late an answer would have been for which the caller did not wait. */
const CUT_AFTER_TIMEOUTS = 0.3
/** Below 1, only the probes go out. */
const LOWEST_LIMIT = 0.5
/** A limit far above what is used has not been tried, and would be no limit when the load returns. */
const ceilingFor = (inUse: number) => 2 * inUse + 5
/** Added in each round of growth. It weighs most on the smallest limits, which evens the balancers out. */
const STEP = 0.2
/** Refusals give no warning, so the limit creeps up to where they were. */
const GROWTH_AFTER_SHED = 1.05
const SHED_MEMORY = 2000
/** If cutting the limit this far over this long has not helped, the service is slow, and not queueing. */
const FUTILE_CUT = 0.25
const FUTILE_TIME = 3000
const STEADY = 0.2
/** Whatever the limit, one call goes out this often, or a recovery would never be seen. */
const PROBE_INTERVAL = 1000
/** After this long without a cut or a refusal, the limit is lifted. */
const CALM_TIME = 5000

/** `shed` is a 429 or a 503, and `abandoned` a caller who has left. Any other end says nothing of the load. */
export type WaitEnd = 'answered' | 'shed' | 'timed-out' | 'abandoned' | 'other'

/** To be called exactly once. */
export type LimitTicket = (end: WaitEnd, latency: number) => void

interface Sample {
  readonly route: string
  readonly end: WaitEnd
  readonly latency: number
  /** Its latency over its allowance. */
  readonly lateness: number
  /** How many waited when it was sent, itself included. */
  readonly concurrency: number
}

/** The calls that were sent under one value of the limit. */
interface Round {
  readonly samples: Sample[]
  endsAt: number | undefined
}

export class AdaptiveLimit {
  limit = Number.POSITIVE_INFINITY
  readonly #now: () => number
  readonly #allowances = new TimeAllowances()
  #detector = new QueueDetector()
  #waiting = 0
  #sentAt = 0
  #troubledAt = 0
  #shedAt = Number.NEGATIVE_INFINITY
  /** These count only while there is a limit. */
  #round: Round | undefined
  #cuts: { depth: number; readonly since: number; readonly lateness: number } | undefined
  /** After how long callers have been seen to leave, as they do with a timeout of their own. */
  #seenPatience = Number.POSITIVE_INFINITY

  /** `now` should stand still while this process does, or a stall of ours would look like a queue of theirs. */
  constructor(now: () => number) {
    this.#now = now
  }

  get isFull(): boolean {
    return this.#waiting + 1 > this.limit && this.#now() - this.#sentAt < PROBE_INTERVAL
  }

  /** What a call that is sent now may well take. */
  expectedLatency(request: LoadBalancerRequest, patience: number): number {
    const route = routeKeyOf(request)
    return this.#round ? this.#allowances.allowanceOf(route, patience) : (this.#allowances.usual(route) ?? 0)
  }

  noteRefusal(): void {
    this.#troubledAt = this.#now()
  }

  /** `patience` is the longest that the call may wait for this answer. */
  begin(request: LoadBalancerRequest, patience: number): LimitTicket {
    const now = this.#now()
    if (this.#round && now - this.#troubledAt > CALM_TIME && this.#waiting + 1 <= this.limit) this.#lift()
    const [route, round, detector] = [routeKeyOf(request), this.#round, this.#detector]
    const usualTime = () => this.#allowances.usual(route) ?? 0
    const allowance = () => this.#allowances.allowanceOf(route, Math.min(patience, this.#seenPatience))
    const call = {
      sentAt: now,
      dueAt: now + allowance(),
      concurrency: ++this.#waiting,
      surprise: allowance() / usualTime(),
    }
    this.#sentAt = now
    if (!round) {
      detector.sent(call)
      this.#lookForQueue(now)
    }

    return (end, latency) => {
      this.#waiting--
      if (round !== this.#round || detector !== this.#detector) return
      // A caller who leaves within the usual time has only changed their mind.
      const ending = end === 'abandoned' && latency <= usualTime() ? 'other' : end
      const lateness =
        ending === 'abandoned' || ending === 'timed-out' ? Number.POSITIVE_INFINITY : latency / allowance()
      const sample = { route, end: ending, latency, lateness, concurrency: call.concurrency }
      if (end === 'answered' && latency > this.#seenPatience) this.#seenPatience = Number.POSITIVE_INFINITY
      if (!round) this.#observe(call, sample, this.#now())
      else if (ending !== 'other') this.#count(sample, round, this.#now())
    }
  }

  #observe(call: SentCall, sample: Sample, now: number): void {
    const { route, end, latency, lateness } = sample
    const isLate = lateness > 1
    if (end === 'answered')
      this.#allowances.learn(
        route,
        latency,
        now,
        isLate ? (this.#detector.isInStreak(call) ? 'likely' : 'none') : 'unknown',
      )
    if (isLate) call.dueAt = now
    this.#detector.ended(call, end === 'shed' || end === 'other' ? end : isLate ? 'late' : 'in-time')
    if (this.#detector.seesShedding) this.#adjust([sample], now)
    else this.#lookForQueue(now)
  }

  #lookForQueue(now: number): void {
    const first = this.#detector.firstInQueue(now)
    if (!first) return
    // The queue has gone on growing since, and the longer that took to see, the more there is to work off.
    this.#setLimit(
      first.concurrency * Math.max(CUT_AFTER_TIMEOUTS, first.concurrency / this.#waiting || 0),
      first.concurrency,
    )
    this.#troubledAt = now
  }

  #count(sample: Sample, round: Round, now: number): void {
    if (sample.end === 'answered') this.#allowances.learn(sample.route, sample.latency, now, 'likely')
    // The quickest answers come first, so the round stays open for the others. Under a small limit there are none.
    round.endsAt ??= now + Math.max(MIN_ROUND_TIME, sample.latency / 2)
    const count = round.samples.push(sample)
    const isEnough =
      this.limit < MIN_ROUND_CALLS
        ? count >= Math.floor(this.limit)
        : count >= (now >= round.endsAt ? MIN_ROUND_CALLS : MAX_ROUND_CALLS)
    if (isEnough) this.#adjust(round.samples, now)
  }

  #adjust(samples: readonly Sample[], now: number): void {
    const served = samples.filter(({ end }) => end !== 'shed').sort((a, b) => Math.sign(a.lateness - b.lateness) || 0)
    const { lateness = 0, latency = 0, end = 'shed' } = served[(served.length - 1) >> 1] ?? {}
    const shedShare = 1 - served.length / samples.length
    const inUse = samples.reduce((sum, { concurrency }) => sum + concurrency, 0) / samples.length
    const scale = 1 / Math.sqrt(lateness)
    if (end === 'abandoned') this.#seenPatience = latency
    if (lateness > 1) {
      const cut = end === 'answered' ? Math.max(DEEPEST_CUT, Math.min(scale, GENTLEST_CUT)) : CUT_AFTER_TIMEOUTS
      this.#setLimit(Math.min(this.limit, inUse) * cut)
      this.#troubledAt = now
      return this.#weighCuts(cut, lateness, served, now)
    }
    this.#cuts = undefined
    if (shedShare > ORDINARY_SHED) {
      this.#setLimit(Math.max(1, Math.min(this.limit, inUse) * Math.max(DEEPEST_CUT, 1 - shedShare / 2)))
      this.#troubledAt = this.#shedAt = now
    } else {
      const growth = Math.min(scale, now - this.#shedAt < SHED_MEMORY ? GROWTH_AFTER_SHED : 2)
      // A probe that came back in time beside many calls that hang shows that those are no queue.
      const base = inUse > this.limit + 1 ? inUse : this.limit
      this.#setLimit(Math.max(this.limit, base * growth + STEP), Math.max(this.limit, ceilingFor(inUse)))
    }
  }

  #setLimit(limit: number, ceiling = limit): void {
    this.limit = Math.max(LOWEST_LIMIT, Math.min(limit, ceiling))
    this.#round = { samples: [], endsAt: undefined }
  }

  #weighCuts(cut: number, lateness: number, samples: readonly Sample[], now: number): void {
    if (!Number.isFinite(lateness)) this.#cuts = undefined
    else if (!this.#cuts || Math.abs(Math.log(lateness / this.#cuts.lateness)) > STEADY)
      this.#cuts = { depth: cut, since: now, lateness }
    else if ((this.#cuts.depth > FUTILE_CUT && this.limit >= 1) || now - this.#cuts.since < FUTILE_TIME)
      this.#cuts.depth *= cut
    else {
      this.#allowances.startOver()
      for (const { route, latency, end } of samples)
        if (end === 'answered') this.#allowances.learn(route, latency, now, 'none')
      this.#lift()
    }
  }

  #lift(): void {
    this.limit = Number.POSITIVE_INFINITY
    this.#round = this.#cuts = undefined
    this.#detector = new QueueDetector()
  }
}
