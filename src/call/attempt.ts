import type { AttemptComplete, AttemptStart } from '../core/hooks.js'
import type { LoadBalancerRequest } from '../core/request.js'
import { type BreakerSettings, TRIAL_STREAM_TIME } from '../resilience/breaker/circuit-breaker.js'
import type { WaitEnd } from '../resilience/bulkhead/adaptive-limit.js'
import type { Member } from '../resilience/member.js'
import type { AnswerKind, HedgeTarget, Wait } from '../resilience/wait.js'
import type { ListEntry } from '../support/linked-list.js'
import type { Timer } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { Accounts } from './accounts.js'
import { Placement, type PlacementListener } from './placement.js'
import { timeoutError, unsentError } from './refusals.js'
import type { CallSetup } from './setup.js'
import type { AttemptHandle, Blame, Transport, UpstreamRequest } from './transport.js'

/** All that an attempt tells its call. */
export interface AttemptListener {
  /** It has found an instance, and waits for `launch`. */
  onPlaced(attempt: Attempt, member: Member): void
  onRefused(attempt: Attempt, error: unknown): void
  onResponse(attempt: Attempt, now: number): void
  /** It ended without a response. */
  onFailure(attempt: Attempt, error: unknown, blame: Blame): void
  /** Its response has ended, whole or with `failure`. */
  onResponseEnd(attempt: Attempt, failure: { readonly error: unknown } | undefined): void
  /** Whether the request for which the call is made has no time left, and the way to end the call for that. */
  readonly isOutOfTime: boolean
  onOutOfTime(): void
  /** Called when it has waited far longer than usual: whether the call could be hedged, and the order to do so. */
  mayHedgeOverdue(attempt: Attempt): boolean
  hedgeOverdue(attempt: Attempt, target: HedgeTarget): boolean
}

/** Why a call no longer wants an attempt. `overdue` holds the silence against the instance. */
export type Cancellation = 'aborted' | 'overdue' | 'unwanted'

const NO_BREAKER: Partial<BreakerSettings> = {}

const WAIT_ENDS = { aborted: 'abandoned', overdue: 'timed-out', unwanted: 'other' } as const

const isRefusal = (status: unknown) => status === 429 || status === 503

/** One try on one instance. However it ends, it is counted, judged and reported exactly once. */
export class Attempt implements AttemptHandle, PlacementListener, Wait {
  readonly number: number
  /** Whether it runs beside an earlier one. */
  readonly isHedge: boolean
  /** These are set by `launch`, before any transport can see the attempt. */
  member!: Member
  upstream!: UpstreamRequest
  since = 0
  statusCode: number | undefined
  retryAfter: number | undefined
  /** From its launch, or the last byte uploaded, until its answer began or its wait ended otherwise. */
  latency = 0
  isScored = false
  launchedAt = 0
  /** These two are set once it is done. */
  status: AttemptComplete['status'] | undefined
  error: unknown

  readonly #call: CallSetup
  readonly #listener: AttemptListener
  readonly #placement: Placement
  #phase: 'placing' | 'waiting' | 'responded' | 'done' = 'placing'
  /** Its place with the watchdog, until its wait has ended. */
  #watched: ListEntry<Wait> | undefined
  #accounts!: Accounts
  /** Set once the head has come of an answer that is gathered whole. */
  #gathering: { readonly latency: number; longestWait: number } | undefined
  /** Whether its request is kept open although the attempt is over, as `Watchdog.keepListening` says. */
  #lingers = false
  #timer: Timer | undefined
  #activeAt = 0

  constructor(call: CallSetup, listener: AttemptListener, number: number, isHedge: boolean) {
    this.#call = call
    this.#listener = listener
    this.#placement = new Placement(call, this, isHedge ? 'refuse' : 'queue')
    this.number = number
    this.isHedge = isHedge
  }

  get placing(): boolean {
    return this.#phase === 'placing'
  }

  /** For its instance to answer. */
  get waiting(): boolean {
    return this.#phase === 'waiting'
  }

  get done(): boolean {
    return this.#phase === 'done'
  }

  /** Whether its request may have reached an instance. */
  get sent(): boolean {
    return this.upstream?.sent === true
  }

  get request(): LoadBalancerRequest {
    return this.#call.request
  }

  get event(): AttemptStart {
    return { request: this.request, attempt: this.number, hedge: this.isHedge }
  }

  get isOwed(): boolean {
    return this.upstream.silence === 'instance' && !this.upstream.mayBeQuiet
  }

  get affinity(): Wait['affinity'] {
    const { plan, request } = this.#call
    return plan.isSticky(request) ? 'session' : request.hashKey === undefined ? undefined : 'key'
  }

