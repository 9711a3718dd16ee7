// A server that sheds load, restarts or loses connections, on a fake.
import { describe, expect, it } from 'vitest'
import { ServiceInstanceListSupplier } from '../../../src/index.js'
import { balancer } from '../../support/balancer.js'
import { eventually } from '../../support/wait.js'
import { clientOn, fakeCluster, following, refusing } from './fake-cluster.js'

const [A, B] = ['127.0.1.1', '127.0.1.2']
const [LIST, WATCH] = ['list endpointslices', 'watch endpointslices']
const errorEvent = (object) => `${JSON.stringify({ type: 'ERROR', object })}\n`

async function withSlice() {
  const fake = await fakeCluster()
  fake.slice('a', [A])
  return Object.assign(fake, { listings: () => fake.count('list', 'endpointslices') })
}

/** Its watch has lasted a while, so the next one is not held back. */
async function settled() {
  const fake = await withSlice()
  const made = await following(fake)
  await made.lists(A)
  const [watch] = await Promise.all([fake.watch('endpointslices'), fake.watch('services')])
  await made.clock.advance(1000)
  return { fake, watch, ...made }
}

describe('a list', () => {
  it.each([
    [429, 7, 7000],
    [503, 7, 7000],
    [429, 86_400, 60_000],
  ])('that gets %d with Retry-After: %d is repeated after %d ms, and nothing fails', async (status, seconds, delay) => {
    const fake = await withSlice()
    fake.instead[LIST] = refusing(status, seconds)
    const { seen, lists, waitsFor, pass } = await following(fake)
    await waitsFor(delay)
    fake.instead = {}
    await pass(delay)
    await lists(A)
    expect([seen.errors, seen.lists[0].length, fake.listings()]).toEqual([[], 1, 2])
  })

  it('is repeated ten times, and then fails', async () => {
    const fake = await withSlice()
    fake.instead[LIST] = refusing(429, 1)
    const { seen, pass } = await following(fake)
    for (let repeats = 0; repeats < 10; repeats++) await pass(1000)
    expect([(await seen.failed()).message, fake.listings()]).toEqual([expect.stringContaining('status 429'), 11])
  })

  it('that is waited for marks the one in use as out of date', async () => {
    const { fake, watch, seen, lists, pass } = await settled()
    fake.instead[LIST] = refusing(429, 7)
    watch.end(errorEvent({ code: 410 }))
    expect((await seen.failed()).message).toContain('status 429')
    fake.instead = {}
    await pass(7000)
    await lists(A)
  })
})

describe('a watch', () => {
  const answering = (answer) => (fake, watch) => {
    fake.instead[WATCH] = answer
    watch.end()
  }

  it.each([
    ['a 429 with Retry-After', 8000, answering(refusing(429, 8))],
    ['a 429 without', 800, answering(refusing(429))],
    ['a 503 with Retry-After', 8000, answering(refusing(503, 8))],
    ['a 429 as an event', 8000, (_, watch) => watch.end(errorEvent({ code: 429, details: { retryAfterSeconds: 8 } }))],
    ['a closed connection', 800, (_, watch) => watch.destroy()],
    ['a reset connection', 800, (_, watch) => watch.socket.resetAndDestroy()],
  ])('goes on from its version after %s, %d ms later', async (_case, delay, disturb) => {
    const { fake, watch, seen, lists, waitsFor, pass } = await settled()
    fake.slice('a', [A, B])
    await lists(A, B)
    disturb(fake, watch)
    await waitsFor(delay)
    expect(seen.failure).toBeDefined()
    fake.instead = {}
    fake.slice('a', [B])
    await pass(delay)
    await lists(B)
    expect([fake.listings(), fake.requests.at(-1).query.resourceVersion]).toEqual([1, '2'])
  })

  it('backs off from 0.8 s to 30 s, and never lists, for as long as it is throttled', async () => {
    const { fake, watch, lists, pass, waitsFor } = await settled()
    answering(refusing(429))(fake, watch)
    for (const delay of [800, 1600, 3200, 6400, 12_800, 25_600, ...Array(8).fill(30_000)]) await pass(delay)
    await waitsFor(30_000)
    fake.instead = {}
    await pass(30_000)
    await lists(A)
    expect(fake.listings()).toBe(1)
  })

  it('backs off too if it is let in and then throttled', async () => {
    const { fake, watch, pass } = await settled()
    fake.instead[WATCH] = (response) => response.end(errorEvent({ code: 429 }))
    watch.end()
    for (const delay of [800, 1600, 3200]) await pass(delay)
    expect(fake.listings()).toBe(1)
  })

  it('goes on after a restart, and lists if it then hears nothing, as the server may have lost its data', async () => {
    const { fake, seen, lists, pass, waitsFor, clock } = await settled()
    await fake.server.stop()
    // The watch of the Service pauses too.
    for (const delay of [800, 1600]) await pass(delay, 2)
    await waitsFor(3200, 2)
    expect(seen.failure.message).toContain('ECONNREFUSED')
    await fake.server.restart()
    await clock.advance(3200)
    await lists(A)
    expect(fake.listings()).toBe(1)
    await clock.advance(1000)
    ;(await fake.watch('endpointslices')).end()
    await eventually(() => expect(fake.listings()).toBe(2))
  })

  it.each([
    ['is cut twice', (response) => response.destroy(), [800, 1600]],
    ['gets a 504 ten times', refusing(504, 40), Array(10).fill(40_000)],
  ])('gives way to a list when it %s', async (_case, answer, delays) => {
    const fake = await withSlice()
    fake.instead[WATCH] = answer
    const { seen, pass, waitsFor } = await following(fake)
    await waitsFor(delays[0])
    fake.slice('a', [A, B])
    for (const delay of delays) await pass(delay)
    await eventually(() => expect(seen.last).toHaveLength(2))
  })
})

it('is one outage for the balancer, however often a watch is tried, so that maxStale runs out', async () => {
  const fake = await withSlice()
  const { discovery, clock, pass, waitsFor } = await clientOn(fake)
  const suppliers = ServiceInstanceListSupplier.builder().withCaching({ maxStale: '10s' }).build()
  const lb = balancer({ discovery, clock, defaults: { suppliers } })
  await lb.choose('orders')
  const [watch] = await Promise.all([fake.watch('endpointslices'), fake.watch('services')])
  await clock.advance(1000)
  fake.instead[WATCH] = refusing(429, 7)
  watch.end()
  await pass(7000)
  await waitsFor(7000)
  expect((await lb.choose('orders')).host).toBe(A)
  await clock.advance(3000)
  await expect(lb.choose('orders')).rejects.toThrow('status 429')
})
