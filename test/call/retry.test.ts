import { describe, expect, it } from 'vitest'
import { balancerFor, fetchText, named, tally } from '../support/balancer.js'
import { eject, refused } from '../support/faults.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually } from '../support/wait.js'

const answering =
  (status, headers = {}, body = 'busy') =>
  (_, response) =>
    response.writeHead(status, headers).end(body)
const inOrder = () => ({ choose: (instances) => instances[0] })
const codeOf = (promise) =>
  promise.then(
    () => 'no error',
    (error) => (error.cause ?? error).code,
  )

describe('the retry rule', () => {
  it.each([
    ['GET', '/', 503, {}, 3],
    ['HEAD', '/', 502, {}, 3],
    ['OPTIONS', '/', 504, {}, 3],
    ['GET', '/', 500, {}, 1],
    ['GET', '/', 404, {}, 1],
    ['POST', '/', 503, {}, 1],
    ['PUT', '/', 503, {}, 1],
    ['PUT', '/', 503, { methods: ['put'] }, 3],
    ['POST', '/retryable/x?y', 503, { paths: ['/retryable/**'] }, 3],
    ['POST', '/other', 503, { paths: ['/retryable/**'] }, 1],
    ['GET', '/', 429, { statuses: [429] }, 3],
    ['GET', '/', 503, { maxAttempts: 5 }, 5],
    ['GET', '/', 503, false, 1],
  ])('%s %s answered %i with %j', async (method, path, status, retry, attempts) => {
    const a = await backend('a', answering(status))
    const response = await balancerFor([a], { retry }).fetch(`http://orders${path}`, { method })
    expect([response.status, a.requests.length]).toEqual([status, attempts])
  })

  it('lets a call say whether it is idempotent', async () => {
    const a = await backend('a', answering(503))
    const lb = balancerFor([a])
    await lb.fetch('http://orders/', { method: 'POST', evenkeel: { idempotent: true } })
    await lb.fetch('http://orders/', { evenkeel: { idempotent: false } })
    expect(a.requests.map(({ method }) => method)).toEqual(['POST', 'POST', 'POST', 'GET'])
  })

  it('honours undici’s own idempotent flag', async () => {
    const a = await backend('a', answering(503))
    await balancerFor([a]).dispatcher.request({ origin: 'http://orders', path: '/', method: 'GET', idempotent: false })
    expect(a.requests).toHaveLength(1)
  })

  it('avoids every instance already tried', async () => {
    const lb = balancerFor(
      ['a', 'b', 'c', 'd'].map((id) => named(id)),
      { strategy: 'random', retry: { maxAttempts: 4, budget: false }, circuitBreaker: false },
    )
    for (let call = 0; call < 50; call++) {
      const tried = new Set()
      await lb.execute('orders', ({ instanceId }) => tried.add(instanceId) && Promise.reject(refused())).catch(() => {})
      expect(tried.size).toBe(4)
    }
  })

  it('tries an ejected instance rather than one that just refused', async () => {
    const lb = balancerFor([named('a'), named('b')], {}, { clock: virtualClock() })
    await eject(lb, ['b'])
    expect(
      await lb.execute('orders', ({ instanceId }) => (instanceId === 'a' ? Promise.reject(refused()) : instanceId)),
    ).toBe('b')
  })

  it('neither retries nor blames the instance for the caller’s own mistake', async () => {
    const lb = balancerFor(await backends('a'))
    const request = lb.dispatcher.request({
      origin: 'http://orders',
      path: '/',
      method: 'GET',
      headers: { bad: 'a\nb' },
    })
    expect(await codeOf(request)).toBe('UND_ERR_INVALID_ARG')
    await expect(
      lb.execute('orders', () => Promise.reject('not found'), { idempotent: true, isFailure: () => false }),
    ).rejects.toBe('not found')
    expect(lb.snapshot().services[0].instances[0]).toMatchObject({ attempts: 2, failures: 0, inFlight: 0 })
  })
})

