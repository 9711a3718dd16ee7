import { AsyncResource } from 'node:async_hooks'
import type { Plan } from '../context/plan.js'
import type { Abortable, ServiceContext } from '../context/service-context.js'
import { type InstanceList, NO_INSTANCES, type ServiceInstance } from '../core/instance.js'
import type { Lifetime } from '../core/lifetime.js'
import type { HedgeWish, PickRequest, RequestFacts, Scope } from '../core/request.js'
import type { CallPolicy } from '../options/call-policy.js'
import type { CallOptions } from '../options/options.js'
import { type HedgePolicy, hedgeDelay } from '../resilience/hedging/policy.js'
import type { Member } from '../resilience/member.js'
import type { HedgeTarget } from '../resilience/wait.js'
import type { ListEntry } from '../support/linked-list.js'
import type { Clock, Timer } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { Attempt, type AttemptListener, type Cancellation } from './attempt.js'
import { fateOf, isTooLate, nextPlaceOf, overdueHedge, tallyOf } from './facts.js'
import { runFallback } from './fallback.js'
import { type LifetimeListener, LifetimeWatch } from './lifetime-watch.js'
import { afterResponse, afterSetback, mayHedge, type Setback } from './next-step.js'
import { callerLeftError, deadlineError, outgrownError, timeoutError, tooLateError } from './refusals.js'
import { type Observer, Reporter } from './reporter.js'
import type { CallSetup } from './setup.js'
import type { Blame, Transport } from './transport.js'

type Outcome = { response: Attempt } | { error: unknown }

const SUPERSEDED = new Error('Another attempt of the same call took over.')

const isWaiting = (attempt: Attempt) => attempt.waiting

/**
 * The attempt loop, for every face. Its methods stand in the order in which a retried call meets them.
 *
 * It runs on callbacks, so a call that succeeds at once costs no promise. Retries start from sockets and timers that
 * other calls made, so users' code is always run in this call's async context.
 */
export class Call extends AsyncResource implements CallSetup, AttemptListener, LifetimeListener {
  readonly service: ServiceContext
  readonly plan: Plan
  readonly policy: CallPolicy
  readonly request: PickRequest
  readonly clock: Clock
  readonly observers: readonly Observer[]
  readonly reporter: Reporter | undefined
  /** Of the request for which it is made. */
  readonly lifetime: Lifetime | undefined
  /** As a tracer of ours last wrote it. */
  traceparent: string | undefined
  readonly #lifetimeWatch: LifetimeWatch | undefined
  readonly #attempts: Attempt[] = []

  // Set once, by `start`.
  #transport!: Transport
  #entry!: ListEntry<Abortable>
  #startedAt = 0
  #deadline: Timer | undefined

  /** `trying` until the caller's answer is decided, then `answering` until all of it has been handed over. */
  #phase: 'trying' | 'falling-back' | 'answering' | 'over' = 'trying'
  /** The latest thing that came of an attempt. A response that is worth a retry is held here in case none is better. */
  #outcome: Outcome | undefined
  /** Starts the next attempt, after a backoff or as a hedge. */
  #next: Timer | undefined

  /** Throws if `overrides` are invalid. */
  constructor(
    service: ServiceContext,
    facts: RequestFacts,
    overrides: CallOptions | undefined,
    scope: Scope | undefined,
    observers: readonly Observer[],
    lifetime: Lifetime | undefined,
  ) {
    super('evenkeel.call')
    this.service = service
    this.plan = service.plan
    this.policy = this.plan.policyFor(overrides)
    this.request = this.plan.request(facts, scope, this.policy.route, this.policy.hashKey)
    this.clock = service.environment.clock
    this.observers = observers
    this.lifetime = lifetime
    this.#lifetimeWatch = lifetime && new LifetimeWatch(lifetime, this.clock, this)
    this.reporter = Reporter.for(observers, this.plan.settings.hooks, service.environment.log)
  }

  /** Whether the request may be sent again after it may have arrived. */
  get repeatable(): boolean {
    return this.policy.idempotent ?? this.policy.retry.isRepeatable(this.request)
  }

