import type { DiscoveryClient, WatchContext } from '../core/discovery.js'
import { createEnvironment, type Environment } from '../core/environment.js'
import type { InstanceInput, ServiceInstance } from '../core/instance.js'
import { parseOptions } from '../core/parse-options.js'
import { Observable } from '../support/rx.js'
import { positiveDuration, section } from '../support/schema.js'
import { jittered } from '../support/time/backoff.js'
import { inBackground, MAX_DELAY, type Timer } from '../support/time/clock.js'
import type { Duration } from '../support/time/duration.js'
import { validInstances } from './valid-instances.js'
import { withDeadline } from './with-deadline.js'

export type Lookup = (
  serviceId: string,
  signal: AbortSignal,
) => Promise<readonly InstanceInput[]> | readonly InstanceInput[]

export interface PollingOptions {
  /** The pause between lookups, moved by up to a tenth at random. Default 10s. */
  readonly interval?: Duration
  /** A lookup that takes longer is aborted and counts as a failure. Default 10s. */
  readonly timeout?: Duration
}

const optionsSchema = section({ interval: positiveDuration, timeout: positiveDuration })

/** Turns any lookup into a `DiscoveryClient`. Return `[]` for "no instances", and throw for "I cannot tell". */
export function pollingDiscovery(lookup: Lookup, options: PollingOptions = {}): DiscoveryClient {
  const { interval = 10_000, timeout = 10_000 } = parseOptions(optionsSchema, options, 'pollingDiscovery options')
  return {
    watch(serviceId, context) {
      const environment = context ?? createEnvironment()
      const check = validInstances(serviceId, environment.log)
      const ask = async (signal: AbortSignal) => check(await lookup(serviceId, signal))
      return poll<readonly ServiceInstance[]>(ask, { interval, timeout }, environment)
    },
  }
}

/** Emits each answer of `ask`, never overlapping two calls, and ends with its first failure. `refreshes` cuts a pause short. */
export function poll<T>(
  ask: (signal: AbortSignal) => Promise<T>,
  { interval, timeout }: { interval: number; timeout: number },
  { clock, random, refreshes }: Environment & Pick<WatchContext, 'refreshes'>,
): Observable<T> {
  return new Observable((subscriber) => {
    let timer: Timer | undefined
    const stopped = new AbortController()

    const round = async () => {
      timer?.cancel()
      timer = undefined
      subscriber.next(await withDeadline(inBackground(clock), timeout, [stopped.signal], ask))
      if (!subscriber.closed) timer = clock.background(jittered(interval, 0.1, random), start)
    }
    const start = () => void round().catch((error) => subscriber.error(error))

    subscriber.add(refreshes?.subscribe(() => timer && start()))
    start()
    return () => {
      timer?.cancel()
      stopped.abort()
    }
  })
}

/** Polls with no limit on a round: each of its requests has a deadline, and it may have to try several servers. */
export function pollEvery<T>(
  interval: number,
  environment: Environment,
  ask: (signal: AbortSignal) => Promise<T>,
): Observable<T> {
  return poll(ask, { interval, timeout: MAX_DELAY }, environment)
}
