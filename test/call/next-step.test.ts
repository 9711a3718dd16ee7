import { expect, it } from 'vitest'
import { afterResponse, afterSetback, mayHedge } from '../../src/call/next-step.js'
import { retryPolicy } from '../../src/resilience/retry.js'

it.each([
  [200, false, 'deliver'],
  [200, true, 'deliver'],
  [undefined, true, 'deliver'],
  [404, true, 'deliver'],
  [500, false, 'deliver'],
  [500, true, 'await-twin'],
  [503, false, 'setback'],
  [503, true, 'setback'],
])('after status %s, with a twin waiting: %s, the step is %s', (statusCode, twinWaits, step) => {
  expect(afterResponse({ statusCode, twinWaits }, retryPolicy())).toBe(step)
})

const FIRST_SETBACK = { attempts: 1, sent: true, resendable: true, elsewhere: true, timeLeft: Number.POSITIVE_INFINITY }
const GIVE_UP = { kind: 'give-up' }
const FAIL_OVER = { kind: 'fail-over' }
const retryIn = (delay, budgeted = true) => ({ kind: 'retry', delay, budgeted })

it.each([
  [{}, {}, retryIn(25)],
  [{ attempts: 2 }, {}, retryIn(50)],
  [{ attempts: 3 }, {}, GIVE_UP],
  [{ attempts: 9 }, { maxAttempts: 10 }, retryIn(250)],
  [{}, { backoff: false }, retryIn(0)],
  [{}, false, GIVE_UP],
  [{ resendable: false }, {}, GIVE_UP],
  [{ sent: false, resendable: false }, {}, FAIL_OVER],
  [{ sent: false }, false, GIVE_UP],
  [{ sent: false, attempts: 2 }, { maxAttempts: 2 }, GIVE_UP],
  [{ sent: false, elsewhere: false }, {}, retryIn(25, false)],
  [{ statusCode: 503, retryAfter: 2000 }, {}, retryIn(25)],
  [{ statusCode: 503, retryAfter: 2000, elsewhere: false }, {}, retryIn(2000)],
  [{ statusCode: 429, retryAfter: 2000 }, {}, retryIn(2000)],
  [{ statusCode: 429, retryAfter: 5001 }, {}, GIVE_UP],
  [{ timeLeft: 26 }, {}, retryIn(25)],
  [{ timeLeft: 25 }, {}, GIVE_UP],
])('after a setback with %j under retry %j, the step is %j', (facts, retry, step) => {
  expect(afterSetback({ ...FIRST_SETBACK, ...facts }, retryPolicy(retry), () => 0)).toEqual(step)
})

it.each([
  [1, true, {}, true],
  [1, false, {}, false],
  [2, true, {}, true],
  [3, true, {}, false],
  [1, true, false, true],
  [2, true, false, false],
])('after %i attempts, repeatable: %s, under retry %j, a hedge is allowed: %s', (attempts, repeatable, retry, may) => {
  expect(mayHedge({ attempts, repeatable }, retryPolicy(retry))).toBe(may)
})
