import { describe, expect, it } from 'vitest'
import { balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { eject } from '../support/faults.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })

describe('health checks', () => {
  it('take an instance out and back at their thresholds, on a port and path of their own', async () => {
    const clock = virtualClock()
    let answer = 200
    const management = await backend(
      'management',
      (_, response) => answer === 'never' || response.writeHead(answer).end('{}'),
    )
    const healthCheck = { port: management.port, interval: '10s', timeout: '1s', jitter: 0, healthyThreshold: 3 }
    const lb = balancerFor([named('a')], { healthCheck }, { clock })
    await lb.choose('orders')
    const verdicts = []
    for (answer of [200, 503, 200, 503, 'never', 200, 200, 204]) {
      const asked = management.requests.length
      await clock.advance(asked === 0 ? 0 : 10_000)
      await eventually(() => expect(management.requests).toHaveLength(asked + 1))
      if (answer === 'never') await clock.advance(1000)
      await eventually(() => expect(clock.pending().map(({ at }) => at)).toContain(clock.now() + 10_000))
      verdicts.push(lb.snapshot().services[0].instances[0].healthy)
    }
    expect(verdicts).toEqual([true, true, true, true, false, false, false, true])
    expect(management.requests[0].url).toBe('/actuator/health')
  })

  it('follow the list, steer traffic and can be turned off', async () => {
    const [a, b] = await backends('a', 'b')
    b.handler = ({ url }, response) => response.writeHead(url === '/up' ? 503 : 200).end('b')
    const lb = balancerFor([a], { healthCheck: { path: '/up', interval: 20, timeout: '30s' } })
    await lb.choose('orders')
    lb.discovery.set('orders', [a.with({}), b.with({})])
    await eventually(async () => expect(await reached(lb)).toEqual(['a']))
    lb.update({ services: { orders: { healthCheck: false } } })
    expect(await reached(lb)).toEqual(['a', 'b'])
  })

  it('do not readmit an instance whose calls fail', async () => {
    const [a, b] = await backends('a', 'b')
    const lb = balancerFor([a, b], {
      healthCheck: { interval: 10, timeout: '30s' },
      circuitBreaker: { ejectionTime: '1h' },
    })
    await eject(lb, ['a'])
    await eventually(() => expect(a.requests.length).toBeGreaterThan(3))
    expect(await reached(lb)).toEqual(['b'])
  })
})

describe('hedging', () => {
  async function stalled(service, init = {}) {
    const clock = virtualClock()
    const cut = gate()
    const [a, b] = [await backend('a', (_, response) => response.on('close', cut.open)), await backend('b')]
    const story = []
    const hooks = { onComplete: ({ status, hedge }) => story.push([status, hedge]) }
    const lb = balancerFor([a, b], { strategy: inOrder, hedge: { delay: 50 }, hooks, ...service }, { clock })
    const call = fetchText(lb, 'http://orders/', init)
    call.catch(() => {})
    await eventually(() => expect(a.requests).toHaveLength(1))
    await clock.advance(50)
    return { lb, call, cut, story }
  }

  it('races a second instance, and cancels the loser without blaming it', async () => {
    const { lb, call, cut, story } = await stalled({})
    expect(await call).toBe('b')
    await cut
    expect(story).toEqual([
      ['discarded', false],
      ['success', true],
    ])
    expect(lb.snapshot().services[0]).toMatchObject({ inFlight: 0, instances: [{ failures: 0 }, {}] })
  })

  it('sends a repeatable body whole to both', async () => {
    const { call } = await stalled({ retry: { methods: ['PUT'] } }, { method: 'PUT', body: 'data' })
    expect(await call).toBe('b')
  })

  it.each([
    ['a POST', {}, { method: 'POST' }],
    ['a call beyond the budget', { hedge: { delay: 50, budget: { burst: 0 } } }, {}],
    ['a call that opts out', {}, { evenkeel: { hedge: false } }],
  ])('leaves %s alone', async (_case, service, init) => {
    const { lb } = await stalled(service, init)
    expect(lb.snapshot().services[0].instances.map(({ attempts }) => attempts)).toEqual([1, 0])
  })

  it('does not let a quick 500 beat the original', async () => {
    const finish = gate()
    const a = await backend('a', (_, response) => finish.then(() => response.end('a')))
    const b = await backend('b', (_, response) => response.writeHead(500).end())
    const hooks = { onComplete: finish.open }
    expect(await fetchText(balancerFor([a, b], { strategy: inOrder, hedge: { delay: 1 }, hooks }))).toBe('a')
  })

  it.each([
    [{}, 3],
    [false, 2],
  ])('stays within the attempts of retry: %j', async (retry, expected) => {
    const clock = virtualClock()
    const lb = balancerFor(
      [...'abcde'].map((id) => named(id)),
      { hedge: { delay: 10 }, retry },
      { clock },
    )
    let attempts = 0
    const failSlowly = () => new Promise((_, reject) => clock.after(100, () => reject(++attempts)))
    await Promise.allSettled([lb.execute('orders', failSlowly, { idempotent: true }), clock.advance(5000)])
    expect(attempts).toBe(expected)
  })

  it('learns its delay from a quantile of recent calls', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a'), named('b')], { hedge: { quantile: 0.9, budget: { burst: 100 } } }, { clock })
    const starts = []
    const taking = (latency) =>
      lb.execute('orders', () => new Promise((resolve) => starts.push(clock.now()) && clock.after(latency, resolve)), {
        idempotent: true,
      })
    await Promise.all([...Array.from({ length: 100 }, (_, index) => taking(index + 1)), clock.advance(100)])
    await Promise.all([taking(1000), clock.advance(1000)])
    expect(starts.slice(100)).toEqual([100, 191])
  })
})

