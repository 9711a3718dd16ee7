import type { Timer } from '../core/clock.js'
import type { AttemptComplete, AttemptStart } from '../core/hooks.js'
import type { Admission, Result } from '../resilience/instance-breakers.js'
import type { Member } from '../resilience/roster.js'
import type { Call } from './call.js'
import { timeoutError, unsentError } from './refusals.js'
import type { Exchange } from './transport.js'

/**
 * Whose fault a failure is. Only the instance's is held against it. The caller's is never retried; `local` is a wait
 * inside this process, such as for a free connection.
 */
export type Blame = 'instance' | 'caller' | 'local'

/** One try on one instance. However it ends, it is counted, judged and reported exactly once. */
export class Attempt {
  readonly call: Call
  readonly number: number
  readonly hedge: boolean
  /** Both are set by `launch`, before any exchange can see the attempt. */
  member!: Member
  exchange!: Exchange
  statusCode: number | undefined

  #phase: 'placing' | 'waiting' | 'responded' | 'done' = 'placing'
  #admission: Admission | undefined
  #result: Result | undefined
  #timer: Timer | undefined
  #launchedAt = 0
  #activeAt = 0

  constructor(call: Call, number: number, hedge: boolean) {
    this.call = call
    this.number = number
    this.hedge = hedge
  }

  get done(): boolean {
    return this.#phase === 'done'
  }

  get event(): AttemptStart {
    return { request: this.call.request, attempt: this.number, hedge: this.hedge }
  }

  launch(member: Member): void {
    const { service, request, policy, transport } = this.call
    this.member = member
    this.#phase = 'waiting'
    this.#launchedAt = this.#activeAt = this.call.clock.now()
    this.#admission = service.roster.breakersOf(member)?.begin(request)
    service.bulkhead.enter(member)
    member.load.asked(this.#launchedAt)
    this.exchange = transport.open(this)
    if (policy.timeout.attempt) this.#expireAfter(policy.timeout.attempt, policy.timeout.attempt)
    this.call.reporter?.report('onChosen', { ...this.event, instance: member.instance })
    // A hook may have aborted the call.
    if (this.#phase === 'waiting') this.exchange.start()
  }

  /** From the exchange: part of the request body went out. A long upload is not a slow answer. */
  progress(): void {
    this.#activeAt = this.call.clock.now()
  }

  /** From the exchange: the answer has begun. */
  respond(statusCode?: number, retryAfter?: number): void {
    if (this.#phase !== 'waiting') return
    this.#phase = 'responded'
    this.statusCode = statusCode
    const now = this.call.clock.now()
    this.#judge(this.#isFailure(statusCode ?? 0, now - this.#activeAt) ? 'failure' : 'success', now)
    this.call.onResponse(this, retryAfter, now)
  }

  /** From the exchange: the answer is complete. */
  finish(): void {
    if (this.#phase !== 'responded') return
    this.#complete('success', undefined)
    this.call.onFinished(this)
  }

  /** From the exchange: it broke, before or during the answer. */
  fail(error: unknown, blame: Blame): void {
    if (this.done) return
    const responded = this.#phase === 'responded'
    const result = blame !== 'instance' ? 'neutral' : this.exchange.sent ? 'failure' : 'unreachable'
    // A body that breaks is a failure on top of the success that its headers were.
    if (!responded || (result === 'failure' && this.#result === 'success')) this.#judge(result, this.call.clock.now())
    this.#complete('failed', error)
    if (responded) this.call.onBodyFailure(this, error)
    else this.call.onFailure(this, error, blame)
  }

  /** From the call: it no longer wants this attempt. `overdue` holds the silence against the instance. */
  cancel(reason: unknown, why: 'aborted' | 'overdue' | 'unwanted'): void {
    const phase = this.#phase
    if (phase === 'waiting')
      this.#judge(
        why === 'overdue' && this.exchange.silence === 'instance' ? 'failure' : 'neutral',
        this.call.clock.now(),
      )
    if (phase === 'responded') this.#complete('success', undefined)
    else if (phase === 'waiting' && why !== 'unwanted') this.#complete('failed', reason)
    else if (phase !== 'done') this.#complete('discarded', reason)
    this.exchange?.cancel(reason)
  }

  #expireAfter(delay: number, limit: number): void {
    const { clock, service } = this.call
    const armedAt = this.#activeAt
    this.#timer = clock.after(delay, () => {
      if (this.#activeAt > armedAt) return this.#expireAfter(Math.max(0, this.#activeAt + limit - clock.now()), limit)
      const blame = this.exchange.silence
      const { instance } = this.member
      const error =
        blame === 'instance'
          ? timeoutError(service.serviceId, 'attempt', limit, instance)
          : unsentError(service.serviceId, blame, limit)
      this.exchange.cancel(error)
      this.fail(error, blame)
    })
  }

  #isFailure(statusCode: number, latency: number): boolean {
    const { statuses, slowCall } = this.call.plan.breaker ?? {}
    return (statuses ? statuses.includes(statusCode) : statusCode >= 500) || (!!slowCall && latency > slowCall)
  }

  #judge(result: Result, now: number): void {
    this.#timer?.cancel()
    const { load } = this.member
    if (this.#result === undefined) load.waitEnded(now)
    this.#result = result
    const latency = now - this.#activeAt
    if (result === 'success') load.succeeded(latency, now)
    else if (result === 'neutral') load.abandoned(latency, now)
    else load.failed(latency, now)
    this.#admission?.breakers.end(this.#admission, this.call.request, result)
  }

  #complete(status: AttemptComplete['status'], error: unknown): void {
    const { service, reporter, clock } = this.call
    const member = this.#phase === 'placing' ? undefined : this.member
    this.#phase = 'done'
    if (member) service.bulkhead.leave(member)
    member?.closeIfDrained()
    if (!reporter) return
    const duration = member ? clock.now() - this.#launchedAt : 0
    const event = { ...this.event, status, instance: member?.instance, statusCode: this.statusCode, error, duration }
    this.call.runInAsyncScope(() => reporter.report('onComplete', event))
  }
}
