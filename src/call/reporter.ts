import { channel } from 'node:diagnostics_channel'
import type { AttemptChosen, AttemptComplete, AttemptStart, LifecycleHooks, RequestTransformer } from '../core/hooks.js'
import { guarded, type Log } from '../core/logger.js'
import type { LoadBalancerRequest } from '../core/request.js'

export interface CallStart {
  readonly request: LoadBalancerRequest
}

export interface CallEnd extends CallStart {
  /** Of the response that the caller got. */
  readonly statusCode: number | undefined
  /** What ended the call, even if a fallback then stood in. */
  readonly error: unknown
}

/** Sees the calls of every service. Metrics and tracing are built on this. */
export interface Observer extends LifecycleHooks {
  onCallStart?(event: CallStart): void
  /** Comes after the completion of every attempt of the call. */
  onCallEnd?(event: CallEnd): void
  /** It must be synchronous. */
  readonly transform?: RequestTransformer
  /** Runs `send`, which hands an attempt to undici, so that no other tracer makes a second span of it. */
  readonly untraced?: ((send: () => void) => void) | undefined
}

interface Reports {
  onCallStart: CallStart
  onStart: AttemptStart
  onChosen: AttemptChosen
  onComplete: AttemptComplete
  onCallEnd: CallEnd
}

const CHANNELS = {
  onCallStart: channel('evenkeel:call:start'),
  onStart: channel('evenkeel:attempt:start'),
  onChosen: channel('evenkeel:attempt:chosen'),
  onComplete: channel('evenkeel:attempt:complete'),
  onCallEnd: channel('evenkeel:call:end'),
}
const ALL_CHANNELS = Object.values(CHANNELS)

/** Tells one call's story to whoever listened when it began, so that nobody sees an end without its start. */
export class Reporter {
  readonly #observers: readonly Observer[]
  readonly #log: Log

  private constructor(observers: readonly Observer[], log: Log) {
    this.#observers = observers
    this.#log = log
  }

  /** `undefined` when nobody listens, so that no event is built. */
  static for(
    observers: readonly Observer[],
    hooks: readonly LifecycleHooks[] | undefined,
    log: Log,
  ): Reporter | undefined {
    if (hooks) return new Reporter([...observers, ...hooks], log)
    return observers.length > 0 || ALL_CHANNELS.some((each) => each.hasSubscribers)
      ? new Reporter(observers, log)
      : undefined
  }

  report<Name extends keyof Reports>(name: Name, event: Reports[Name]): void {
    for (const observer of this.#observers) {
      const hook = observer[name] as ((event: Reports[Name]) => void) | undefined
      if (hook) guarded(this.#log, `the ${name} hook`, () => hook.call(observer, event))
    }
    CHANNELS[name].publish(event)
  }
}
