import { describe, expect, it } from 'vitest'
import { routeNamer } from '../../src/resilience/routes.js'
import { balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { eject, refused } from '../support/faults.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

/** `a` takes every call that it may; `b` is the spare. */
function setUp(circuitBreaker = {}, fleet = [named('a'), named('b')]) {
  const clock = virtualClock()
  const strategy = () => ({ choose: (instances) => instances[0] })
  const lb = balancerFor(
    fleet,
    { circuitBreaker, strategy, retry: false, timeout: false },
    { clock, random: () => 0.5 },
  )
  const state = () => lb.snapshot().services[0].instances[0].breaker
  const begin = (options = {}) => {
    const call = {}
    const action = ({ instanceId }) =>
      new Promise((resolve, reject) => Object.assign(call, { instanceId, resolve, reject }))
    const ended = lb.execute('orders', action, options).catch((error) => error)
    return {
      ...call,
      ended,
      succeed: () => call.resolve() ?? ended,
      fail: () => call.reject(new Error('broken')) ?? ended,
    }
  }
  const play = async (results, options = {}) => {
    for (const result of results) await begin(options)[result === 'x' ? 'fail' : 'succeed']()
    return state()
  }
  return { lb, clock, state, begin, play }
}

describe('opening', () => {
  it.each([
    ['xxxx.xxxx', 'closed'],
    ['xxxxx', 'open'],
    ['.x'.repeat(9), 'closed'],
    ['.x'.repeat(10), 'open'],
    ['..x'.repeat(50), 'closed'],
    [`${'.'.repeat(500)}${'xx.'.repeat(10)}`, 'open'],
  ])('after %s is %s', async (results, state) => expect(await setUp().play(results)).toBe(state))

  it('counts slow calls if asked', async () => {
    const { begin, clock, state } = setUp({ slowCall: '1s', consecutiveFailures: 1 })
    for (const [latency, expected] of [
      [1000, 'closed'],
      [1001, 'open'],
    ]) {
      const call = begin()
      await clock.advance(latency)
      await call.succeed()
      expect(state()).toBe(expected)
    }
  })

  it('does not count an abort or a 4xx', async () => {
    const { lb, begin, state } = setUp({ consecutiveFailures: 1 }, [
      await backend('a', (_, response) => response.writeHead(429).end()),
    ])
    const controller = new AbortController()
    begin({ signal: controller.signal })
    controller.abort()
    await fetchText(lb)
    expect([state(), lb.snapshot().services[0].instances[0].failures]).toEqual(['closed', 0])
  })

  it('can be turned off while open', async () => {
    const { lb, play, clock } = setUp()
    await play('xxxxx')
    lb.update({ services: { orders: { circuitBreaker: false } } })
    expect(await reached(lb)).toEqual(['a', 'b'])
    await lb.close()
    expect(clock.pending()).toEqual([])
  })
})

describe('recovery', () => {
  it('admits only as many trials as allowed, and frees the slot of an aborted one', async () => {
    const { play, clock, begin, state } = setUp({ trials: 2 })
    await play('xxxxx')
    await clock.advance(5000)
    const controller = new AbortController()
    const calls = [begin(), begin({ signal: controller.signal }), begin()]
    expect(calls.map(({ instanceId }) => instanceId)).toEqual(['a', 'a', 'b'])
    controller.abort()
    await calls[0].succeed()
    expect([state(), await play('.')]).toEqual(['half-open', 'closed'])
  })

  it('ejects for longer on each repeat, up to a cap, and forgives in time', async () => {
    const { play, clock, state } = setUp({ ejectionTime: '1s', maxEjectionTime: '5s' })
    const timeOut = async (results) => {
      await play(results)
      const openedAt = clock.now()
      while (state() === 'open') await clock.advance(1000)
      return clock.now() - openedAt
    }
    expect([await timeOut('xxxxx'), await timeOut('x'), await timeOut('.xxxxx'), await timeOut('x')]).toEqual([
      1000, 2000, 4000, 5000,
    ])
    await play('.')
    await clock.advance(5000)
    expect(await timeOut('xxxxx')).toBe(1000)
  })

  it('is not cancelled, or granted, by late results', async () => {
    const { play, clock, begin, state } = setUp()
    const late = Array.from({ length: 8 }, () => begin())
    await play('xxxxx')
    await late.pop().succeed()
    expect(state()).toBe('open')
    await clock.advance(5000)
    await late.pop().fail()
    await play('.')
    for (const call of late) await call.fail()
    expect(state()).toBe('closed')
  })
})

describe('when all are open', () => {
  it('sends anyway, and a success closes the breaker', async () => {
    const { play } = setUp({}, [named('a')])
    expect([await play('xxxxxx'), await play('.')]).toEqual(['open', 'closed'])
  })

  it('fails fast if asked', async () => {
    const { lb, play, clock } = setUp({ failFast: true }, [named('a')])
    await play('xxxxx')
    await expect(lb.execute('orders', () => 'sent')).rejects.toMatchObject({ code: 'CIRCUIT_OPEN' })
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'CIRCUIT_OPEN' })
    await clock.advance(5000)
    expect(await play('.')).toBe('closed')
  })

  it('stays in the lane', async () => {
    const lb = balancerFor([named('a'), named('x', { version: 'v2' })], { canary: { default: { version: null } } })
    await eject(lb, ['a'])
    expect(await reached(lb)).toEqual(['a'])
  })
})