  /** The attempts that found an instance, and the instance that answered or else was tried last. */
  get whereabouts(): { readonly attempts: readonly Attempt[]; readonly instance: ServiceInstance | undefined } {
    const attempts = this.#attempts.filter(({ member }) => member)
    return { attempts, instance: (this.#response ?? attempts.at(-1))?.member.instance }
  }

  /** Whether an attempt that begins now repeats a request that may have arrived, here or further up the chain. */
  get isRepeating(): boolean {
    return this.lifetime?.isRetry === true || this.#attempts.slice(0, -1).some(({ sent }) => sent)
  }

  /** Until `timeout.total`, or the deadline of the request for which it is made. */
  get timeLeft(): number {
    const own = this.#startedAt + (this.policy.timeout.total || Number.POSITIVE_INFINITY)
    return Math.min(own, this.lifetime?.limit?.at ?? own) - this.clock.now()
  }

  /** For how long an attempt that begins now is waited for. */
  get patience(): number {
    return Math.min(this.timeLeft, this.policy.timeout.attempt || Number.POSITIVE_INFINITY)
  }

  /** Whether the request for which it is made has no time left, so that a failure now says nothing of an instance. */
  get isOutOfTime(): boolean {
    return this.lifetime?.isOutOfTime(this.clock.now()) === true
  }

  get #response(): Attempt | undefined {
    return this.#outcome && 'response' in this.#outcome ? this.#outcome.response : undefined
  }

  // An attempt goes out.

  start(transport: Transport): void {
    const { timeout, retry, hedge } = this.policy
    const { total } = timeout
    this.#transport = transport
    this.#startedAt = this.clock.now()
    this.#entry = this.service.calls.add(this)
    if (retry.budget) this.service.retryBudget.deposit(retry.budget, this.#startedAt)
    if (hedge) this.service.hedgeBudget.deposit(hedge.budget, this.#startedAt)
    if (total) this.#deadline = new Deadline(this.clock, total, () => this.#expire(total), this.#startedAt)
    this.reporter?.report('onCallStart', { request: this.request })
    if (this.#phase === 'trying') this.#lifetimeWatch?.start()
    this.#attempt()
  }

  /** As a `hedge`, it runs beside the one that waits. */
  #attempt(hedge?: HedgeWish): void {
    if (this.#phase !== 'trying') return
    this.request.hedge = hedge
    const { bulkhead } = this.service
    const held = this.#response
    // A held response that is still arriving has a place in the bulkhead, which this attempt may need.
    if (held && !held.done && (bulkhead.serviceIsFull || bulkhead.isFull(held.member))) this.#record(undefined)
    const attempt = new Attempt(this, this, this.#attempts.length + 1, hedge !== undefined)
    this.#attempts.push(attempt)
    attempt.place()
  }

  onPlaced(attempt: Attempt, member: Member): void {
    // An upload that went on during the wait may have outgrown what is kept of it.
    const outgrown = !this.#transport.canResend && this.#attempts.some(({ sent }) => sent)
    if (outgrown) return this.onRefused(attempt, outgrownError())
    if (isTooLate(this, member)) return this.onRefused(attempt, tooLateError(this.service.serviceId))
    // A held response that is still arriving may occupy the only connection that the instance is allowed.
    if (this.#response?.member === member && !this.#response.done) this.#record(undefined)
    if (attempt.isHedge) this.request.markTried(member.instance, 'pending')
    else if (this.policy.hedge) this.#scheduleHedge(attempt, this.policy.hedge)
    this.runInAsyncScope(attempt.launch, attempt, member, this.#transport)
  }

  // While it waits, a hedge may join it: because the `hedge` option asks for one, or because it is overdue.

  #scheduleHedge(first: Attempt, hedge: HedgePolicy): void {
    const allowed =
      this.repeatable && !this.lifetime?.isRetry && mayHedge('option', tallyOf(this.#attempts), this.policy.retry)
    const delay = allowed ? hedgeDelay(hedge, this.service.roster.latencies.ofCalls) : undefined
    if (delay === undefined) return
    const untried: HedgeWish = { test: (instance) => this.request.fateAt(instance) === undefined, far: false }
    const pay = () => this.service.hedgeBudget.withdraw(hedge.budget)
    this.#next = this.clock.after(delay, () => this.runInAsyncScope(this.#sendHedge, this, first, untried, pay))
  }

  mayHedgeOverdue(attempt: Attempt): boolean {
    const isNewest = this.#attempts.findLast(({ placing, waiting }) => placing || waiting) === attempt
    return (
      isNewest &&
      this.repeatable &&
      this.#transport.canHedge &&
      mayHedge('overdue', tallyOf(this.#attempts), this.policy.retry)
    )
  }

  hedgeOverdue(attempt: Attempt, target: HedgeTarget): boolean {
    const { service } = this
    const { wish, pay } = overdueHedge(this, attempt, target)
    // A silent instance may hold every place in the bulkhead, and then only giving up on it makes room.
    const replaces = service.bulkhead.isAtMaxConcurrent && !attempt.member.isAnsweringWell
    if (service.bulkhead.serviceIsFull && !replaces) return false
    return this.runInAsyncScope(this.#sendHedge, this, attempt, wish, pay, replaces)
  }

  #sendHedge(first: Attempt, wish: HedgeWish, pay: (candidates: InstanceList) => boolean, replaces = false): boolean {
    const { request, plan } = this
    request.markTried(first.member.instance, 'pending')
    request.hedge = wish
    const candidates = this.#transport.canHedge ? plan.candidates(request) : NO_INSTANCES
    if (!candidates.some(wish.test) || !pay(candidates)) return false
    this.#next?.cancel()
    if (replaces) first.cancel(SUPERSEDED, 'unwanted')
    this.#attempt(replaces ? undefined : wish)
    return true
  }

  // Something comes of it.

  onRefused(attempt: Attempt, error: unknown): void {
    attempt.cancel(error, 'unwanted')
    if (this.#phase !== 'trying' || this.#attempts.some(isWaiting)) return
    this.#outcome ??= { error }
    this.#conclude()
  }

  onFailure(attempt: Attempt, error: unknown, blame: Blame): void {
    if (this.#phase !== 'trying') return
    if (blame === 'caller') return this.abort(error)
    this.#next?.cancel()
    // An instance that was never reached has not overruled what an earlier one said.
    if (attempt.sent || !this.#response) this.#record({ error })
    this.request.markTried(attempt.member.instance, fateOf(attempt, error, blame))
    this.#recover(attempt)
  }

  onResponse(attempt: Attempt, now: number): void {
    // A listener to the breakers' events may have ended the call just now.
    if (this.#phase !== 'trying') return attempt.cancel(SUPERSEDED, 'unwanted')
    this.#next?.cancel()
    this.#record({ response: attempt })
    const anotherWaits = this.#attempts.some(isWaiting)
    const step = afterResponse({ statusCode: attempt.statusCode, anotherWaits }, this.policy.retry)
    if (step === 'deliver') {
      if (this.policy.hedge && (attempt.statusCode ?? 0) < 400)
        this.service.roster.latencies.ofCalls.add(now - this.#startedAt, attempt.member.instance)
      return this.#conclude()
    }
    this.request.markTried(attempt.member.instance, 'failed')
    if (step === 'setback') this.#recover(attempt)
  }

  #record(outcome: Outcome | undefined): void {
    const held = this.#response
    this.#outcome = outcome
    held?.cancel(SUPERSEDED, 'unwanted')
  }

  // After a setback, the call tries again or gives up.

  #recover(last: Attempt): void {
    // A hedge may yet do better.
    if (this.#phase !== 'trying' || this.#attempts.some(isWaiting)) return
    this.#cancelAttempts(SUPERSEDED, 'unwanted')
    this.request.hedge = undefined
    if (this.lifetime?.left) return this.#conclude()
    const { retry } = this.policy
    const { retryBudget, environment } = this.service
    const step = afterSetback(this.runInAsyncScope(this.#setback, this, last), retry, environment.random)
    const again = () => this.runInAsyncScope(this.#attempt, this)
    if (step.kind === 'fail-over') again()
    else if (step.kind === 'give-up') this.#conclude()
    else if (step.budgeted && retry.budget && !retryBudget.withdraw(retry.budget)) this.#conclude()
    else this.#next = this.clock.after(step.delay, again)
  }

  #setback({ sent, member }: Attempt): Setback {
    return {
      ...tallyOf(this.#attempts),
      sent,
      resendable: this.repeatable && this.#transport.canResend,
      isRetriedAbove: this.lifetime?.isRetry === true,
      failuresInARow: member.load.failuresInARow,
      nextPlace: nextPlaceOf(this),
      statusCode: this.#response?.statusCode,
      retryAfter: this.#response?.retryAfter,
      timeLeft: this.timeLeft,
    }
  }

  #expire(total: number): void {
    // Only a first attempt had all of the time, so only its silence says something about its instance.
    this.#timeOut(
      timeoutError(this.service.serviceId, 'total', total),
      this.#attempts.length === 1 ? 'overdue' : 'aborted',
    )
  }

  onOutOfTime(): void {
    const limit = this.lifetime?.limit
    if (!limit || this.#phase !== 'trying') return
    const wasCalled = this.#attempts.some(({ sent }) => sent)
    this.#timeOut(deadlineError(this.service.serviceId, limit, wasCalled), 'aborted')
  }

  #timeOut(error: unknown, why: Cancellation): void {
    if (this.#attempts.some(isWaiting) || !this.#response) this.#record({ error })
    this.#stopTrying(error, why)
    this.#conclude()
  }

  /** Whether it is a write that may have reached an instance, and so goes on when its caller leaves. */
  get mustFinish(): boolean {
    return !this.repeatable && this.#attempts.some(({ sent, done }) => sent && !done)
  }

  onCallerLeft(reason: unknown): void {
    if (!this.mustFinish) this.abort(callerLeftError(this.service.serviceId, reason))
  }

  // The caller gets the latest outcome.

  #conclude(): void {
    if (this.#phase !== 'trying') return
    const outcome = this.#outcome as Outcome
    if ('error' in outcome) return this.#fallBack(outcome.error)
    const { response } = outcome
    this.#phase = 'answering'
    this.#stopTrying(SUPERSEDED, 'unwanted')
    response.upstream.deliver()
    if (response.done && this.#phase === 'answering') this.#end(response.statusCode, undefined)
  }

  onResponseEnd(attempt: Attempt, failure: { readonly error: unknown } | undefined): void {
    if (attempt !== this.#response) return
    if (this.#phase === 'answering') this.#end(attempt.statusCode, failure?.error)
    else if (this.#phase === 'trying' && failure) this.#outcome = failure
  }

  #fallBack(error: unknown): void {
    this.#phase = 'falling-back'
    this.#stopTrying(error, 'unwanted')
    const substitute = this.#transport.substitute?.bind(this.#transport)
    const fallback = substitute && runFallback(this, error, this.#transport.isHttp)
    if (!fallback) return this.abort(error)
    const goesOn = () => this.#phase === 'falling-back'
    fallback
      .then(async (value) => {
        if (value === undefined || !goesOn()) return this.abort(error)
        const finish = await substitute(value)
        if (!goesOn()) return
        this.#end(undefined, error)
        finish()
      })
      .catch((failure) => this.abort(failure))
  }

  /** Ends any wait at once, and sends nothing more. */
  abort(reason: unknown): void {
    if (this.#phase === 'over') return
    const delivered = this.#phase === 'answering' ? this.#response : undefined
    this.#phase = 'over'
    this.#stopTrying(reason, 'aborted')
    this.#response?.cancel(reason, 'aborted')
    this.#end(delivered?.statusCode, delivered ? undefined : reason)
    if (!delivered) this.#transport.reject(reason)
  }

  #stopTrying(reason: unknown, why: Cancellation): void {
    this.#deadline?.cancel()
    this.#lifetimeWatch?.stopTiming()
    this.#next?.cancel()
    this.#cancelAttempts(reason, why)
  }

  /** The newest goes first, or it might be placed in the room that an older one leaves. */
  #cancelAttempts(reason: unknown, why: Cancellation): void {
    for (let index = this.#attempts.length - 1; index >= 0; index--) {
      const attempt = this.#attempts[index] as Attempt
      if (attempt.placing || attempt.waiting) attempt.cancel(reason, why)
    }
  }

  #end(statusCode: number | undefined, error: unknown): void {
    this.#phase = 'over'
    this.service.calls.remove(this.#entry)
    this.#lifetimeWatch?.stop()
    this.#transport.dispose()
    const { reporter, request } = this
    if (reporter) this.runInAsyncScope(() => reporter.report('onCallEnd', { request, statusCode, error }))
  }
}
