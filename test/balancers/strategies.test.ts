import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { STRATEGY_NAMES } from '../../src/balancers/strategies.js'
import { staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, named, picks, reached, tally } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { seededRandom } from '../support/random.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const weighing = (weights) => Object.entries(weights).map(([id, weight]) => named(id, {}, { weight }))
const numbered = (count) => Array.from({ length: count }, (_, index) => named(`i${index}`))
const setUp = (instances, service, clock = virtualClock()) =>
  balancerFor(instances, service, { random: seededRandom(), clock })
/** Each pick has its own key, which only consistent-hash reads. */
const spread = (lb, count, headersOf = () => undefined) =>
  tally(
    count,
    async (index) => (await lb.choose('orders', { hashKey: `key${index}`, headers: headersOf(index) })).instanceId,
  )
const expectShares = (counts, shares, total) => {
  expect(Object.keys(counts).sort()).toEqual(Object.keys(shares))
  for (const [id, share] of Object.entries(shares)) expect(Math.abs(counts[id] / total - share), id).toBeLessThan(0.025)
}

describe.each(STRATEGY_NAMES)('%s', (strategy) => {
  it('takes the only instance', async () => {
    expect(await spread(setUp([named('a')], { strategy }), 10)).toEqual({ a: 10 })
  })

  it('spreads evenly over equals', async () => {
    expectShares(
      await spread(setUp(weighing({ a: 1, b: 1, c: 1, d: 1 }), { strategy }), 4000),
      { a: 0.25, b: 0.25, c: 0.25, d: 0.25 },
      4000,
    )
  })

  it('drains weight 0, even when that leaves nothing', async () => {
    const lb = setUp(weighing({ a: 0, b: 1, c: 2 }), { strategy })
    expect(await spread(lb, 300)).not.toHaveProperty('a')
    lb.discovery.set('orders', weighing({ a: 0 }))
    await expect(lb.choose('orders')).rejects.toThrow('only instances of weight 0')
  })

  it('starves nobody when lanes alternate', async () => {
    const instances = [named('a'), named('b'), named('x', { version: 'v2' }), named('y', { version: 'v2' })]
    const lb = setUp(instances, {
      strategy,
      canary: { rules: [{ when: { headers: { gray: '1' } }, to: { version: 'v2' } }] },
    })
    expectShares(
      await spread(lb, 4000, (index) => ({ gray: String(index % 2) })),
      { a: 0.25, b: 0.25, x: 0.25, y: 0.25 },
      4000,
    )
  })

  it('does not favour the first instance after each update', async () => {
    const lb = setUp([], { strategy })
    const counts = await tally(6000, async (index) => {
      lb.discovery.set(
        'orders',
        ['a', 'b', 'c'].map((id) => named(id, { revision: index })),
      )
      return (await lb.choose('orders', { hashKey: `key${index}` })).instanceId
    })
    expectShares(counts, { a: 1 / 3, b: 1 / 3, c: 1 / 3 }, 6000)
  })

  it('picks a listed, undrained instance from any list', async () => {
    const lb = setUp([], { strategy })
    const weight = fc.oneof(fc.constant(0), fc.double({ min: 1e-6, max: 1e6, noNaN: true }))
    const property = fc.asyncProperty(fc.array(weight, { maxLength: 20 }), async (weights) => {
      lb.discovery.set('orders', weighing({ ...[...weights, 1] }))
      const instance = await lb.choose('orders', { hashKey: String(weights) })
      return instance.weight > 0 && instance.weight === [...weights, 1][instance.instanceId]
    })
    await fc.assert(property, { seed: 1 })
  })
})

it.each(STRATEGY_NAMES.filter((name) => !['round-robin', 'random'].includes(name)))(
  '%s follows fractional weights',
  async (strategy) => {
    expectShares(
      await spread(setUp(weighing({ a: 0.1, b: 0.25, c: 0.65 }), { strategy }), 4000),
      { a: 0.1, b: 0.25, c: 0.65 },
      4000,
    )
  },
)

it('weighted is exact and smooth', async () => {
  const lb = setUp(weighing({ a: 1.5, b: 0.5, c: 1 }), { strategy: 'weighted' })
  for (let cycle = 0; cycle < 50; cycle++) expect(await picks(lb, 6)).toEqual({ a: 3, b: 1, c: 2 })
})

