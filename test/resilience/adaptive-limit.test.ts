// Three instances that can answer 400 calls a second, and callers who wait for 1 s. Loads are in units of that capacity.
import { describe, expect, it } from 'vitest'
import { overload } from '../support/overload.js'

const slowRoute = (time) => ({
  pathOf: (random) => (random() < 0.1 ? '/report' : '/items'),
  extra: ({ path }) => (path === '/report' ? time : 0),
})

it('answers next to nothing in time without it', async () => {
  const { goodput } = await overload({ load: () => 1.5, service: { bulkhead: false }, duration: 10_000 })
  expect(goodput(3000)).toBeLessThan(0.1)
})

describe.each([1, 20, 100])('with %i balancers', (balancers) => {
  it('answers 85% of capacity at 3 times that from a cold start, refuses the rest at once, and recovers', async () => {
    const load = (time) => (time < 20_000 ? 3 : 0.7)
    const { calls, goodput, shareOf } = await overload({ balancers, load, duration: 35_000 })
    expect(goodput(0, 20_000)).toBeGreaterThan(0.85)
    expect(calls.filter(({ outcome, latency }) => outcome === 'BULKHEAD_FULL' && latency > 0)).toEqual([])
    expect(shareOf('answered', 30_000)).toBeGreaterThan(0.999)
  })

  it('does so at 1.5 times, and follows a capacity that halves and then doubles', async () => {
    const capacity = (time) => (time >= 12_000 && time < 26_000 ? 0.5 : 1)
    const { goodput } = await overload({ balancers, load: () => 1.5, capacity, duration: 36_000 })
    expect(Math.min(goodput(0, 12_000), goodput(18_000, 26_000) / 0.5, goodput(28_000))).toBeGreaterThan(0.85)
  })

  it('refuses under 0.1% at 70% load, with a route among them that always times out', async () => {
    const { shareOf } = await overload({ balancers, load: () => 0.7, workers: 1, ...slowRoute(3000), duration: 15_000 })
    expect(shareOf('BULKHEAD_FULL')).toBeLessThan(0.001)
  })
})

it.each([1, 20])('answers within 150 ms at the median under overload, with %i balancers', async (balancers) => {
  const { calls } = await overload({ balancers, load: () => 3, duration: 10_000 })
  const times = calls.flatMap(({ outcome, latency }) => (outcome === 'answered' ? latency : [])).sort((a, b) => a - b)
  expect(times[times.length >> 1]).toBeLessThan(150)
})

it('refuses no call by a limit that is only a guess, however short the queue', async () => {
  const service = { timeout: { total: '3s' }, bulkhead: { adaptive: true, maxQueue: 5 } }
  const { shareOf } = await overload({ load: () => 0.5, extra: () => 1000, service, duration: 8000 })
  expect(shareOf('answered')).toBe(1)
})

it('takes a service that has slowed down, but has no queue, for what it is within 10 s', async () => {
  const extra = ({ time }) => (time > 2000 ? 600 : 0)
  const { shareOf, snapshot } = await overload({ load: () => 0.7, extra, duration: 16_000 })
  expect([shareOf('BULKHEAD_FULL', 12_000), snapshot.adaptiveLimit]).toEqual([0, undefined])
})

it('spares instances that answer 503 when their queue is full', async () => {
  const { goodput, shareOf, snapshot } = await overload({ load: () => 2, maxQueue: 8, duration: 10_000 })
  expect(goodput()).toBeGreaterThan(0.85)
  expect(shareOf('shed')).toBeLessThan(0.02)
  expect(snapshot.adaptiveLimit).toBeLessThan(50)
})

it("goes by the callers' own timeouts when it has none", async () => {
  const { goodput } = await overload({ load: () => 2, patience: 300, service: { timeout: {} }, duration: 10_000 })
  expect(goodput(2000)).toBeGreaterThan(0.85)
})

it('never sends a call that has queued for too long to finish', async () => {
  const { calls, goodput } = await overload({
    load: () => 2,
    service: { bulkhead: { adaptive: true, maxQueue: 1000 } },
    duration: 10_000,
  })
  const longest = Math.max(...calls.map(({ sentAfter = 0 }) => sentAfter))
  expect(longest).toBeGreaterThan(100)
  expect(longest).toBeLessThanOrEqual(200)
  expect(goodput(2000)).toBeGreaterThan(0.85)
})
