import { AsyncResource } from 'node:async_hooks'
import { backoffDelay } from '../core/backoff.js'
import type { Clock, Timer } from '../core/clock.js'
import { type InstanceList, instanceKey } from '../core/instance.js'
import type { PickRequest, RequestFacts, Scope } from '../core/request.js'
import type { Member } from '../resilience/roster.js'
import { Attempt, type Blame } from './attempt.js'
import type { CallPolicy } from './call-policy.js'
import { runFallback } from './fallback.js'
import type { LiveCall } from './live-calls.js'
import type { CallOptions } from './options.js'
import { type Placed, Placement } from './placement.js'
import type { Plan } from './plan.js'
import { timeoutError } from './refusals.js'
import { type Observer, Reporter } from './reporter.js'
import type { ServiceContext } from './service-context.js'
import type { Transport } from './transport.js'

type Outcome = { response: Attempt } | { error: unknown }

const TOO_MANY_REQUESTS = 429
const SUPERSEDED = new Error('Another attempt of the same call took over.')
const OUTGROWN = new Error('The request body is too large to be sent again.')

/**
 * The attempt loop, for every face. It runs on callbacks, so a call that succeeds at once costs no promise. Retries
 * start from sockets and timers that other calls made, so users' code is always run in this call's async context.
 */
export class Call extends AsyncResource implements Placed {
  readonly service: ServiceContext
  readonly plan: Plan
  readonly policy: CallPolicy
  readonly request: PickRequest
  readonly clock: Clock
  readonly observers: readonly Observer[]
  readonly reporter: Reporter | undefined
  transport!: Transport

  /** `trying` until the caller's answer is decided, then `answering` until all of it has been handed over. */
  #phase: 'trying' | 'falling-back' | 'answering' | 'over' = 'trying'
  #entry!: LiveCall
  #attempts = 0
  #startedAt = 0
  /** Whether some attempt may have reached an instance. */
  #arrived = false
  /** The attempt that is looking for an instance. */
  #placing: { attempt: Attempt; placement: Placement } | undefined
  /** The attempts that wait for an answer: one, or two when hedged. */
  #waiting: Attempt[] = []
  /** The latest thing that came of an attempt. A response that is worth a retry is held here in case none is better. */
  #outcome: Outcome | undefined
  #deadline: Timer | undefined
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

