import { MAX_DELAY } from '../../core/clock.js'
import type { Environment } from '../../core/environment.js'
import type { Observable } from '../../core/rx.js'
import { poll } from '../../discovery/polling.js'

/** Polls with no limit on a round: each of its requests has a deadline, and it may have to try several servers. */
export function pollEvery<T>(
  interval: number,
  environment: Environment,
  ask: (signal: AbortSignal) => Promise<T>,
): Observable<T> {
  return poll(ask, { interval, timeout: MAX_DELAY }, environment)
}
