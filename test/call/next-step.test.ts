import { expect, it } from 'vitest'
import { afterResponse, afterSetback, mayHedge } from '../../src/call/next-step.js'
import { retryPolicy } from '../../src/resilience/retry/policy.js'

it.each([
  [200, false, 'deliver'],
  [200, true, 'deliver'],
  [undefined, true, 'deliver'],
  [404, true, 'deliver'],
  [500, false, 'deliver'],
  [500, true, 'await-other'],
  [429, false, 'deliver'],
  [429, true, 'await-other'],
  [503, false, 'setback'],
  [503, true, 'setback'],
])('after status %s, with another attempt waiting: %s, the step is %s', (statusCode, anotherWaits, step) => {
  expect(afterResponse({ statusCode, anotherWaits }, retryPolicy())).toBe(step)
})

const FIRST_SETBACK = {
  attempts: 1,
  unsent: 0,
  unsentTime: 0,
  sent: true,
  resendable: true,
  nextPlace: 'untried',
  timeLeft: Number.POSITIVE_INFINITY,
}
const GIVE_UP = { kind: 'give-up' }
const FAIL_OVER = { kind: 'fail-over' }
const refusals = (count, more = {}) => ({ sent: false, attempts: count, unsent: count, ...more })
const retryIn = (delay, budgeted = true) => ({ kind: 'retry', delay, budgeted })

it.each([
  [{}, {}, retryIn(25)],
  [{ nextPlace: 'answering-well' }, {}, retryIn(25, false)],
  [{ attempts: 2 }, {}, retryIn(50)],
  [{ attempts: 3 }, {}, GIVE_UP],
  [{ attempts: 9 }, { maxAttempts: 10 }, retryIn(250)],
  [{}, { backoff: false }, retryIn(0)],
  [{}, false, GIVE_UP],
  [{ resendable: false }, {}, GIVE_UP],
  [refusals(1, { resendable: false }), {}, FAIL_OVER],
  [refusals(1), false, GIVE_UP],
  [refusals(2), { maxAttempts: 2 }, GIVE_UP],
  [refusals(3), { maxAttempts: 3 }, GIVE_UP],
  [refusals(100), {}, FAIL_OVER],
  [refusals(101), {}, GIVE_UP],
  [refusals(20, { nextPlace: 'ejected' }), {}, FAIL_OVER],
  [refusals(21, { nextPlace: 'ejected' }), {}, GIVE_UP],
  [refusals(4, { unsentTime: 14_999 }), {}, FAIL_OVER],
  [refusals(5, { unsentTime: 15_000 }), {}, GIVE_UP],
  [refusals(1, { nextPlace: 'unreachable' }), {}, retryIn(25, false)],
  [refusals(3, { nextPlace: 'unreachable' }), {}, GIVE_UP],
  [refusals(5, { attempts: 6, nextPlace: 'failed' }), {}, retryIn(25, false)],
  [{ attempts: 11, unsent: 9 }, {}, retryIn(50)],
  [{ attempts: 12, unsent: 9 }, {}, GIVE_UP],
  [{ statusCode: 503, retryAfter: 2000 }, {}, retryIn(25)],
  [{ statusCode: 503, retryAfter: 2000, nextPlace: 'failed' }, {}, retryIn(2000)],
  [{ statusCode: 429, retryAfter: 2000 }, {}, retryIn(2000)],
  [{ statusCode: 429, retryAfter: 5001 }, {}, GIVE_UP],
  [{ timeLeft: 26 }, {}, retryIn(25)],
  [{ timeLeft: 25 }, {}, GIVE_UP],
])('after a setback with %j under retry %j, the step is %j', (facts, retry, step) => {
  expect(afterSetback({ ...FIRST_SETBACK, ...facts }, retryPolicy(retry), () => 0)).toEqual(step)
})

it.each([
  ['option', 2, 0, {}, true],
  ['option', 3, 0, {}, false],
  ['option', 1, 0, false, true],
  ['option', 2, 0, false, false],
  ['overdue', 2, 0, {}, true],
  ['overdue', 3, 0, {}, false],
  ['overdue', 7, 5, {}, true],
  ['overdue', 3, 2, { maxAttempts: 3 }, false],
  ['overdue', 1, 0, false, false],
])(
  'a hedge for the cause %s after %i attempts, %i of them unsent, under retry %j is allowed: %s',
  (cause, attempts, unsent, retry, may) => {
    expect(mayHedge(cause, { attempts, unsent, unsentTime: 0 }, retryPolicy(retry))).toBe(may)
  },
)
