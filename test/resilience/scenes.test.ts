// The promise, in the seeded simulation: default options, 200 calls a second, and a minute of each fault.
import { describe, expect, it } from 'vitest'
import { STRATEGY_NAMES } from '../../src/balancers/strategies.js'
import { DEAD, ERROR, fleet, HANG, play } from '../support/scene.js'

const zones = (size) => fleet(2 * size, (index) => ({ zone: index < size ? 'near' : 'far' }))
const withCanary = {
  instances: fleet(10, (index) => (index === 0 ? { version: 'v2' } : {})),
  service: { canary: { rules: [{ percent: 10, to: { version: 'v2' } }] } },
}
const first =
  (count, fault) =>
  ({ index, random }) =>
    index < count ? fault : 10 + 20 * random()
const slug = (random) => random().toString(36).replace(/\P{L}/gu, '')
const oneHangs = { instances: fleet(3), behave: first(1, HANG), duration: 10_000 }
const reasons = ({ events }) => [...new Set(events.filter(({ state }) => state === 'open').map(({ reason }) => reason))]

describe.each([
  ['after two calm seconds', 2000],
  ['from the very first call', 0],
])('%s', (_, warmUp) => {
  it.each([
    ['one of three hangs', { instances: fleet(3), behave: first(1, HANG) }],
    ['one of two hangs', { instances: fleet(2), behave: first(1, HANG) }],
    ['our zone of ten goes silent', { instances: zones(10), behave: first(10, HANG) }],
    ['our zone of ten dies', { instances: zones(10), behave: first(10, DEAD) }],
    ['half of 100 die', { instances: fleet(100), behave: first(50, DEAD) }],
    ['a 10% canary dies', { ...withCanary, behave: first(1, DEAD) }],
  ])('no call fails or waits 2 s when %s', async (_, scene) => {
    const { calls, failed, waited, load } = await play({ ...scene, warmUp })
    expect(calls).toBeGreaterThan(11_500)
    expect([failed, waited(2000)]).toEqual([0, 0])
    expect(load).toBeLessThan(1.05)
  })

  it('under 1% of calls wait for the one of ten that takes 2 s', async () => {
    const { calls, failed, waited, snapshot } = await play({ instances: fleet(10), behave: first(1, 2000), warmUp })
    expect([failed, snapshot.instances[0].ejectedAs]).toEqual([0, 'slow'])
    expect(waited(1999)).toBeLessThan(0.01 * calls)
  })
})

it.each([
  ['99 of 100 die', { instances: fleet(100), behave: first(99, DEAD) }],
  ['half of 100 hang', { instances: fleet(100), behave: first(50, HANG) }],
  ['a 10% canary hangs', { ...withCanary, behave: first(1, HANG) }],
  [
    'one hangs, one is slow and one is dead',
    { instances: fleet(5), behave: ({ index }) => [HANG, 2000, DEAD][index] ?? 20 },
  ],
  [
    'eight hang in turn',
    { instances: fleet(10), behave: ({ index, time }) => (index < 8 && time > index * 300 ? HANG : 20) },
  ],
  ['one hangs at five calls a second', { ...oneHangs, rate: 5, warmUp: 10_000 }],
  [
    'our zone goes silent at one call a second',
    { instances: zones(10), behave: first(10, HANG), rate: 1, warmUp: 100_000, duration: 60_000 },
  ],
  ['one hangs and every path is new', { ...oneHangs, call: (random) => ({ path: `/users/${slug(random)}` }) }],
  ['one hangs on a single caller', { ...oneHangs, callers: 1 }],
  ['our zone goes silent on eight callers', { instances: zones(10), behave: first(10, HANG), callers: 8 }],
  ['one hangs and fills the bulkhead', { ...oneHangs, service: { bulkhead: { maxConcurrent: 20 } } }],
  ...STRATEGY_NAMES.map((strategy) => [
    `one hangs under ${strategy}`,
    { ...oneHangs, service: { strategy }, call: (random) => ({ hashKey: String(random()) }) },
  ]),
])('no call fails or waits 5 s when %s', async (_, scene) => {
  const { calls, failed, waited } = await play({ duration: 10_000, ...scene })
  expect(calls).toBeGreaterThan(30)
  expect([failed, waited(5000)]).toEqual([0, 0])
})