  get mayHedge(): boolean {
    return !(this.upstream.mayBeQuiet && this.member.isAnsweringWell) && this.#listener.mayHedgeOverdue(this)
  }

  hedge(target: HedgeTarget): boolean {
    return this.#listener.hedgeOverdue(this, target)
  }

  place(): void {
    this.#call.reporter?.report('onStart', this.event)
    // A hook may have aborted the call.
    if (this.placing) this.#placement.run(this.#call.policy.timeout.discovery)
  }

  onPlaced(member: Member): void {
    if (this.placing) this.#listener.onPlaced(this, member)
  }

  onRefused(error: unknown): void {
    this.#listener.onRefused(this, error)
  }

  launch(member: Member, transport: Transport): void {
    const { service, policy, clock, reporter } = this.#call
    const now = clock.now()
    this.member = member
    this.#phase = 'waiting'
    this.launchedAt = this.#activeAt = now
    this.since = service.watchdog.time.at(now)
    this.#watched = service.watchdog.watch(this)
    this.#accounts = new Accounts(this.#call, member, this.number === 1, now)
    service.bulkhead.enter(member)
    this.upstream = transport.open(this)
    if (policy.timeout.attempt) this.#expireAfter(policy.timeout.attempt, policy.timeout.attempt, now)
    if (this.upstream.mayBeQuiet !== undefined && this.#accounts.isTrial) this.#limitQuietTrial()
    reporter?.report('onChosen', {
      ...this.event,
      instance: member.instance,
      lane: this.#call.plan.laneNameOf(member.instance),
    })
    if (this.waiting) this.upstream.start()
  }

  /** A subscription that stays quiet would keep every other call from being the trial. */
  #limitQuietTrial(): void {
    this.#call.clock.background(TRIAL_STREAM_TIME, () => {
      if (this.waiting && this.upstream.mayBeQuiet) this.#accounts.tellBreakers('neutral')
    })
  }

  progress(): void {
    const { clock, service } = this.#call
    this.#activeAt = clock.now()
    const now = service.watchdog.time.at(this.#activeAt)
    if (this.#gathering) this.#gathering.longestWait = Math.max(this.#gathering.longestWait, now - this.since)
    this.since = now
  }

  hear(): void {
    if (!this.waiting) return this.#hearLate('success')
    const latency = this.#call.service.watchdog.time.at(this.#call.clock.now()) - this.since
    this.#gathering = { latency, longestWait: latency }
    this.progress()
  }

  respond(statusCode?: number, retryAfter?: number): void {
    const { clock, service, plan } = this.#call
    const { statuses, slowCall } = plan.breaker ?? NO_BREAKER
    const bad = statuses ? statuses.includes(statusCode ?? 0) : (statusCode ?? 0) >= 500
    const answer = isRefusal(statusCode) ? 'refusal' : bad || (statusCode ?? 0) >= 400 ? 'error' : 'success'
    if (!this.waiting) return this.#hearLate(answer)
    // A service that was told the deadline gives up at it, and that is no fault of its own.
    if (bad && this.#listener.isOutOfTime) return this.#listener.onOutOfTime()
    const now = clock.now()
    service.watchdog.forget(this.#endWait(now) as ListEntry<Wait>)
    if (this.upstream.mayBeQuiet) this.latency = 0
    const longestWait = Math.max(this.latency, this.#gathering?.longestWait ?? 0)
    this.#phase = 'responded'
    this.statusCode = statusCode
    this.retryAfter = retryAfter
    this.latency = this.#gathering?.latency ?? this.latency
    this.#timer?.cancel()
    service.watchdog.answered(this, answer, longestWait, service.watchdog.time.at(now))
    this.#accounts.waitEnded(answer === 'error' && !bad ? 'other' : answer, this.latency)
    if (bad || (slowCall && this.latency > slowCall)) this.#accounts.judge('failure', this.latency)
    else if (answer === 'success') this.member.load.answered(this.latency, now)
    else if (answer === 'refusal') this.member.load.declined()
    if (this.#accounts.isTrial)
      this.#timer = clock.background(TRIAL_STREAM_TIME, () => this.#accounts.tellBreakers('success'))
    this.#listener.onResponse(this, now)
  }

  finish(): void {
    if (this.#phase !== 'responded') return
    this.#accounts.judge('success', this.latency)
    this.#complete('success', undefined)
    this.#listener.onResponseEnd(this, undefined)
  }

  fail(error: unknown, blame: Blame): void {
    if (this.done) return
    if (blame === 'instance' && this.waiting && this.#listener.isOutOfTime) return this.#listener.onOutOfTime()
    const responded = this.#phase === 'responded'
    const { service, clock } = this.#call
    const watched = this.#endWait(clock.now())
    const isRefused = isRefusal(Object(error).status ?? Object(error).statusCode)
    const broke = blame === 'instance' && this.sent && !this.#accounts.isJudged
    if (broke && (watched || responded)) service.watchdog.broke(this, isRefused, clock.now())
    if (watched) {
      service.watchdog.forget(watched)
      this.#accounts.waitEnded(isRefused ? 'refusal' : broke ? 'error' : 'other', this.latency)
    }
    if (blame === 'instance' && !responded) service.cache.refreshSoon()
    this.#accounts.judge(blame !== 'instance' ? 'neutral' : this.sent ? 'failure' : 'unreachable', this.latency)
    this.#complete('failed', error)
    if (responded) this.#listener.onResponseEnd(this, { error })
    else this.#listener.onFailure(this, error, blame)
  }

  cancel(reason: unknown, why: Cancellation): void {
    this.#placement.cancel()
    if (this.#phase === 'responded') {
      this.#accounts.judge('success', this.latency)
      this.#complete('success', undefined)
    } else if (this.waiting) {
      const blamed = why === 'overdue' && this.isOwed
      this.#abandonWait(WAIT_ENDS[why])
      this.#accounts.judge(blamed ? 'failure' : 'neutral', this.latency)
      this.#complete(why === 'unwanted' ? 'discarded' : 'failed', reason)
      if (why === 'unwanted' && this.sent && !this.#gathering && this.#linger(reason)) return
    } else if (this.placing) this.#complete('discarded', reason)
    this.upstream?.cancel(reason)
  }

  #linger(reason: unknown): boolean {
    this.#lingers = this.#call.service.watchdog.keepListening(this, () => {
      this.#lingers = false
      this.upstream.cancel(reason)
    })
    return this.#lingers
  }

  #hearLate(answer: AnswerKind): void {
    if (!this.#lingers) return
    const { service, clock } = this.#call
    const now = service.watchdog.time.at(clock.now())
    this.member.liveness.stopListening?.()
    service.watchdog.answered(this, answer, now - this.since, now)
  }

  #expireAfter(delay: number, limit: number, now: number): void {
    const { clock } = this.#call
    const armedAt = this.#activeAt
    const check = () => {
      const now = clock.now()
      if (this.#activeAt > armedAt) this.#expireAfter(Math.max(0, this.#activeAt + limit - now), limit, now)
      else this.#expire(limit)
    }
    this.#timer = new Deadline(clock, delay, check, now)
  }

  #expire(limit: number): void {
    const { serviceId } = this.#call.service
    const blame = this.upstream.silence
    const error =
      blame === 'instance'
        ? timeoutError(serviceId, 'attempt', limit, this.member.instance)
        : unsentError(serviceId, blame, limit)
    this.#abandonWait('timed-out')
    this.upstream.cancel(error)
    this.fail(error, blame)
  }

  /** Returns its place with the watchdog, which must be given up; `undefined` if the wait had ended before. */
  #endWait(now: number): ListEntry<Wait> | undefined {
    const watched = this.#watched
    if (!watched) return undefined
    this.#watched = undefined
    this.latency = this.#call.service.watchdog.time.at(now) - this.since
    this.member.load.waitEnded(now)
    return watched
  }

  #abandonWait(end: WaitEnd): void {
    const now = this.#call.clock.now()
    const watched = this.#endWait(now)
    if (watched) this.#call.service.watchdog.abandoned(watched, now)
    this.#accounts.waitEnded(this.isOwed ? end : 'other', this.latency)
  }

  #complete(status: AttemptComplete['status'], error: unknown): void {
    // A listener to the breakers' events may have ended the call, and this attempt with it.
    if (this.done) return
    const { service, reporter, clock } = this.#call
    const member = this.placing ? undefined : this.member
    this.#phase = 'done'
    this.status = status
    this.error = error
    this.#timer?.cancel()
    if (member) service.bulkhead.leave(member)
    member?.closeIfDrained()
    if (!reporter) return
    const duration = member ? clock.now() - this.launchedAt : 0
    const event = { ...this.event, status, instance: member?.instance, statusCode: this.statusCode, error, duration }
    const placed = member && {
      latency: this.latency,
      blamed: this.#accounts.isBlamed,
      lane: this.#call.plan.laneNameOf(member.instance),
    }
    this.#call.runInAsyncScope(() => reporter.report('onComplete', { ...event, ...placed }))
  }
}
