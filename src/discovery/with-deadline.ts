import { setMaxListeners } from 'node:events'
import type { Clock } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { formatDuration } from '../support/time/duration.js'

export class DeadlineError extends Error {
  constructor(timeout: number) {
    super(`no answer within ${formatDuration(timeout)}`)
  }
}

/** A controller whose signal any number of requests may listen to at once. */
export function sharedAbortController(): AbortController {
  const controller = new AbortController()
  setMaxListeners(0, controller.signal)
  return controller
}

/** Runs `work`, and rejects when the time is up or one of `signals` aborts, whether or not `work` heeds its signal. */
export async function withDeadline<T>(
  clock: Clock,
  timeout: number,
  signals: readonly (AbortSignal | undefined)[],
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  for (const signal of signals) signal?.throwIfAborted()
  // AbortSignal.any would do, but on Node 20 it leaks into a signal that lives long.
  const controller = new AbortController()
  const follow = (event: Event) => controller.abort((event.target as AbortSignal).reason)
  for (const signal of signals) signal?.addEventListener('abort', follow)
  const timer = new Deadline(clock, timeout, () => controller.abort(new DeadlineError(timeout)))
  try {
    return await new Promise<T>((resolve, reject) => {
      controller.signal.addEventListener('abort', () => reject(controller.signal.reason))
      work(controller.signal).then(resolve, reject)
    })
  } finally {
    timer.cancel()
    for (const signal of signals) signal?.removeEventListener('abort', follow)
  }
}

/** Waits for `delay`, or rejects as soon as `signal` aborts. */
export function pause(clock: Clock, delay: number, signal?: AbortSignal): Promise<void> {
  return withDeadline(clock, delay, [signal], () => new Promise<never>(() => {})).catch(() => signal?.throwIfAborted())
}