it('hedges calls within 5 s where an answer usually takes 700 ms', async () => {
  const behave = ({ index, time, random }) => (index < 10 && time > 10_000 ? HANG : 600 + 200 * random())
  const { failed, waited } = await play({ instances: zones(10), behave, warmUp: 0, duration: 20_000 })
  expect([failed, waited(5000)]).toEqual([0, 0])
})

it('saves the calls that were lost on an instance which is back, when no other is', async () => {
  const { failed } = await play({
    ...oneHangs,
    behave: ({ index, time }) => (index === 0 && time > 1000 ? 20 : HANG),
    duration: 40_000,
  })
  expect(failed).toBe(0)
})

it.each([900, 2500])('leaves its lane to a canary that takes %i ms', async (latency) => {
  const { requests, calls, load } = await play({ ...withCanary, behave: first(1, latency), duration: 20_000 })
  expect(requests.filter(({ index }) => index === 0).length).toBeGreaterThan(0.09 * calls)
  expect(load).toBe(1)
})

describe('a silent instance', () => {
  it('has its calls hedged also if it leaves the list first', async () => {
    const { failed, waited } = await play({ ...oneHangs, change: { time: 300, instances: fleet(3).slice(1) } })
    expect([failed, waited(2000)]).toEqual([0, 0])
  })

  it('is heard when it answers a call that was hedged long before', async () => {
    const { events } = await play({
      ...oneHangs,
      behave: ({ index, time }) => (index === 0 && time < 2000 ? 2020 - time : 20),
    })
    expect(events).toMatchObject([{ state: 'open' }, { state: 'closed', time: expect.closeTo(2020) }])
  })

  it('is named by explain, events and the snapshot', async () => {
    const result = await play({ ...oneHangs, duration: 2000 })
    expect(result.events).toMatchObject([{ instance: { instanceId: '0' }, state: 'open', reason: 'silent' }])
    expect(result.explanation.stages.find(({ name }) => name === 'health').dropped).toMatchObject([
      { reason: 'it has stopped answering, and its circuit breaker is open' },
    ])
    expect(result.snapshot.instances.map(({ ejectedAs }) => ejectedAs)).toEqual(['silent', undefined, undefined])
  })

  it('gets no new calls until it answers, and no POST is hedged', async () => {
    const pause = ({ index, time }) => (index === 0 && time < 3000 ? 3020 - time : 20)
    const { requests, load, failed } = await play({ ...oneHangs, behave: pause, call: () => ({ method: 'POST' }) })
    const between = (from, to) => requests.filter(({ index, time }) => index === 0 && time > from && time < to).length
    expect([between(700, 3000), load, failed]).toEqual([0, 1, 0])
    expect(between(3000, 4000)).toBeGreaterThan(40)
  })

  it('is found by callers who give up sooner than we would notice', async () => {
    const result = await play({ ...oneHangs, patience: 100 })
    expect(result.failed).toBeLessThan(45)
    expect(reasons(result)).toEqual(['silent'])
  })

  it('has no call hedged with retries off', async () => {
    const { load, failed } = await play({ ...oneHangs, service: { retry: false } })
    expect(load).toBe(1)
    expect(failed).toBeGreaterThan(5)
    expect(failed).toBeLessThan(60)
  })

  it('has its calls hedged whatever the budget, while the others answer well', async () => {
    const { failed } = await play({ ...oneHangs, service: { retry: { budget: { ratio: 0, burst: 0, perSecond: 0 } } } })
    expect(failed).toBe(0)
  })

  it.each([false, { silence: false }])('is left to the timeouts with circuitBreaker: %j', async (circuitBreaker) => {
    const result = await play({ ...oneHangs, duration: 2000, service: { circuitBreaker } })
    expect(result.waited(30_000)).toBeGreaterThan(result.calls / 4)
    expect(reasons(result)).not.toContain('silent')
  })
})

