import type { Environment } from '../core/environment.js'
import { Observable, type Subscription } from '../support/rx.js'
import { type Backoff, backoffDelay } from '../support/time/backoff.js'
import type { Timer } from '../support/time/clock.js'

const BACKOFF: Backoff = { initial: 200, max: 5000 }

/**
 * Keeps a subscription to `open()` alive: each failure goes to `onError`, and is followed by a new subscription after
 * a jittered pause. A source that completes after a value has said all it has to say. Returns the way to stop.
 */
export function keepSubscribed<T>(
  open: () => Observable<T>,
  onValue: (value: T) => void,
  onError: (error: unknown) => void,
  { clock, random }: Environment,
): () => void {
  let failures = 0
  let stopped = false
  let timer: Timer | undefined
  let subscription: Subscription | undefined

  const subscribe = () => {
    const openedAt = clock.now()
    let answered = false
    const fail = (error: unknown) => {
      // A source that answers and then fails at once must not be spun on, so only a lasting watch resets the count.
      failures = answered && clock.now() - openedAt > BACKOFF.max ? 1 : failures + 1
      onError(error)
      if (!stopped) timer = clock.background(backoffDelay(BACKOFF, failures, random), subscribe)
    }
    subscription = new Observable<T>((subscriber) => open().subscribe(subscriber)).subscribe({
      next(value) {
        answered = true
        onValue(value)
      },
      error: fail,
      complete: () => answered || fail(new Error('the watch ended without an answer')),
    })
    if (stopped) subscription.unsubscribe()
  }

  subscribe()
  return () => {
    stopped = true
    timer?.cancel()
    subscription?.unsubscribe()
  }
}
