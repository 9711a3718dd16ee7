import { describe, expect, it } from 'vitest'
import { compositeDiscovery, pollingDiscovery } from '../../src/index.js'
import { balancer, named } from '../support/balancer.js'
import { refused } from '../support/faults.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const DAY = 24 * 3_600_000
const down = () => Promise.reject(new Error('the registry is down'))

function setUp(wrap = (discovery) => discovery) {
  const clock = virtualClock()
  const registry = { answer: () => [named('old')], asked: [] }
  const discovery = pollingDiscovery(() => registry.asked.push(clock.now()) && registry.answer(), { interval: '1m' })
  const lb = balancer({ discovery: wrap(discovery), clock })
  const chosen = async (wait = 0) => {
    const choice = lb.choose('orders').then(
      ({ instanceId }) => instanceId,
      ({ code }) => code,
    )
    await clock.advance(wait)
    return choice
  }
  return { clock, registry, lb, chosen }
}

describe('a released service', () => {
  it.each([
    ['fails', down, 0, 'old'],
    ['is silent for a second', () => new Promise(() => {}), 1000, 'old'],
    ['answers', () => [named('new')], 0, 'new'],
    ['lists none', () => [], 0, 'NO_INSTANCE'],
  ])('is called again while the registry %s', async (_, answer, wait, expected) => {
    const { clock, registry, lb, chosen } = setUp()
    await chosen()
    await clock.advance(30 * 60_000)
    expect(lb.snapshot().services).toEqual([])
    registry.answer = answer
    expect(await chosen(wait)).toBe(expected)
    expect(lb.snapshot().services[0].discoveryError !== undefined).toBe(expected === 'old')
  })

  it.each([
    ['after a day', ({ clock }) => clock.advance(DAY)],
    ['when discovery is replaced', ({ lb }) => lb.update({ discovery: pollingDiscovery(down) })],
  ])('is forgotten %s', async (_, change) => {
    const parts = setUp()
    await parts.chosen()
    await parts.clock.advance(30 * 60_000)
    parts.registry.answer = down
    await change(parts)
    expect(await parts.chosen()).toBe('DISCOVERY_FAILED')
  })
})

describe('failed calls', () => {
  const call = (lb) =>
    lb.execute('orders', ({ instanceId }) => instanceId === 'new' || Promise.reject(refused()), { retry: false })

  it.each([
    ['alone', undefined],
    ['inside a composite', compositeDiscovery],
  ])('bring forward a polled lookup, %s', async (_, wrap) => {
    const { clock, registry, lb, chosen } = setUp(wrap)
    await chosen(5000)
    registry.answer = () => [named('new')]
    await call(lb).catch(() => {})
    await clock.advance(0)
    expect([await call(lb), registry.asked]).toEqual([true, [0, 5000]])
  })

  it('do so ever more rarely, however many they are', async () => {
    const { clock, registry, lb } = setUp()
    while (clock.now() < 20_000) await Promise.allSettled([call(lb), clock.advance(50)])
    expect(registry.asked).toEqual([0, 1000, 2000, 4000, 8000, 13_000, 18_000])
  })

  it('include those that find no instance', async () => {
    const { registry, chosen } = setUp()
    registry.answer = () => []
    expect(await chosen(500)).toBe('NO_INSTANCE')
    registry.answer = () => [named('new')]
    await chosen(500)
    expect(await chosen()).toBe('new')
  })
})