describe('a slow instance', () => {
  const oneSlow = { instances: fleet(10), behave: first(1, 300), duration: 20_000 }

  it.each([
    ['one of ten takes 2 s for POSTs', { behave: first(1, 2000), call: () => ({ method: 'POST' }) }],
    ['three of ten take 300 ms', { behave: first(3, 300) }],
  ])('gets only trials when %s', async (_, scene) => {
    const result = await play({ instances: fleet(10), ...scene })
    expect(result.waited(300)).toBeLessThan(0.02 * result.calls)
    expect(result.snapshot.instances[0].ejectedAs).toBe('slow')
  })

  it('comes back once it is quick', async () => {
    const { events, requests } = await play({
      ...oneSlow,
      behave: ({ index, time }) => (index === 0 && time < 3000 ? 300 : 20),
    })
    expect(events.map(({ state }) => state)).toEqual(['open', 'half-open', 'closed'])
    expect(requests.filter(({ index, time }) => index === 0 && time > 10_000).length).toBeGreaterThan(150)
  })

  it('is not ejected if most are as slow', async () => {
    const { requests, calls } = await play({ instances: fleet(4), behave: first(3, 900), duration: 20_000 })
    expect(requests.filter(({ index }) => index === 3).length).toBeLessThan(0.55 * calls)
  })

  it('serves alone when the quick one hangs', async () => {
    const behave = ({ index, time }) => (index === 0 ? 300 : time > 3000 ? HANG : 20)
    const { failed, waited } = await play({ instances: fleet(2), behave, duration: 10_000 })
    expect([failed, waited(5000)]).toEqual([0, 0])
  })

  it.each([false, { slowFactor: false }])('keeps its share with circuitBreaker: %j', async (circuitBreaker) => {
    const { waited, calls } = await play({ ...oneSlow, duration: 5000, service: { circuitBreaker } })
    expect(waited(299)).toBeGreaterThan(0.09 * calls)
  })
})

describe('slow work is not a hang', () => {
  const polls = { instances: zones(3), call: () => ({ path: '/poll' }), callers: 60, warmUp: 0, duration: 300_000 }
  const oneSlowRoute = {
    behave: ({ path }) => (path === '/report' ? 8000 : 20),
    call: (random) => ({ path: random() < 0.1 ? '/report' : '/items' }),
  }

  it.each([
    ['long polls that all run out', { ...polls, behave: () => 25_000 }, 1.01],
    ['long polls that end at any time', { ...polls, behave: ({ random }) => 25_000 * random() }, 1.01],
    ['long polls of which half have news', { ...polls, behave: ({ random }) => (random() < 0.5 ? 20 : 25_000) }, 1.01],
    ['an 8 s route among fast ones', { ...oneSlowRoute, instances: fleet(10), duration: 20_000 }, 1.01],
    ['the same at three calls a second', { ...oneSlowRoute, instances: fleet(3), rate: 3, duration: 300_000 }, 1.01],
    [
      'a service that slows to 3 s',
      { instances: zones(5), behave: ({ random }) => 2000 + 2000 * random(), duration: 20_000 },
      1.1,
    ],
    [
      'the same under failFast',
      { instances: fleet(3), behave: () => 3000, duration: 10_000, service: { circuitBreaker: { failFast: true } } },
      1.1,
    ],
  ])('%s', async (_, scene, limit) => {
    const { failed, load } = await play(scene)
    expect(failed).toBe(0)
    expect(load).toBeLessThanOrEqual(limit)
  })

  it('and a long tail ejects nobody', async () => {
    const { events } = await play({ instances: fleet(20), behave: ({ random }) => 20 / (random() + 0.001) })
    expect(events).toEqual([])
  })
})

it.each([ERROR, HANG])('keeps the load under 1.3 times when all instances %s', async (fault) => {
  const { load, failed, calls } = await play({
    instances: fleet(3),
    behave: () => fault,
    rate: fault === HANG ? 100 : 200,
  })
  expect(failed).toBe(calls)
  expect(load).toBeLessThan(1.3)
})
