import { AsyncResource } from 'node:async_hooks'
import type { LiveCall } from '../context/live-calls.js'
import type { Plan } from '../context/plan.js'
import type { ServiceContext } from '../context/service-context.js'
import type { Clock, Timer } from '../core/clock.js'
import { instanceKey } from '../core/instance.js'
import type { PickRequest, RequestFacts, Scope } from '../core/request.js'
import type { CallPolicy } from '../options/call-policy.js'
import type { CallOptions } from '../options/options.js'
import type { HedgePolicy } from '../resilience/hedging.js'
import type { Member } from '../resilience/roster.js'
import { Attempt, type AttemptListener, type Cancellation } from './attempt.js'
import { runFallback } from './fallback.js'
import { afterResponse, afterSetback, mayHedge, type Setback } from './next-step.js'
import { timeoutError } from './refusals.js'
import { type Observer, Reporter } from './reporter.js'
import type { CallSetup } from './setup.js'
import type { Blame, Transport } from './transport.js'

type Outcome = { response: Attempt } | { error: unknown }

const SUPERSEDED = new Error('Another attempt of the same call took over.')
const OUTGROWN = new Error('The request body is too large to be sent again.')

const isWaiting = (attempt: Attempt) => attempt.waiting

/**
 * The attempt loop, for every face. Its methods stand in the order in which a retried call meets them.
 *
 * It runs on callbacks, so a call that succeeds at once costs no promise. Retries start from sockets and timers that
 * other calls made, so users' code is always run in this call's async context.
 */
export class Call extends AsyncResource implements CallSetup, AttemptListener {
  readonly service: ServiceContext
  readonly plan: Plan
  readonly policy: CallPolicy
  readonly request: PickRequest
  readonly clock: Clock
  readonly observers: readonly Observer[]
  readonly reporter: Reporter | undefined
  readonly #attempts: Attempt[] = []

