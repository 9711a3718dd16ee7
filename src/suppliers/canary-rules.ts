import { guarded, type Log } from '../core/logger.js'
import { BUCKETS, type PickRequest } from '../core/request.js'
import { keyReader } from '../core/request-key.js'
import type { LaneGuard } from '../resilience/guard/lane-guard.js'
import { pathMatcher } from '../support/patterns/path-matcher.js'
import type { CanaryOptions, CanaryRule } from './canary-options.js'

type Test = (request: PickRequest) => boolean

/** One test for each rule. `guards` has the rules' own, in their order. */
export function compileRules(
  rules: readonly CanaryRule[],
  guards: readonly (LaneGuard | undefined)[],
  log: Log,
): Test[] {
  let taken = 0
  return rules.map(({ when, percent, by }, index) => {
    const tests = when === undefined ? [] : conditionTests(when, log)
    if (percent !== undefined) {
      // Unconditional percentages lie end to end, so that 5 and 10 mean 5% and 10% of all requests.
      const start = when === undefined ? taken : 0
      const end = start + Math.round((percent * BUCKETS) / 100)
      if (when === undefined) taken = end
      const readKey = by && keyReader(by, log)
      const guard = guards[index]
      tests.push((request) => {
        const bucket = request.bucket(readKey?.(request))
        return bucket >= start && bucket < (guard ? start + (end - start) * guard.share : end)
      })
    }
    return tests.length === 1 ? (tests[0] as Test) : (request) => tests.every((test) => test(request))
  })
}

function conditionTests(when: NonNullable<CanaryRule['when']>, log: Log): Test[] {
  if (typeof when === 'function') return [(request) => guarded(log, 'a canary rule', () => when(request)) === true]
  const { headers = {}, cookies = {}, query = {}, path, method } = when
  const tests: Test[] = []
  const expect = (values: readonly (string | undefined)[], read: (request: PickRequest) => string | undefined) =>
    tests.push((request) => values.includes(read(request)))

  for (const [given, values] of Object.entries(headers)) {
    const name = given.toLowerCase()
    expect(values, (request) => request.lowerCaseHeader(name))
  }
  for (const [name, values] of Object.entries(cookies)) expect(values, (request) => request.cookie(name))
  for (const [name, values] of Object.entries(query)) expect(values, (request) => request.query(name))
  if (method) expect(method, (request) => request.method)
  if (path) {
    const match = pathMatcher(path)
    tests.push((request) => match(request.path) !== undefined)
  }
  return tests
}

/** The headers and cookies that the rules read: those that ask for a lane, and those that identify a user. */
export function marksRead({ header, rules = [] }: CanaryOptions) {
  const conditions = rules.flatMap(({ when }) => (typeof when === 'object' ? [when] : []))
  const keys = rules.flatMap(({ by }) => (typeof by === 'object' ? [by] : []))
  const headers = conditions.flatMap((when) => Object.keys(when.headers ?? {}).map((name) => name.toLowerCase()))
  return {
    headers: header ? [header, ...headers] : headers,
    cookies: conditions.flatMap((when) => Object.keys(when.cookies ?? {})),
    keyHeaders: keys.flatMap((by) => by.header ?? []),
    keyCookies: keys.flatMap((by) => by.cookie ?? []),
  }
}
