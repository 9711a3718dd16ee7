import type { InstanceLoad } from '../core/balancer.js'
import type { Clock } from '../support/time/clock.js'
import type { Latencies } from './latencies.js'

const LATENCY_FADE = 10_000
const FAILURE_FADE = 1000
/** Below this a failure is forgotten. A trace of it would lose every tie, and the instance would never be tried. */
const FAILURE_FLOOR = 0.1
/** An estimate of zero would hide the requests in flight that it is multiplied by. */
const MIN_LATENCY = 0.01

/** The weight of the latest attempt in the running share of failures. One failure is enough to count as failing. */
const FAILING = 0.1

/** What a service's meters share. */
export interface ServiceLoad {
  inFlight: number
}

/** Measures one instance. Choosing by these figures is the strategies' job. */
export class LoadMeter implements InstanceLoad {
  inFlight = 0
  attempts = 0
  failures = 0
  failuresInARow = 0
  successes = 0
  successTime = 0
  /** Whether its latest answer was a success. */
  wasServing = false
  /** The running share of attempts that failed or were refused. */
  failureShare = 0

  readonly #clock: Clock
  readonly #service: ServiceLoad
  readonly #latencies: Latencies
  #latency: number | undefined
  #latencyAt = 0
  /** Of the attempts in flight, those whose response has not begun. */
  #unanswered = 0
  #silentSince = 0
  #recentFailures = 0
  #failedAt = 0
  #waitsEnded = 0

  constructor(clock: Clock, service: ServiceLoad, latencies: Latencies) {
    this.#latencies = latencies
    this.#clock = clock
    this.#service = service
  }

  /**
   * Only an idle instance gets the benefit of the doubt, so an unknown or shunned one is tried one request at a time.
   * One that owes answers is at least as slow as its silence, so a hang shows long before any timeout.
   */
  get latency(): number {
    const now = this.#clock.now()
    if (this.#unanswered === 0) return Math.max((this.#latency ?? 0) * this.#latencyKept(now), MIN_LATENCY)
    return Math.max(this.#latency ?? this.#latencies.mean, now - this.#silentSince, MIN_LATENCY)
  }

  /** The estimate as of the last response, without fading. */
  get measuredLatency(): number | undefined {
    return this.#latency
  }

  get recentFailures(): number {
    if (this.#recentFailures === 0) return 0
    const faded = this.#recentFailures * Math.exp((this.#failedAt - this.#clock.now()) / FAILURE_FADE)
    if (faded >= FAILURE_FLOOR) return faded
    this.#recentFailures = 0
    return 0
  }

  get isFailing(): boolean {
    return this.failureShare >= FAILING
  }

  begin(): void {
    this.attempts += 1
    this.inFlight += 1
    this.#service.inFlight += 1
  }

  end(): void {
    this.inFlight -= 1
    this.#service.inFlight -= 1
  }

  /** Returns the attempt's place in the order of asking. */
  asked(now: number): number {
    if (this.#unanswered++ === 0) this.#silentSince = now
    return this.#waitsEnded + this.#unanswered
  }

  /** For an attempt whose wait has just ended: whether one that was asked before it is certainly still waiting. */
  hasOvertaken(place: number): boolean {
    return this.#waitsEnded < place
  }

  /** Comes once for each `asked`, however the wait ended. */
  waitEnded(now: number): void {
    this.#unanswered -= 1
    this.#waitsEnded += 1
    this.#silentSince = now
  }

  /** An answer has begun with a status below 400. Whether it is a success is known only at its end. */
  answered(latency: number, now: number): void {
    this.wasServing = true
    this.failureShare *= 1 - FAILING
    this.#sample(latency, now)
  }

  /** It has failed, or answered 429. */
  declined(): void {
    this.wasServing = false
    this.failureShare += (1 - this.failureShare) * FAILING
  }

  succeeded(latency: number): void {
    this.successes += 1
    this.successTime += latency
    this.failuresInARow = 0
  }

  failed(latency: number, now: number): void {
    this.declined()
    this.failures += 1
    this.failuresInARow += 1
    this.#recentFailures = this.recentFailures + 1
    this.#failedAt = now
    // A quick failure is no sign of a quick instance.
    this.#sample(Math.max(latency, this.#latencies.mean), now)
  }

  /** An abandoned attempt shows only that the instance needs at least this long. */
  abandoned(latency: number, now: number): void {
    if (latency > (this.#latency ?? this.#latencies.mean)) this.#sample(latency, now)
  }

  #sample(latency: number, now: number): void {
    const estimate = this.#latency ?? latency
    this.#latency = latency >= estimate ? latency : latency + (estimate - latency) * this.#latencyKept(now)
    this.#latencyAt = now
  }

  #latencyKept(now: number): number {
    return Math.exp((this.#latencyAt - now) / LATENCY_FADE)
  }
}
