import type { Timer } from '../core/clock.js'
import type { AttemptComplete, AttemptStart } from '../core/hooks.js'
import type { Admission, AttemptResult } from '../resilience/instance-breakers.js'
import type { Member } from '../resilience/roster.js'
import { Placement, type PlacementListener } from './placement.js'
import { timeoutError, unsentError } from './refusals.js'
import type { CallSetup } from './setup.js'
import type { AttemptHandle, Blame, Transport, UpstreamRequest } from './transport.js'

/** All that an attempt tells its call. */
export interface AttemptListener {
  /** It has found an instance, and waits for `launch`. */
  onPlaced(attempt: Attempt, member: Member): void
  onRefused(attempt: Attempt, error: unknown): void
  onResponse(attempt: Attempt, retryAfter: number | undefined, now: number): void
  /** It ended without a response. */
  onFailure(attempt: Attempt, error: unknown, blame: Blame): void
  /** Its response has ended, whole or with `failure`. */
  onResponseEnd(attempt: Attempt, failure: { readonly error: unknown } | undefined): void
}

/** Why a call no longer wants an attempt. `overdue` holds the silence against the instance. */
export type Cancellation = 'aborted' | 'overdue' | 'unwanted'

/** One try on one instance. However it ends, it is counted, judged and reported exactly once. */
export class Attempt implements AttemptHandle, PlacementListener {
  readonly number: number
  readonly hedge: boolean
  /** Both are set by `launch`, before any transport can see the attempt. */
  member!: Member
  upstream!: UpstreamRequest
  statusCode: number | undefined

  readonly #call: CallSetup
  readonly #listener: AttemptListener
  readonly #placement: Placement
  #phase: 'placing' | 'waiting' | 'responded' | 'done' = 'placing'
  #admission: Admission | undefined
  #result: AttemptResult | undefined
  #timer: Timer | undefined
  #launchedAt = 0
  #activeAt = 0

  constructor(call: CallSetup, listener: AttemptListener, number: number, hedge: boolean) {
    this.#call = call
    this.#listener = listener
    this.#placement = new Placement(call, this, hedge ? 'refuse' : 'queue')
    this.number = number
    this.hedge = hedge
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

  get event(): AttemptStart {
    return { request: this.#call.request, attempt: this.number, hedge: this.hedge }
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
    const { service, request, policy, clock, reporter } = this.#call
    this.member = member
    this.#phase = 'waiting'
    this.#launchedAt = this.#activeAt = clock.now()
    this.#admission = service.roster.breakersOf(member)?.begin(request)
    service.bulkhead.enter(member)
    member.load.asked(this.#launchedAt)
    this.upstream = transport.open(this)
    if (policy.timeout.attempt) this.#expireAfter(policy.timeout.attempt, policy.timeout.attempt)
    reporter?.report('onChosen', { ...this.event, instance: member.instance })
    if (this.waiting) this.upstream.start()
  }

  progress(): void {
    this.#activeAt = this.#call.clock.now()
  }

  respond(statusCode?: number, retryAfter?: number): void {
    if (this.#phase !== 'waiting') return
    this.#phase = 'responded'
    this.statusCode = statusCode
    const now = this.#call.clock.now()
    this.#judge(this.#isFailure(statusCode ?? 0, now - this.#activeAt) ? 'failure' : 'success', now)
    this.#listener.onResponse(this, retryAfter, now)
  }

  finish(): void {
    if (this.#phase !== 'responded') return
    this.#complete('success', undefined)
    this.#listener.onResponseEnd(this, undefined)
  }

  fail(error: unknown, blame: Blame): void {
    if (this.done) return
    const responded = this.#phase === 'responded'
    const result = blame !== 'instance' ? 'neutral' : this.upstream.sent ? 'failure' : 'unreachable'
    // A body that breaks is a failure on top of the success that its headers were.
    if (!responded || (result === 'failure' && this.#result === 'success')) this.#judge(result, this.#call.clock.now())
    this.#complete('failed', error)
    if (responded) this.#listener.onResponseEnd(this, { error })
    else this.#listener.onFailure(this, error, blame)
  }

  cancel(reason: unknown, why: Cancellation): void {
    const phase = this.#phase
    this.#placement.cancel()
    if (phase === 'waiting')
      this.#judge(
        why === 'overdue' && this.upstream.silence === 'instance' ? 'failure' : 'neutral',
        this.#call.clock.now(),
      )
    if (phase === 'responded') this.#complete('success', undefined)
    else if (phase === 'waiting' && why !== 'unwanted') this.#complete('failed', reason)
    else if (phase !== 'done') this.#complete('discarded', reason)
    this.upstream?.cancel(reason)
  }

  #expireAfter(delay: number, limit: number): void {
    const { clock, service } = this.#call
    const armedAt = this.#activeAt
    this.#timer = clock.after(delay, () => {
      if (this.#activeAt > armedAt) return this.#expireAfter(Math.max(0, this.#activeAt + limit - clock.now()), limit)
      const blame = this.upstream.silence
      const { instance } = this.member
      const error =
        blame === 'instance'
          ? timeoutError(service.serviceId, 'attempt', limit, instance)
          : unsentError(service.serviceId, blame, limit)
      this.upstream.cancel(error)
      this.fail(error, blame)
    })
  }

  #isFailure(statusCode: number, latency: number): boolean {
    const { statuses, slowCall } = this.#call.plan.breaker ?? {}
    return (statuses ? statuses.includes(statusCode) : statusCode >= 500) || (!!slowCall && latency > slowCall)
  }

  #judge(result: AttemptResult, now: number): void {
    this.#timer?.cancel()
    const { load } = this.member
    if (this.#result === undefined) load.waitEnded(now)
    this.#result = result
    const latency = now - this.#activeAt
    if (result === 'success') load.succeeded(latency, now)
    else if (result === 'neutral') load.abandoned(latency, now)
    else load.failed(latency, now)
    this.#admission?.breakers.end(this.#admission, this.#call.request, result)
  }

  #complete(status: AttemptComplete['status'], error: unknown): void {
    const { service, reporter, clock } = this.#call
    const member = this.#phase === 'placing' ? undefined : this.member
    this.#phase = 'done'
    if (member) service.bulkhead.leave(member)
    member?.closeIfDrained()
    if (!reporter) return
    const duration = member ? clock.now() - this.#launchedAt : 0
    const event = { ...this.event, status, instance: member?.instance, statusCode: this.statusCode, error, duration }
    this.#call.runInAsyncScope(() => reporter.report('onComplete', event))
  }
}
