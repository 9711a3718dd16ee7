// What a call does next. These functions only decide: `Call` gathers their facts and acts on their answers.
import { backoffDelay } from '../core/backoff.js'
import type { Random } from '../core/clock.js'
import type { RetryPolicy } from '../resilience/retry.js'

const TOO_MANY_REQUESTS = 429

/** What becomes of a response. Unless it is delivered, it is held in case nothing better comes. */
export function afterResponse(
  { statusCode = 0, twinWaits }: { readonly statusCode: number | undefined; readonly twinWaits: boolean },
  retry: RetryPolicy,
): 'deliver' | 'await-twin' | 'setback' {
  if (retry.statuses.includes(statusCode)) return 'setback'
  // A quick error must not beat a twin that may yet succeed.
  return twinWaits && statusCode >= 500 ? 'await-twin' : 'deliver'
}

/** Where a call stands after an attempt that failed, or that got a status worth a retry. */
export interface Setback {
  /** How many attempts the call has made. */
  readonly attempts: number
  /** Whether the last one may have reached its instance. */
  readonly sent: boolean
  /** Whether the request is safe to repeat, and all of its body is still at hand. */
  readonly resendable: boolean
  /** Whether the next attempt would go to an instance that the call has not tried. */
  readonly elsewhere: boolean
  readonly statusCode: number | undefined
  readonly retryAfter: number | undefined
  /** Until the call's deadline. */
  readonly timeLeft: number
}

export type NextStep =
  | { readonly kind: 'give-up' }
  /** Nothing was sent, so another instance is tried at once. */
  | { readonly kind: 'fail-over' }
  /** If it is `budgeted` and the retry budget is spent, the call gives up instead. */
  | { readonly kind: 'retry'; readonly delay: number; readonly budgeted: boolean }

const GIVE_UP: NextStep = { kind: 'give-up' }

export function afterSetback(setback: Setback, retry: RetryPolicy, random: Random): NextStep {
  const { attempts, sent, resendable, elsewhere, statusCode, retryAfter = 0, timeLeft } = setback
  if (attempts >= retry.maxAttempts || (sent && !resendable)) return GIVE_UP
  if (!sent && elsewhere) return { kind: 'fail-over' }

  // Retry-After speaks for the instance that sent it, except on a 429, which is about the caller.
  const asked = elsewhere && statusCode !== TOO_MANY_REQUESTS ? 0 : retryAfter
  const delay = Math.max(asked, backoffDelay(retry.backoff, attempts, random))
  if (asked > retry.maxRetryAfter || delay >= timeLeft) return GIVE_UP
  return { kind: 'retry', delay, budgeted: sent }
}

/** Whether a call that asks for hedges may have one. Asking allows one, even with retries off. */
export function mayHedge(
  { attempts, repeatable }: { readonly attempts: number; readonly repeatable: boolean },
  retry: RetryPolicy,
): boolean {
  return repeatable && attempts < Math.max(retry.maxAttempts, 2)
}