  // Set once, by `start`.
  #transport!: Transport
  #entry!: LiveCall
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
  ) {
    super('evenkeel.call')
    this.service = service
    this.plan = service.plan
    this.policy = this.plan.policyFor(overrides)
    this.request = this.plan.request(facts, scope, this.policy.route, this.policy.hashKey)
    this.clock = service.environment.clock
    this.observers = observers
    this.reporter = Reporter.for(observers, this.plan.settings.hooks, service.environment.log)
  }

  /** Whether the request may be sent again after it may have arrived. */
  get repeatable(): boolean {
    return this.policy.idempotent ?? this.policy.retry.isRepeatable(this.request)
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
    if (total) this.#deadline = this.clock.after(total, () => this.#expire(total))
    this.reporter?.report('onCallStart', { request: this.request })
    this.#attempt(false)
  }

  #attempt(hedge: boolean): void {
    if (this.#phase !== 'trying') return
    const { bulkhead } = this.service
    const held = this.#response
    // A held response that is still arriving has a place in the bulkhead, which this attempt may need.
    if (held && !held.done && (bulkhead.serviceIsFull || bulkhead.isFull(held.member))) this.#record(undefined)
    const attempt = new Attempt(this, this, this.#attempts.length + 1, hedge)
    this.#attempts.push(attempt)
    attempt.place()
  }

  onPlaced(attempt: Attempt, member: Member): void {
    // An upload that went on during the wait may have outgrown what is kept of it.
    const outgrown = !this.#transport.canResend && this.#attempts.some(({ sent }) => sent)
    if (outgrown) return this.onRefused(attempt, OUTGROWN)
    // A held response that is still arriving may occupy the only connection that the instance is allowed.
    if (this.#response?.member === member && !this.#response.done) this.#record(undefined)
    if (attempt.hedge) this.#markTried(member)
    else if (this.policy.hedge) this.#scheduleHedge(attempt, this.policy.hedge)
    this.runInAsyncScope(attempt.launch, attempt, member, this.#transport)
  }

  #scheduleHedge(first: Attempt, hedge: HedgePolicy): void {
    const { latencies, hedgeBudget } = this.service
    const allowed = mayHedge({ attempts: this.#attempts.length, repeatable: this.repeatable }, this.policy.retry)
    const delay = allowed ? latencies.hedgeDelay(hedge) : undefined
    if (delay === undefined) return
    const send = () => {
      this.#markTried(first.member)
      this.request.unreachable = false
      if (this.#transport.canHedge && this.#someUntried() && hedgeBudget.withdraw(hedge.budget)) this.#attempt(true)
    }
    this.#next = this.clock.after(delay, () => this.runInAsyncScope(send))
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
    this.#recover(attempt, undefined)
  }

  onResponse(attempt: Attempt, retryAfter: number | undefined, now: number): void {
    if (this.#phase !== 'trying') return
    this.#next?.cancel()
    this.#record({ response: attempt })
    const twinWaits = this.#attempts.some(isWaiting)
    const step = afterResponse({ statusCode: attempt.statusCode, twinWaits }, this.policy.retry)
    if (step === 'setback') this.#recover(attempt, retryAfter)
    if (step !== 'deliver') return
    if (this.policy.hedge) this.service.latencies.record(now - this.#startedAt)
    this.#conclude()
  }

  #record(outcome: Outcome | undefined): void {
    const held = this.#response
    this.#outcome = outcome
    held?.cancel(SUPERSEDED, 'unwanted')
  }

  // After a setback, the call tries again or gives up.

  #recover(last: Attempt, retryAfter: number | undefined): void {
    // A hedged twin may yet do better.
    if (this.#phase !== 'trying' || this.#attempts.some(isWaiting)) return
    this.#cancelAttempts(SUPERSEDED, 'unwanted')
    this.#markTried(last.member)
    this.request.unreachable = !last.sent
    const { retry } = this.policy
    const { retryBudget, environment } = this.service
    const step = afterSetback(this.runInAsyncScope(this.#setback, this, last, retryAfter), retry, environment.random)
    const again = () => this.runInAsyncScope(this.#attempt, this, false)
    if (step.kind === 'fail-over') again()
    else if (step.kind === 'give-up') this.#conclude()
    else if (step.budgeted && retry.budget && !retryBudget.withdraw(retry.budget)) this.#conclude()
    else this.#next = this.clock.after(step.delay, again)
  }

  #setback({ sent, statusCode }: Attempt, retryAfter: number | undefined): Setback {
    return {
      attempts: this.#attempts.length,
      sent,
      resendable: this.repeatable && this.#transport.canResend,
      elsewhere: this.#someUntried(),
      statusCode,
      retryAfter,
      timeLeft: this.#startedAt + (this.policy.timeout.total || Number.POSITIVE_INFINITY) - this.clock.now(),
    }
  }

  #markTried({ instance }: Member): void {
    const { tried } = this.request
    if (!tried.includes(instance)) this.request.tried = Object.freeze([...tried, instance])
  }

  #someUntried(): boolean {
    const tried = this.request.tried.map(instanceKey)
    return this.plan.candidates(this.request).some((instance) => !tried.includes(instanceKey(instance)))
  }

  #expire(total: number): void {
    const error = timeoutError(this.service.serviceId, 'total', total)
    // Only a first attempt had all of the time, so only its silence says something about its instance.
    const why = this.#attempts.length === 1 ? 'overdue' : 'aborted'
    if (this.#attempts.some(isWaiting) || !this.#response) this.#record({ error })
    this.#stopTrying(error, why)
    this.#conclude()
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
    const standIn = runFallback(this, error, this.#transport.isHttp)
    if (!standIn) return this.abort(error)
    const goesOn = () => this.#phase === 'falling-back'
    standIn
      .then(async (value) => {
        if (value === undefined || !goesOn()) return this.abort(error)
        const finish = await this.#transport.substitute(value)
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
    this.#transport.dispose()
    const { reporter, request } = this
    if (reporter) this.runInAsyncScope(() => reporter.report('onCallEnd', { request, statusCode, error }))
  }
}