  start(transport: Transport): void {
    const { timeout, retry, hedge } = this.policy
    const { total } = timeout
    this.transport = transport
    this.#startedAt = this.clock.now()
    this.#entry = this.service.calls.add(this)
    if (retry.budget) this.service.retryBudget.deposit(retry.budget, this.#startedAt)
    if (hedge) this.service.hedgeBudget.deposit(hedge.budget, this.#startedAt)
    if (total) this.#deadline = this.clock.after(total, () => this.#expire(total))
    this.reporter?.report('onCallStart', { request: this.request })
    this.#attempt(false)
  }

  /** Ends any wait at once, and sends nothing more. */
  abort(reason: unknown): void {
    if (this.#phase === 'over') return
    const delivered = this.#phase === 'answering' ? this.#response : undefined
    this.#phase = 'over'
    this.#stopTrying(reason, 'aborted')
    this.#response?.cancel(reason, 'aborted')
    this.#end(delivered?.statusCode, delivered ? undefined : reason)
    if (!delivered) this.transport.reject(reason)
  }

  onPlaced(member: Member): void {
    const attempt = this.#placing?.attempt
    if (!attempt) return
    // An upload that went on during the wait may have outgrown what is kept of it.
    if (this.#arrived && !this.transport.canResend) return this.onRefused(OUTGROWN)
    this.#placing = undefined
    // A held response that is still arriving may occupy the only connection that the instance is allowed.
    if (this.#response?.member === member && !this.#response.done) this.#record(undefined)
    this.#waiting.push(attempt)
    if (this.policy.hedge && !attempt.hedge) this.#scheduleHedge()
    if (attempt.hedge) this.#markTried(member)
    this.runInAsyncScope(attempt.launch, attempt, member)
  }

  onRefused(error: unknown): void {
    this.#placing?.attempt.cancel(error, 'unwanted')
    this.#placing = undefined
    if (this.#phase !== 'trying' || this.#waiting.length > 0) return
    this.#outcome ??= { error }
    this.#conclude()
  }

  onResponse(attempt: Attempt, retryAfter: number | undefined, now: number): void {
    if (this.#phase !== 'trying') return
    this.#stopWaitingFor(attempt)
    this.#record({ response: attempt })
    if (this.policy.retry.statuses.includes(attempt.statusCode ?? 0)) return this.#retryOrConclude(attempt, retryAfter)
    // A quick error must not beat a twin that may yet succeed.
    if (this.#waiting.length > 0 && (attempt.statusCode ?? 0) >= 500) return
    if (this.policy.hedge) this.service.latencies.record(now - this.#startedAt)
    this.#conclude()
  }

  onFailure(attempt: Attempt, error: unknown, blame: Blame): void {
    if (this.#phase !== 'trying') return
    if (blame === 'caller') return this.abort(error)
    this.#stopWaitingFor(attempt)
    // An instance that was never reached has not overruled what an earlier one said.
    if (attempt.exchange.sent || !this.#response) this.#record({ error })
    this.#retryOrConclude(attempt, undefined)
  }

  onFinished(attempt: Attempt): void {
    if (this.#phase === 'answering' && attempt === this.#response) this.#end(attempt.statusCode, undefined)
  }

  onBodyFailure(attempt: Attempt, error: unknown): void {
    if (attempt !== this.#response) return
    if (this.#phase === 'answering') this.#end(attempt.statusCode, error)
    else if (this.#phase === 'trying') this.#outcome = { error }
  }

  #attempt(hedge: boolean): void {
    if (this.#phase !== 'trying') return
    this.#freeHeldSlot()
    const attempt = new Attempt(this, ++this.#attempts, hedge)
    const placement = new Placement(this, hedge ? 'refuse' : 'queue')
    this.#placing = { attempt, placement }
    this.reporter?.report('onStart', attempt.event)
    if (!attempt.done) placement.run(this.policy.timeout.discovery)
  }

  /** A held response that is still arriving has a place in the bulkhead, which the next attempt may need. */
  #freeHeldSlot(): void {
    const { bulkhead } = this.service
    const held = this.#response
    if (held && !held.done && (bulkhead.serviceIsFull || bulkhead.isFull(held.member))) this.#record(undefined)
  }

  #retryOrConclude(last: Attempt, retryAfter: number | undefined): void {
    // A hedged twin may yet do better.
    if (this.#phase !== 'trying' || this.#waiting.length > 0) return
    this.#stopPlacing(SUPERSEDED)
    this.#markTried(last.member)
    this.request.unreachable = !last.exchange.sent
    const delay = this.runInAsyncScope(this.#retryDelay, this, last, retryAfter)
    if (delay === undefined) return this.#conclude()
    const retry = () => this.runInAsyncScope(this.#attempt, this, false)
    if (delay === 0 && !last.exchange.sent) retry()
    else this.#next = this.clock.after(delay, retry)
  }

  /** How long to wait before another attempt; `undefined` if there must be none. */
  #retryDelay(last: Attempt, retryAfter: number | undefined): number | undefined {
    const { retry, timeout } = this.policy
    const { sent } = last.exchange
    if (this.#attempts >= retry.maxAttempts) return undefined
    if (sent && !(this.repeatable && this.transport.canResend)) return undefined
    const elsewhere = this.#someUntried(this.plan.candidates(this.request))
    if (!sent && elsewhere) return 0

    // Retry-After speaks for the instance that sent it, except on a 429, which is about the caller.
    const asked = elsewhere && last.statusCode !== TOO_MANY_REQUESTS ? 0 : (retryAfter ?? 0)
    const delay = Math.max(asked, backoffDelay(retry.backoff, this.#attempts, this.service.environment.random))
    if (asked > retry.maxRetryAfter) return undefined
    if (timeout.total && this.clock.now() + delay >= this.#startedAt + timeout.total) return undefined
    return sent && retry.budget && !this.service.retryBudget.withdraw(retry.budget) ? undefined : delay
  }

  #scheduleHedge(): void {
    const { hedge, retry } = this.policy
    // Asking for hedges allows one, even with retries off.
    const allowed = this.repeatable && this.#attempts < Math.max(retry.maxAttempts, 2)
    const delay = hedge && allowed ? this.service.latencies.hedgeDelay(hedge) : undefined
    if (!hedge || delay === undefined) return
    this.#next = this.clock.after(delay, () =>
      this.runInAsyncScope(() => {
        this.#markTried((this.#waiting[0] as Attempt).member)
        this.request.unreachable = false
        const possible = this.transport.canHedge && this.#someUntried(this.plan.candidates(this.request))
        if (possible && this.service.hedgeBudget.withdraw(hedge.budget)) this.#attempt(true)
      }),
    )
  }

  #expire(total: number): void {
    const error = timeoutError(this.service.serviceId, 'total', total)
    // Only a first attempt had all of the time, so only its silence says something about its instance.
    const why = this.#attempts === 1 ? 'overdue' : 'aborted'
    if (this.#waiting.length > 0 || !this.#response) this.#record({ error })
    this.#stopTrying(error, why)
    this.#conclude()
  }

  /** Gives the caller the latest outcome. */
  #conclude(): void {
    if (this.#phase !== 'trying') return
    const outcome = this.#outcome as Outcome
    if ('error' in outcome) return this.#fallBack(outcome.error)
    const { response } = outcome
    this.#phase = 'answering'
    this.#stopTrying(SUPERSEDED, 'unwanted')
    response.exchange.deliver()
    if (response.done && this.#phase === 'answering') this.#end(response.statusCode, undefined)
  }

  #fallBack(error: unknown): void {
    this.#phase = 'falling-back'
    this.#stopTrying(error, 'unwanted')
    const standIn = runFallback(this, error)
    if (!standIn) return this.abort(error)
    const goesOn = () => this.#phase === 'falling-back'
    standIn
      .then(async (value) => {
        if (value === undefined || !goesOn()) return this.abort(error)
        const finish = await this.transport.substitute(value)
        if (!goesOn()) return
        this.#end(undefined, error)
        finish()
      })
      .catch((failure) => this.abort(failure))
  }

  #record(outcome: Outcome | undefined): void {
    const held = this.#response
    this.#outcome = outcome
    held?.cancel(SUPERSEDED, 'unwanted')
  }

  #markTried({ instance }: Member): void {
    const { tried } = this.request
    if (!tried.includes(instance)) this.request.tried = Object.freeze([...tried, instance])
  }

  #someUntried(candidates: InstanceList): boolean {
    const tried = this.request.tried.map(instanceKey)
    return candidates.some((instance) => !tried.includes(instanceKey(instance)))
  }

  #stopWaitingFor(attempt: Attempt): void {
    this.#next?.cancel()
    this.#arrived ||= attempt.exchange.sent
    if (this.#waiting.length === 1) this.#waiting.pop()
    else this.#waiting = this.#waiting.filter((other) => other !== attempt)
  }

  #stopPlacing(reason: unknown): void {
    const placing = this.#placing
    this.#placing = undefined
    placing?.placement.cancel()
    placing?.attempt.cancel(reason, 'unwanted')
  }

  #stopTrying(reason: unknown, why: 'aborted' | 'overdue' | 'unwanted'): void {
    this.#deadline?.cancel()
    this.#next?.cancel()
    this.#stopPlacing(reason)
    for (let attempt = this.#waiting.pop(); attempt; attempt = this.#waiting.pop()) attempt.cancel(reason, why)
  }

  #end(statusCode: number | undefined, error: unknown): void {
    this.#phase = 'over'
    this.service.calls.remove(this.#entry)
    this.transport.dispose()
    const { reporter, request } = this
    if (reporter) this.runInAsyncScope(() => reporter.report('onCallEnd', { request, statusCode, error }))
  }
}