describe('bulkhead', () => {
  function setUp(bulkhead, fleet = [named('a'), named('b')], service = {}) {
    const clock = virtualClock()
    const lb = balancerFor(fleet, { bulkhead, strategy: inOrder, ...service }, { clock })
    const running = []
    const call = (name, options = {}) =>
      lb
        .execute(
          'orders',
          ({ instanceId }) => new Promise((finish) => running.push({ label: `${name}@${instanceId}`, finish })),
          options,
        )
        .catch((error) => error)
    return { lb, clock, call, running, labels: () => running.map(({ label }) => label) }
  }

  it('caps the service, and serves its bounded queue in order', async () => {
    const { lb, clock, call, running, labels } = setUp({ maxConcurrent: 1, maxQueue: 3, queueTimeout: '1s' })
    const controller = new AbortController()
    const calls = [call(1), call(2, { signal: controller.signal }), call(3), call(4), call(5)]
    expect((await calls[4]).message).toContain('its queue is full')
    expect(lb.snapshot().services[0]).toMatchObject({ inFlight: 1, queued: 3 })
    controller.abort()
    running[0].finish()
    await clock.advance(1000)
    expect(await calls[3]).toMatchObject({ code: 'BULKHEAD_FULL', message: expect.stringContaining('within 1s') })
    expect(labels()).toEqual(['1@a', '3@a'])
  })

  it('steers around a full instance, and wakes the queue when one joins', async () => {
    const { lb, call, labels } = setUp({ maxConcurrentPerInstance: 1 })
    for (const name of [1, 2, 3]) call(name)
    expect(labels()).toEqual(['1@a', '2@b'])
    lb.discovery.set('orders', [named('a'), named('b'), named('c')])
    expect(labels()).toEqual(['1@a', '2@b', '3@c'])
  })

  it('does not let a full lane hold up another', async () => {
    const { clock, call, running, labels } = setUp(
      { maxConcurrentPerInstance: 1 },
      [named('a', { version: 'x' }), named('b', { version: 'y' })],
      { canary: { header: 'version' } },
    )
    for (const [name, version] of [
      [1, 'x'],
      [2, 'y'],
      [3, 'x'],
      [4, 'y'],
    ])
      call(name, { headers: { version } })
    running[1].finish()
    await clock.advance(0)
    expect(labels()).toEqual(['1@a', '2@b', '4@b'])
  })

  it('holds on real sockets', async () => {
    let active = 0
    let most = 0
    const a = await backend('a', (_, response) => {
      most = Math.max(most, ++active)
      setImmediate(() => active-- && response.end('a'))
    })
    const lb = balancerFor([a], { bulkhead: { maxConcurrent: 3, queueTimeout: '1m' } })
    expect(await tally(200, () => fetchText(lb), 32)).toEqual({ a: 200 })
    expect(most).toBeLessThanOrEqual(3)
  })
})
