import type * as v from 'valibot'
import type { LoadBalancerRequest } from '../../core/request.js'
import { pathMatcher, pathPatternSchema } from '../../support/patterns/path-matcher.js'
import { duration, httpMethod, httpStatus, list, orOff, section, wholeNumber } from '../../support/schema.js'
import type { Backoff } from '../../support/time/backoff.js'
import { type BudgetSettings, budgetSchema } from './budget.js'

export const retrySchema = section({
  /** Counts every attempt, the first too. Default: 3, not counting failovers that sent nothing. */
  maxAttempts: wholeNumber(1, 100),
  /** Methods that are safe to send twice. Default GET, HEAD, OPTIONS. */
  methods: list(httpMethod),
  /** Paths that are safe to send twice with any method, such as `/retryable/**`. */
  paths: list(pathPatternSchema),
  /** Responses that are worth another attempt. Default 502, 503, 504. */
  statuses: list(httpStatus),
  /** Default `{ initial: '25ms', max: '250ms' }`. */
  backoff: orOff(section({ initial: duration, max: duration })),
  /** Default `{ ratio: 0.2, burst: 100, perSecond: 3 }`. */
  budget: orOff(budgetSchema),
  /** The longest Retry-After that is waited for. Default 5s. */
  maxRetryAfter: duration,
  /** How many bytes of a request body are kept for another attempt. Default 1 MiB. */
  maxReplayBytes: wholeNumber(0),
})

export const REPEATABLE_METHODS: readonly string[] = ['GET', 'HEAD', 'OPTIONS']

export interface RetryPolicy {
  readonly maxAttempts: number
  /** Whether an attempt that sent nothing may go uncounted. A limit that the user set counts every attempt. */
  readonly freeFailovers: boolean
  readonly statuses: readonly number[]
  readonly backoff: Backoff
  readonly budget: BudgetSettings | undefined
  readonly maxRetryAfter: number
  readonly maxReplayBytes: number
  /** Whether the request may be sent again after it may have arrived. */
  isRepeatable(request: LoadBalancerRequest): boolean
}

export function retryPolicy(option: v.InferOutput<typeof retrySchema> | boolean = true): RetryPolicy {
  const given = option === true ? {} : option === false ? { maxAttempts: 1 } : option
  const { methods = REPEATABLE_METHODS, paths = [], backoff, budget } = given
  const matchPath = pathMatcher(paths)
  const initial = backoff === false ? 0 : (backoff?.initial ?? 25)
  return {
    maxAttempts: given.maxAttempts ?? 3,
    freeFailovers: given.maxAttempts === undefined,
    statuses: given.statuses ?? [502, 503, 504],
    backoff: { initial, max: (backoff || undefined)?.max ?? Math.max(250, initial) },
    budget: budget === false ? undefined : { ratio: 0.2, burst: 100, perSecond: 3, ...budget },
    maxRetryAfter: given.maxRetryAfter ?? 5000,
    maxReplayBytes: given.maxReplayBytes ?? 1024 * 1024,
    isRepeatable: (request) => methods.includes(request.method ?? '') || matchPath(request.path) !== undefined,
  }
}

/** A Retry-After header, in seconds or as a date, as milliseconds from `wallTime`. */
export function parseRetryAfter(header: string | undefined, wallTime: number): number | undefined {
  const text = header?.trim()
  if (!text) return undefined
  if (/^\d+$/.test(text)) return Number(text) * 1000
  // Date.parse finds a date in almost anything, so ask for the weekday that every HTTP date starts with.
  const date = /^[a-z]{3}/i.test(text) ? Date.parse(text) : Number.NaN
  return Number.isNaN(date) ? undefined : Math.max(0, date - wallTime)
}