describe('routes', () => {
  it('cost an instance only its broken endpoint, until that recovers', async () => {
    const [a, b] = await backends('a', 'b')
    a.handler = ({ url }, response) => response.writeHead(url.startsWith('/broken') ? 500 : 200).end('a')
    const clock = virtualClock()
    const lb = balancerFor([a, b], { timeout: false }, { clock })
    const spread = (path) => tally(40, (id) => fetchText(lb, `http://orders/${path}/${id}`))
    expect(await spread('broken')).toEqual({ a: 5, b: 35 })
    expect(await spread('sound')).toEqual({ a: 20, b: 20 })
    expect(lb.snapshot().services[0].instances[0]).toMatchObject({
      breaker: 'closed',
      routeBreakers: [{ route: 'GET /broken/{id}', state: 'open' }],
    })
    a.handler = undefined
    await clock.advance(6000)
    expect(await spread('broken')).toEqual({ a: 20, b: 20 })
  })

  it('cost it everything once many are broken, or it cannot be reached', async () => {
    const many = setUp()
    for (const path of ['/a', '/b', '/c', '/d', '/e']) await many.play('x', { path })
    expect(many.state()).toBe('open')
    const { lb, state } = setUp()
    for (let call = 0; call < 5; call++)
      await lb.execute('orders', () => Promise.reject(refused()), { path: '/a' }).catch(() => {})
    expect(state()).toBe('open')
  })

  it('are bounded in number', async () => {
    const { lb, play } = setUp({ consecutiveFailures: 2, failureRate: false })
    for (let route = 0; route < 200; route++) {
      await play('xx', { route: `route ${route}` })
      await play('.', { route: 'sound' })
    }
    expect(lb.snapshot().services[0].instances[0].routeBreakers).toHaveLength(64)
  })

  it.each([
    ['/users/ann', '/users/{name}'],
    ['/v2/orders/17/items', '/v2/orders/{id}/items'],
    ['/oauth2/token', '/oauth2/token'],
    ['/x/0b9f6c1e-7d7a-4a39-9c1e-3f2a6d1b8c55', '/x/{id}'],
    ['/x/a%20b', '/x/{id}'],
    ['/a/b/c/d/e/f/g/h', '/a/b/c/d/e/f/**'],
  ])('name %s %s', (path, route) => expect(routeNamer(['/users/{name}'])(path)).toBe(route))
})
