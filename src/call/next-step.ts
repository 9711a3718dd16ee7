// What a call does next. These functions only decide: `Call` gathers their facts and acts on their answers.

import type { RetryPolicy } from '../resilience/retry/policy.js'
import { backoffDelay } from '../support/time/backoff.js'
import type { Random } from '../support/time/clock.js'

const TOO_MANY_REQUESTS = 429
/** The bounds on failovers that sent nothing, beyond which they count as attempts. */
const MAX_FREE_FAILOVERS = 100
const MAX_FREE_FAILOVER_TIME = 15_000
/** Lower, or each call to a large service that is down as a whole would knock at every door. */
const MAX_FREE_FAILOVERS_TO_EJECTED = 20

/** What becomes of a response. Unless it is delivered, it is held in case nothing better comes. */
export function afterResponse(
  { statusCode = 0, anotherWaits }: { readonly statusCode: number | undefined; readonly anotherWaits: boolean },
  retry: RetryPolicy,
): 'deliver' | 'await-other' | 'setback' {
  if (retry.statuses.includes(statusCode)) return 'setback'
  // A quick error must not beat another attempt that may yet succeed.
  return anotherWaits && (statusCode >= 500 || statusCode === TOO_MANY_REQUESTS) ? 'await-other' : 'deliver'
}

/** How many attempts a call has made. */
export interface Tally {
  readonly attempts: number
  /** Those that ended without sending anything, and the time that they took. */
  readonly unsent: number
  readonly unsentTime: number
}

/** Where a call stands after an attempt that failed, or that got a status worth a retry. */
export interface Setback extends Tally {
  /** Whether the last attempt may have reached its instance. */
  readonly sent: boolean
  /** Whether the request is safe to repeat, and all of its body is still at hand. */
  readonly resendable: boolean
  /** Whether the call is made for a request that is itself a retry. */
  readonly isRetriedAbove?: boolean
  /** Of the last attempt's instance. */
  readonly failuresInARow?: number
  /** The best place that is left for another attempt. The first three are addresses that the call has not tried. */
  readonly nextPlace: 'answering-well' | 'untried' | 'ejected' | 'failed' | 'unreachable'
  /** Of the response that the call holds, if any. */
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
  const { sent, resendable, nextPlace, statusCode, retryAfter = 0, timeLeft } = setback
  const elsewhere = nextPlace !== 'failed' && nextPlace !== 'unreachable'
  const attempts =
    !sent && nextPlace === 'unreachable' ? setback.attempts : spent(setback, retry, nextPlace === 'ejected')
  if (attempts >= retry.maxAttempts || (sent && !resendable)) return GIVE_UP
  if (!sent && elsewhere) return { kind: 'fail-over' }
  // Retries at every hop would multiply. But an instance that is bad beside good ones must still cost no call.
  const isOneBadInstance = nextPlace === 'answering-well' && (setback.failuresInARow ?? 0) > 1
  if (setback.isRetriedAbove && !isOneBadInstance) return GIVE_UP

  // Retry-After speaks for the instance that sent it, except on a 429, which is about the caller.
  const asked = elsewhere && statusCode !== TOO_MANY_REQUESTS ? 0 : retryAfter
  const delay = Math.max(asked, backoffDelay(retry.backoff, Math.max(attempts, 1), random))
  if (asked > retry.maxRetryAfter || delay >= timeLeft) return GIVE_UP
  return { kind: 'retry', delay, budgeted: sent && nextPlace !== 'answering-well' }
}

/** How many of `retry.maxAttempts` are used up. */
function spent({ attempts, unsent, unsentTime }: Tally, retry: RetryPolicy, toEjected = false): number {
  const maxFree = toEjected ? MAX_FREE_FAILOVERS_TO_EJECTED : MAX_FREE_FAILOVERS
  const areFree = retry.freeFailovers && unsent <= maxFree && unsentTime < MAX_FREE_FAILOVER_TIME
  return areFree ? attempts - unsent : attempts
}

/** Whether a repeatable call may be hedged. The `hedge` option allows one, even with retries off. */
export function mayHedge(cause: 'option' | 'overdue', tally: Tally, retry: RetryPolicy): boolean {
  return spent(tally, retry) < Math.max(retry.maxAttempts, cause === 'option' ? 2 : 1)
}
