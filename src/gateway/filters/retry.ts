import * as v from 'valibot'
import { duration, httpMethod, numberBetween, positiveDuration } from '../../support/schema.js'
import { filter } from '../factories/factory.js'
import { commaList, ignored, looseInteger, looseName, looseNumber, looseStatus, relaxed } from '../settings/relaxed.js'

const SERIES = ['INFORMATIONAL', 'SUCCESSFUL', 'REDIRECTION', 'CLIENT_ERROR', 'SERVER_ERROR'] as const

const statusesOf = (series: (typeof SERIES)[number]) =>
  Array.from({ length: 100 }, (_, index) => (SERIES.indexOf(series) + 1) * 100 + index)

/** It sets the engine's retry policy for the route, so there is one attempt loop and not two. */
export const Retry = filter(
  'retries, statuses, methods, backoff.firstBackoff, backoff.maxBackoff, backoff.factor, backoff.basedOnPreviousValue, jitter.randomFactor, timeout',
  {
    retries: v.optional(looseInteger(0, 99), 3),
    statuses: v.optional(commaList(looseStatus), []),
    series: v.optional(commaList(looseName(SERIES)), ['SERVER_ERROR']),
    methods: v.optional(commaList(httpMethod), ['GET']),
    backoff: v.optional(
      relaxed({
        firstBackoff: v.optional(duration, 5),
        maxBackoff: v.optional(duration, '1m'),
        factor: v.optional(looseNumber(numberBetween(1, 1000)), 2),
        basedOnPreviousValue: ignored,
      }),
    ),
    timeout: v.optional(positiveDuration),
    jitter: ignored,
    exceptions: ignored,
    cacheBody: ignored,
  },
  ({ retries, statuses, series, methods, backoff, timeout }, { remark }) => {
    if (backoff && backoff.factor !== 2) remark('Retry doubles its backoff, whatever backoff.factor says')
    const retry = {
      maxAttempts: retries + 1,
      methods,
      paths: [],
      statuses: [...statuses, ...series.flatMap(statusesOf)],
      backoff: backoff ? { initial: backoff.firstBackoff, max: backoff.maxBackoff } : (false as const),
    }
    return { call: { retry, ...(timeout && { timeout: { total: timeout } }) } }
  },
)
