import type * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import type { BreakerState } from '../../core/events.js'
import {
  flag,
  httpStatus,
  list,
  numberBetween,
  orOff,
  positiveDuration,
  section,
  wholeNumber,
} from '../../support/schema.js'
import { jittered } from '../../support/time/backoff.js'
import type { Timer } from '../../support/time/clock.js'

export const circuitBreakerSchema = section({
  /** Opens after this many failures in a row. Default 5. */
  consecutiveFailures: orOff(wholeNumber(1)),
  /** Opens when this share of the window has failed. Default 0.5. */
  failureRate: orOff(numberBetween(0.01, 1)),
  /** How many of the latest calls the rate looks at. Default 40. */
  window: wholeNumber(1, 10_000),
  /** The rate waits for this many calls. Default 20. */
  minimumCalls: wholeNumber(1, 10_000),
  /** A response that takes longer counts as a failure. Default: off. */
  slowCall: orOff(positiveDuration),
  /** An instance that owes overdue answers, and gives none for this long, is ejected. Default 500ms. */
  silence: orOff(positiveDuration),
  /** An instance that keeps taking this many times as long as its peers gets only trials. It loses share from half of that. Default 5. */
  slowFactor: orOff(numberBetween(2, 1000)),
  /** The statuses that count as failures. Default: 500 and above. */
  statuses: list(httpStatus),
  /** How long it stays open the first time; each repeat doubles it. Default 5s. */
  ejectionTime: positiveDuration,
  /** Default 1m. */
  maxEjectionTime: positiveDuration,
  /** How many trials may be in flight when half-open, and must succeed to close it. Default 1. */
  trials: wholeNumber(1, 1000),
  /** Fail with `CIRCUIT_OPEN` when every breaker is open, instead of sending anyway. Default false. */
  failFast: flag,
})

type Given = v.InferOutput<typeof circuitBreakerSchema>
export type BreakerSettings = Required<Omit<Given, 'statuses'>> & Pick<Given, 'statuses'>

export const BREAKER_DEFAULTS: BreakerSettings = {
  consecutiveFailures: 5,
  failureRate: 0.5,
  window: 40,
  minimumCalls: 20,
  slowCall: false,
  silence: 500,
  slowFactor: 5,
  ejectionTime: 5000,
  maxEjectionTime: 60_000,
  trials: 1,
  failFast: false,
}

/** A trial whose response streams for this long has passed. An endless one would otherwise keep its breaker open. */
export const TRIAL_STREAM_TIME = 5000

/** `neutral` says nothing about the instance, as when the caller aborts. */
export type Verdict = 'success' | 'failure' | 'neutral'

type Phase =
  | { readonly state: 'closed'; readonly since: number; calls: number; streak: number; readonly failedCalls: number[] }
  | { readonly state: 'open'; readonly timer: Timer }
  | { readonly state: 'half-open'; trials: number; successes: number }

/** Ties a result to the phase in which its call began. A result from an earlier phase is ignored. */
export type Ticket = number

export const FIRST_TICKET: Ticket = 0

export class CircuitBreaker {
  readonly #settings: BreakerSettings
  readonly #environment: Environment
  readonly #onChange: (entered: BreakerState | undefined) => void
  #phase: Phase = closed(0)
  #ticket = FIRST_TICKET
  #ejections = 0

  /** `settings` is read on every use, so changing it in place takes effect. `onChange` runs when `admits` may differ. */
  constructor(
    settings: BreakerSettings,
    environment: Environment,
    onChange: (entered: BreakerState | undefined) => void,
  ) {
    this.#settings = settings
    this.#environment = environment
    this.#onChange = onChange
  }

  get state(): BreakerState {
    return this.#phase.state
  }

  get admits(): boolean {
    const phase = this.#phase
    return phase.state === 'closed' || (phase.state === 'half-open' && phase.trials < this.#settings.trials)
  }

  /** Whether its latest result was a failure. */
  get failing(): boolean {
    return this.#phase.state !== 'closed' || this.#phase.streak > 0
  }

  /** Whether it remembers nothing that a new breaker would not. */
  get spotless(): boolean {
    const phase = this.#phase
    if (phase.state !== 'closed') return false
    const lastFailure = phase.failedCalls.at(-1) ?? Number.NEGATIVE_INFINITY
    return lastFailure <= phase.calls - this.#settings.window && (this.#ejections === 0 || this.#forgiven(phase.since))
  }

  begin(): Ticket {
    if (this.#phase.state === 'half-open') {
      this.#phase.trials += 1
      this.#onChange(undefined)
    }
    return this.#ticket
  }

  end(ticket: Ticket, verdict: Verdict): void {
    if (ticket !== this.#ticket) return
    const phase = this.#phase
    if (phase.state === 'closed') {
      if (verdict === 'neutral') return
      phase.calls += 1
      phase.streak = verdict === 'failure' ? phase.streak + 1 : 0
      if (verdict === 'failure' && this.#trips(phase)) this.#open()
    } else if (phase.state === 'open') {
      // It was sent anyway, as nothing else was left. Its success is as good as a trial's.
      if (verdict === 'success') this.#halfOpen(1)
    } else if (verdict === 'failure') {
      this.#open()
    } else {
      phase.trials -= 1
      if (verdict === 'success') phase.successes += 1
      if (phase.successes >= this.#settings.trials) this.#close()
      else this.#onChange(undefined)
    }
  }

  /** Opens it on evidence that it does not count itself. */
  trip(): void {
    if (this.#phase.state !== 'open') this.#open()
  }

  hastenTrial(): void {
    if (this.#phase.state === 'open') this.#halfOpen(0)
  }

  /** Closes it, and forgets its latest opening. */
  pardon(): void {
    this.#ejections -= 1
    this.#close()
  }

  dispose(): void {
    if (this.#phase.state === 'open') this.#phase.timer.cancel()
    this.#ticket += 1
  }

  #trips(phase: Phase & { state: 'closed' }): boolean {
    const { consecutiveFailures, failureRate, window, minimumCalls } = this.#settings
    const { calls, streak, failedCalls } = phase
    failedCalls.push(calls)
    while ((failedCalls[0] as number) <= calls - window) failedCalls.shift()
    if (consecutiveFailures !== false && streak >= consecutiveFailures) return true
    return failureRate !== false && calls >= minimumCalls && failedCalls.length >= failureRate * Math.min(calls, window)
  }

  #forgiven(closedSince: number): boolean {
    return this.#environment.clock.now() - closedSince >= this.#settings.maxEjectionTime
  }

  #open(): void {
    const { ejectionTime, maxEjectionTime } = this.#settings
    const { clock, random } = this.#environment
    if (this.#phase.state === 'closed' && this.#forgiven(this.#phase.since)) this.#ejections = 0
    const time = Math.min(ejectionTime * 2 ** this.#ejections, Math.max(maxEjectionTime, ejectionTime))
    this.#ejections += 1
    this.#enter({ state: 'open', timer: clock.background(jittered(time, 0.1, random), () => this.#halfOpen(0)) })
  }

  #halfOpen(successes: number): void {
    if (successes >= this.#settings.trials) this.#close()
    else this.#enter({ state: 'half-open', trials: 0, successes })
  }

  #close(): void {
    this.#enter(closed(this.#environment.clock.now()))
  }

  #enter(phase: Phase): void {
    this.dispose()
    this.#phase = phase
    this.#onChange(phase.state)
  }
}

function closed(since: number): Phase {
  return { state: 'closed', since, calls: 0, streak: 0, failedCalls: [] }
}
