import { onAbort } from '../support/abort.js'
import type { Clock, Timer } from '../support/time/clock.js'
import { formatDuration } from '../support/time/duration.js'

/** Timers are not exact, so a service that gives up at the same deadline may be heard just before it. */
const DEADLINE_MARGIN = 5

/** The time by which the work for a request must be done. */
export class TimeLimit {
  /** On the balancer's clock. */
  readonly at: number
  /** Whether it holds just now. One that is about the wait for a response's head does not while its body streams. */
  readonly holds: () => boolean
  readonly #clock: Clock
  readonly #duration: number
  readonly #source: string
  #controller: AbortController | undefined
  #timer: Timer | undefined

  /** `source` says who set it. */
  constructor(clock: Clock, duration: number, source: string, holds = () => true) {
    this.at = clock.now() + duration
    this.holds = holds
    this.#clock = clock
    this.#duration = Math.max(0, duration)
    this.#source = source
  }

  /** Such as "the deadline of 2s that withContext() set". */
  get description(): string {
    return `the deadline of ${formatDuration(Math.round(this.#duration))} that ${this.#source} set`
  }

  get signal(): AbortSignal {
    if (this.#controller) return this.#controller.signal
    const controller = new AbortController()
    const expire = () =>
      this.holds() && controller.abort(new DOMException(`Passed ${this.description}.`, 'TimeoutError'))
    const left = this.at - this.#clock.now()
    this.#controller = controller
    if (left > 0) this.#timer = this.#clock.background(left, expire)
    else expire()
    return controller.signal
  }

  /** Its request is over, and nobody needs to be told any more. */
  release(): void {
    this.#timer?.cancel()
  }
}

export interface LifetimeParts {
  /** Aborts when whoever waits for the work has left. */
  readonly signal?: AbortSignal | undefined
  readonly limit?: TimeLimit | undefined
  readonly isRetry?: boolean | undefined
}

/** For how long the work for one request is wanted. It never outlasts the lifetime in which it began. */
export class Lifetime {
  /** Whether a caller further up is already repeating the request, so that retries here would multiply. */
  readonly isRetry: boolean
  readonly #signals: readonly AbortSignal[]
  /** The earliest first. */
  readonly #limits: readonly TimeLimit[]
  #signal: AbortSignal | undefined

  constructor({ signal, limit, isRetry = false }: LifetimeParts, outer?: Lifetime) {
    const [signals, limits] = outer ? [outer.#signals, outer.#limits] : [[], []]
    this.isRetry = isRetry || outer?.isRetry === true
    this.#signals = signal && !signals.includes(signal) ? [...signals, signal] : signals
    this.#limits = limit ? [...limits, limit].sort((a, b) => a.at - b.at) : limits
  }

  get limit(): TimeLimit | undefined {
    return this.#limits.find(({ holds }) => holds())
  }

  /** The signal that says that its caller has left, once one does. */
  get left(): AbortSignal | undefined {
    return this.#signals.find(({ aborted }) => aborted)
  }

  /** Aborts when its caller leaves, or its time is up. */
  get signal(): AbortSignal {
    this.#signal ??= AbortSignal.any([...this.#signals, ...this.#limits.map(({ signal }) => signal)])
    return this.#signal
  }

  timeLeft(now: number): number {
    return (this.limit?.at ?? Number.POSITIVE_INFINITY) - now
  }

  /** Whether a failure now is the deadline's doing, and so says nothing of a service. */
  isOutOfTime(now: number): boolean {
    return this.timeLeft(now) <= DEADLINE_MARGIN
  }

  /** Listens until the returned function is called. */
  onLeave(listener: (reason: unknown) => void): () => void {
    const stops = this.#signals.map((signal) => onAbort(signal, () => listener(signal.reason)))
    return () => {
      for (const stop of stops) stop()
    }
  }
}