describe('out of attempts', () => {
  it('gives the last response, with its body of any size', async () => {
    const body = 'x'.repeat(1_000_000)
    const servers = await Promise.all(
      ['a', 'b', 'c'].map((name) => backend(name, answering(503, { from: name }, body))),
    )
    const response = await balancerFor(servers, { strategy: inOrder }).fetch('http://orders/')
    expect([response.headers.get('from'), (await response.text()).length]).toEqual(['c', body.length])
  })

  it.each([4, 1_000_000])('gives a held response of %i bytes when no later instance is reached', async (size) => {
    const [a, b, c] = await backends('a', 'b', 'c')
    a.handler = answering(503, {}, 'x'.repeat(size))
    await Promise.all([b.stop(), c.stop()])
    const lb = balancerFor([a, b, c], { strategy: inOrder })
    const response = await lb.fetch('http://orders/')
    expect([response.status, (await response.text()).length]).toEqual([503, size])
    expect(lb.snapshot().services[0].inFlight).toBe(0)
  })

  it.each([{ maxConnections: 1 }, { bulkhead: { maxConcurrent: 1 } }, { bulkhead: { maxConcurrentPerInstance: 1 } }])(
    'does not queue behind its own held response with %j',
    async (limit) => {
      const a = await backend('a', (request, response) =>
        answering(a.requests.length === 1 ? 503 : 200, {}, 'x'.repeat(5_000_000))(request, response),
      )
      expect((await balancerFor([a], limit).fetch('http://orders/')).status).toBe(200)
    },
  )

  it('gives the last real error', async () => {
    const a = await backend('a')
    await a.stop()
    expect(await codeOf(balancerFor([a]).fetch('http://orders/'))).toBe('ECONNREFUSED')
  })
})

describe('waits', () => {
  /** Starts a call, and resolves once its first response is held and the pause before the retry has begun. */
  async function paused(servers, service = {}, init = {}) {
    const clock = virtualClock()
    const lb = balancerFor(servers, { strategy: inOrder, ...service }, { clock, random: () => 0 })
    const call = lb.fetch('http://orders/', init)
    await eventually(() =>
      expect(lb.snapshot().services[0]).toMatchObject({
        inFlight: 0,
        instances: expect.arrayContaining([expect.objectContaining({ attempts: 1 })]),
      }),
    )
    return {
      call,
      clock,
      pauses: () =>
        clock
          .pending()
          .filter(({ foreground }) => foreground)
          .map(({ at }) => at),
    }
  }

  it('back off exponentially, with jitter, up to a cap', async () => {
    const clock = virtualClock()
    const times = []
    const retry = { maxAttempts: 5, backoff: { initial: 100, max: 400 } }
    const call = balancerFor([named('a')], { retry }, { clock, random: () => 0.5 }).execute(
      'orders',
      () => Promise.reject(times.push(clock.now())),
      { idempotent: true },
    )
    await Promise.allSettled([call, clock.advance(5000)])
    expect(times).toEqual([0, 75, 225, 525, 825])
  })

  it('honour Retry-After before asking the same instance again', async () => {
    const a = await backend('a', answering(503, { 'retry-after': '2' }))
    const { call, clock, pauses } = await paused([a])
    expect(pauses()).toEqual([2000])
    a.handler = undefined
    await clock.advance(2000)
    expect((await call).status).toBe(200)
  })

  it.each([
    [503, 25],
    [429, 2000],
  ])('after a %i with Retry-After, go to another instance in %i ms', async (status, pause) => {
    const servers = [await backend('a', answering(status, { 'retry-after': '2' })), await backend('b')]
    const { call, clock, pauses } = await paused(servers, { retry: { statuses: [status] } })
    expect(pauses()).toEqual([pause])
    await clock.advance(pause)
    expect(await (await call).text()).toBe('b')
  })

  it.each([
    ['60', {}],
    ['2', { timeout: { total: '1s' } }],
  ])('are not begun for Retry-After %s with %j', async (seconds, service) => {
    const a = await backend('a', answering(503, { 'retry-after': seconds }))
    const { call } = await paused([a], service)
    expect([(await call).status, a.requests.length]).toEqual([503, 1])
  })

  it('end at once on abort, and nothing more is sent', async () => {
    const a = await backend('a', answering(503))
    const controller = new AbortController()
    const { call, pauses } = await paused([a], {}, { signal: controller.signal })
    controller.abort('enough')
    await expect(call).rejects.toBe('enough')
    expect([pauses(), a.requests.length]).toEqual([[], 1])
  })
})

describe('the budget', () => {
  const service = { retry: { backoff: false, budget: { ratio: 0.25, burst: 0 } }, circuitBreaker: false }

  it('limits retries to a share of the calls', async () => {
    const a = await backend('a', answering(503))
    const lb = balancerFor([a], service)
    await tally(200, () => fetchText(lb), 4)
    expect(a.requests.length).toBeGreaterThan(235)
    expect(a.requests.length).toBeLessThanOrEqual(250)
  })

  it('is not spent by never-sent failovers', async () => {
    const [a, b] = await backends('a', 'b')
    await a.stop()
    const lb = balancerFor([a, b], { ...service, strategy: inOrder })
    expect(await tally(50, () => fetchText(lb))).toEqual({ b: 50 })
  })
})