describe.each(['least-request', 'peak-ewma'])('%s', (strategy) => {
  /** Eight callers on a virtual clock. An instance takes `latency` to answer, or to fail if it `fails`. */
  function scene(behaviour) {
    const clock = virtualClock()
    const lb = setUp(
      ['a', 'b', 'c'].map((id) => named(id)),
      { strategy, circuitBreaker: false },
      clock,
    )
    const call = async ({ instanceId }) => {
      const { latency = 10, fails } = behaviour[instanceId] ?? {}
      await new Promise((resolve) => clock.after(latency, resolve))
      if (fails) throw instanceId
      return instanceId
    }
    return async (count) => {
      let counts
      void tally(count, () => lb.execute('orders', call).catch((id) => id), 8).then((result) => (counts = result))
      while (!counts) await clock.advance(100)
      return { idle: (time) => clock.advance(time), a: 0, ...counts }
    }
  }

  it('shuns a slow instance', async () => {
    expect((await scene({ a: { latency: 200 } })(1500)).a).toBeLessThan(strategy === 'peak-ewma' ? 15 : 100)
  })

  it('is not drawn to one that fails fast, and tries it again once it is well', async () => {
    const behaviour = { a: { latency: 0, fails: true } }
    const run = scene(behaviour)
    expect((await run(1500)).a).toBeLessThan(45)
    behaviour.a = {}
    await run(4000)
    expect((await run(1500)).a).toBeGreaterThan(400)
  })

  it('sends a hung instance no more than its share of the callers', async () => {
    expect((await scene({ a: { latency: 20_000 } })(1500)).a).toBeLessThanOrEqual(4)
  })

  it('tries a slow one again', async () => {
    const behaviour = { a: { latency: 200 } }
    const run = scene(behaviour)
    await run(500)
    behaviour.a = {}
    await run(20_000)
    expect((await run(1500)).a).toBeGreaterThan(250)
  })
})

describe('consistent-hash', () => {
  const owners = async (lb) =>
    Promise.all(
      Array.from({ length: 5000 }, async (_, key) => (await lb.choose('orders', { hashKey: `k${key}` })).instanceId),
    )

  it('moves only the keys of the instance that left, in any process and list order', async () => {
    const before = await owners(setUp(numbered(100), { strategy: 'consistent-hash' }))
    const after = await owners(setUp(numbered(99).reverse(), { strategy: 'consistent-hash' }))
    const moved = before.filter((owner, key) => owner !== after[key])
    expect(new Set(moved)).toEqual(new Set(['i99']))
    expect(moved.length).toBeLessThan(100)
  })

  it.each([
    [undefined, { path: '/carts/7?t=1' }],
    [{ header: 'X-User' }, { headers: { 'x-user': '7' } }],
    [{ cookie: 'user' }, { headers: { cookie: 'a=1; user=7' } }],
    [{ query: 'user' }, { path: '/?user=7' }],
    [(request) => request.header('tenant'), { headers: { tenant: '7' } }],
  ])('takes its key from %o', async (by, request) => {
    const lb = setUp(numbered(5), { strategy: 'consistent-hash', consistentHash: { by } })
    expect(await reached(lb, request)).toHaveLength(1)
    expect(await reached(lb)).toHaveLength(5)
  })

  it('takes a number as its text', async () => {
    const lb = setUp(numbered(100), { strategy: 'consistent-hash' })
    for (const key of [1, 2, 3])
      expect(await lb.choose('orders', { hashKey: key })).toBe(await lb.choose('orders', { hashKey: `${key}` }))
  })

  it('bounds the load of a hot key', async () => {
    const lb = setUp(numbered(5), { strategy: 'consistent-hash', consistentHash: { maxLoad: 1.25 } })
    for (let call = 0; call < 100; call++)
      lb.execute('orders', () => new Promise(() => {}), { hashKey: 'hot' }).catch(() => {})
    expect(Math.max(...lb.snapshot().services[0].instances.map(({ inFlight }) => inFlight))).toBe(25)
  })
})

describe('a user’s strategy', () => {
  it('is made once for each service, as the default or for one', async () => {
    const made = []
    const last = ({ serviceId }) => made.push(serviceId) && { choose: async (instances) => instances.at(-1) }
    const lb = balancer({
      discovery: staticDiscovery({ orders: numbered(3), search: numbered(3), users: numbered(3) }),
      defaults: { strategy: last },
      services: { search: { strategy: () => ({ choose: (instances) => instances[0] }) } },
    })
    expect(await reached(lb)).toEqual(['i2'])
    expect(await lb.execute('users', ({ instanceId }) => instanceId)).toBe('i2')
    expect((await lb.choose('search')).instanceId).toBe('i0')
    expect(made).toEqual(['orders', 'users'])
  })

  it.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('no'))],
    ['returns a stranger', () => named('z')],
  ])('gives way to round robin when it %s', async (_case, choose) => {
    const logger = recordingLogger()
    expect(await picks(balancerFor(numbered(2), { strategy: () => ({ choose }) }, { logger }), 4)).toEqual({
      i0: 2,
      i1: 2,
    })
    expect(logger.lines.at(-1)).toContain('the strategy of orders failed')
  })

  it('may choose nothing', async () => {
    await expect(setUp(numbered(2), { strategy: () => ({ choose() {} }) }).choose('orders')).rejects.toMatchObject({
      code: 'NO_INSTANCE',
    })
  })
})
