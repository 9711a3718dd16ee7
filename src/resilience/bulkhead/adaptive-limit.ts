// A limit on the calls that wait for each instance, which finds itself.
//
// There is none until a queue shows, or the instance keeps refusing calls. Where calls may queue in this process, each
// instance starts with a guess instead, since a burst is over before its first refusal comes back.
import type { LoadBalancerRequest } from '../../core/request.js'
import type { Latencies } from '../latencies.js'
import type { Member } from '../member.js'
import { routeKeyOf } from '../routes.js'
import type { AnswerKind } from '../wait.js'
import { allowanceOf, learnUnloaded } from './allowances.js'
import { FIRST_LIMIT, InstanceLimit } from './instance-limit.js'
import { QueueDetector } from './queue-detector.js'

/** The queue had begun when its first late call was sent, so a limit starts well below what waited then. */
const FIRST_CUT = 0.3

/** `abandoned` is a caller who has left. `other` says nothing of the load. */
export type WaitEnd = AnswerKind | 'timed-out' | 'abandoned' | 'other'

/** To be called exactly once. */
export type LimitTicket = (end: WaitEnd, latency: number) => void

export class AdaptiveLimit {
  readonly hasQueue: boolean
  readonly #latencies: Latencies
  readonly #now: () => number
  readonly #limits = new Map<Member, InstanceLimit>()
  /** It watches the calls to the instances that have no firm limit. */
  #detector = new QueueDetector()
  /** After how long callers have been seen to leave, as they do with a timeout of their own. */
  #seenPatience = Number.POSITIVE_INFINITY
  #hasFirmLimits = false
  #turnedAwayAt = Number.NEGATIVE_INFINITY

  /** `now` should stand still while this process does, or a stall of ours would look like a queue of theirs. */
  constructor(latencies: Latencies, now: () => number, hasQueue: boolean) {
    this.#latencies = latencies
    this.#now = now
    this.hasQueue = hasQueue
  }

  get someIsFull(): boolean {
    if (!this.hasQueue && !this.#hasFirmLimits) return false
    const now = this.#now()
    const limits = [...this.#limits.values()]
    this.#hasFirmLimits = limits.some(({ isFirm }) => isFirm)
    return limits.some((limit) => limit.isFull(now))
  }

  isFull(member: Member): boolean {
    return this.#limits.get(member)?.isFull(this.#now()) ?? false
  }

  /** `undefined` while no overload has shown one. */
  limitOf(member: Member): number | undefined {
    const limit = this.#limits.get(member)
    return limit?.isFirm ? limit.value : undefined
  }

  /** Doubles the limits that are only guesses, and have been reached. False if there is none. */
  raiseGuesses(): boolean {
    const guesses = [...this.#limits.values()].filter((limit) => !limit.isFirm && limit.isFull(this.#now()))
    for (const limit of guesses) limit.value *= 2
    return guesses.length > 0
  }

  /** A call has been refused, or is still queued. */
  noteNoRoom(): void {
    this.#turnedAwayAt = this.#now()
  }

  forgetUnlisted(): void {
    for (const member of this.#limits.keys()) if (member.listedIn === undefined) this.#limits.delete(member)
  }

  /** What a call that is sent now may well take. */
  expectedLatency(member: Member, request: LoadBalancerRequest, patience: number): number {
    const samples = this.#latencies.of(routeKeyOf(request))
    return this.limitOf(member) ? allowanceOf(samples, patience, false) : (samples.unloaded?.latency ?? 0)
  }

  /** `patience` is the longest that the call may wait for this answer. */
  begin(member: Member, request: LoadBalancerRequest, patience: number): LimitTicket {
    const sentAt = this.#now()
    const limit = this.#limits.get(member) ?? new InstanceLimit(this.hasQueue ? FIRST_LIMIT : Number.POSITIVE_INFINITY)
    this.#limits.set(member, limit)
    limit.sent(sentAt, this.#turnedAwayAt)
    const route = routeKeyOf(request)
    let samples = this.#latencies.of(route)
    const { epoch, isFirm, waiting: inUse } = limit
    const detector = isFirm ? undefined : this.#detector
    const allowance = () =>
      allowanceOf(samples, Math.min(patience, this.#seenPatience), isFirm) + limit.extraTime(sentAt)
    const call = detector?.sent(sentAt, allowance(), samples.unloaded?.latency)
    if (detector) this.#lookForQueue(sentAt)

    return (given, latency) => {
      const now = this.#now()
      if (samples.count === 0) samples = this.#latencies.of(route)
      // A caller who leaves within the usual time has only changed their mind.
      const end = given === 'abandoned' && latency <= (samples.unloaded?.latency ?? 0) ? 'other' : given
      const isTimed = end === 'success' || end === 'abandoned' || end === 'timed-out'
      const time = end === 'success' ? latency : Number.POSITIVE_INFINITY
      const isLate = time > allowance()
      if (end === 'abandoned' && isFirm) this.#seenPatience = latency
      if (end === 'success') {
        if (latency > this.#seenPatience) this.#seenPatience = Number.POSITIVE_INFINITY
        const isQueued = limit.isFirm || (isLate && call && detector?.isInStreak(call))
        learnUnloaded(samples, latency, now, isQueued ? 'likely' : isLate ? 'none' : 'unknown')
      }
      // Errors may come of overload too. Only with a queue does holding calls back cost nothing if they do not.
      const isRefusal = end === 'refusal' || (end === 'error' && this.hasQueue)
      if (isRefusal) limit.refused(inUse, now)
      else if (isTimed && epoch === limit.epoch) limit.served(time, allowance(), inUse, now)
      limit.ended(latency, allowance(), now)
      this.#hasFirmLimits ||= limit.isFirm
      if (call) detector?.ended(call, !isTimed ? 'other' : isLate ? 'late' : 'in-time', now)
      if (call) this.#lookForQueue(now)
    }
  }

  #lookForQueue(now: number): void {
    const shareThen = this.#detector.shareBeforeQueue(now)
    if (shareThen === undefined) return
    for (const limit of this.#limits.values())
      if (!limit.isFirm && limit.waiting > 0) limit.impose(limit.waiting * shareThen * FIRST_CUT, now)
    this.#hasFirmLimits = true
    this.#detector = new QueueDetector()
  }
}
