import { getEventListeners, once } from 'node:events'
import { PassThrough } from 'node:stream'
import axios from 'axios'
import { request } from 'undici'
import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../src/index.js'
import { gatewayWith, open, route } from '../gateway/support.js'
import { clientOf, get, grpcServer, metadataOf } from '../grpc/support.js'
import { balancerFor, fetchText, named, tally } from '../support/balancer.js'
import { h2Backend, h2Client } from '../support/h2.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

const TIMEOUT = 'x-evenkeel-timeout-ms'
const RETRY = 'x-evenkeel-retry'
const ENVOY = 'x-envoy-expected-rq-timeout-ms'

function withDeadlines(instances, service = {}) {
  const clock = virtualClock()
  return Object.assign(balancerFor(instances, service, { deadlines: true, clock }), { clock })
}
const told = ({ requests }, name = TIMEOUT) => requests.map(({ headers }) => headers[name])
const outcomeOf = (call) => call.catch((error) => error.cause ?? error)
/** Never answers, and counts the requests that are still open. */
async function hanging(name = 'hanging') {
  const self = await backend(name, (_, response) => {
    self.responses.push(response)
    self.open++
    response.on('close', () => self.open--)
  })
  return Object.assign(self, { open: 0, responses: [] })
}
/** A service behind the middleware. */
function hop(lb, handle, options = {}, start = backend) {
  const middleware = lb.middleware(options)
  return start('hop', (incoming, response) => middleware(incoming, response, () => handle(incoming, response)))
}

describe('an attempt', () => {
  it('says for how long it is waited for, through every face', async () => {
    const a = await backend('a')
    const lb = withDeadlines([a])
    await fetchText(lb)
    await fetchText(lb, 'http://orders/', { evenkeel: { timeout: { total: '2s' } } })
    await lb.withContext({ timeout: 700 }, () => axios.get('http://orders/', { httpAgent: lb.httpAgent, proxy: false }))
    await lb.withContext({ timeout: '1h' }, () => request('http://orders/', { dispatcher: lb.dispatcher }))
    await fetchText(lb, 'http://orders/', { headers: { [TIMEOUT]: '5' } })
    await fetchText(lb, 'http://orders/', { headers: { [TIMEOUT]: '99999' } })
    await fetchText(lb, 'http://orders/', { evenkeel: { timeout: false } })
    expect(told(a)).toEqual(['30000', '2000', '700', '30000', '5', '30000', undefined])
    expect(await lb.execute('orders', (_instance, _signal, { headers }) => headers)).toEqual({ [TIMEOUT]: '30000' })
  })

  it('does not say timeout.attempt of an upload that may be long, as that counts from its end', async () => {
    const a = await backend('a')
    const lb = withDeadlines([a])
    const post = (body) => request('http://orders/', { dispatcher: lb.dispatcher, method: 'POST', body })
    await post('short')
    await post(new PassThrough().end('unknown'))
    await lb.withContext({ timeout: '1h' }, () => post(new PassThrough().end('unknown')))
    expect(told(a)).toEqual(['30000', undefined, '3600000'])
  })

  it('says nothing to an ordinary host, or with the option off', async () => {
    const [a, b] = await backends('a', 'b')
    const [on, off] = [withDeadlines([b]), balancerFor([a])]
    await on.withContext({ timeout: '1s' }, () => fetchText(on, a.url))
    await off.withContext({ timeout: '1h', headers: { [TIMEOUT]: '0', [RETRY]: '1' } }, () => fetchText(off))
    expect([...told(a), ...told(a, RETRY)]).toEqual(Array(4).fill(undefined))
  })

  it('says it in grpc-timeout over gRPC, where only a request’s deadline limits a stream', async () => {
    const a = await grpcServer('a')
    const lb = withDeadlines([a], { timeout: { attempt: '100s' } })
    const client = clientOf(lb)
    await get(client)
    await lb.withContext({ timeout: '50s' }, () => get(client, '?', metadataOf({}), { deadline: Date.now() + 200_000 }))
    await client.list('x').toArray()
    await lb.withContext({ timeout: '300s' }, () => client.list('x').toArray())
    const tens = a.calls.map((call) => Math.ceil((Number(call.getDeadline()) - Date.now() - 1000) / 50_000) * 50)
    expect(tens).toEqual([100, 50, Number.POSITIVE_INFINITY, 300])
    expect(a.calls[0].metadata.get(TIMEOUT)).toEqual([])
  })
})

describe('the middleware', () => {
  async function passedOn(headers, options = {}) {
    const a = await backend('a')
    const lb = withDeadlines([a])
    const seen = []
    const server = await hop(
      lb,
      async (incoming, response) => {
        seen.push(incoming.headers[TIMEOUT])
        lb.clock.stall(100)
        response.end(await outcomeOf(fetchText(lb)).then((result) => result.message ?? result))
      },
      options,
    )
    return { text: await (await fetch(server.url, { headers })).text(), told: told(a), retry: told(a, RETRY), seen }
  }

  it.each([
    [{ [TIMEOUT]: '1000' }, '900'],
    [{ [ENVOY]: '1000' }, '900'],
    [{ [TIMEOUT]: '2000, 1500', [ENVOY]: '3000' }, '1400'],
    [{ [TIMEOUT]: '9999999999' }, '30000'],
    [{ [TIMEOUT]: 'soon', [ENVOY]: '0' }, '30000'],
    [{ [TIMEOUT]: '-5' }, '30000'],
  ])('reads %j, and calls get what is left', async (headers, left) => {
    expect((await passedOn(headers)).told).toEqual([left])
  })

  it('sends no call that has no time left, and says whose deadline it was', async () => {
    expect(await passedOn({ [ENVOY]: '100' })).toMatchObject({
      told: [],
      text: expect.stringContaining(
        `was not called, as the deadline of 100ms that the request's caller, in ${ENVOY}, set had passed`,
      ),
    })
  })

  it('drops what an outsider says', async () => {
    const outcome = await passedOn({ [TIMEOUT]: '1', [ENVOY]: '1', [RETRY]: '1' }, { trust: false })
    expect(outcome).toEqual({ text: 'a', told: ['30000'], retry: [undefined], seen: [undefined] })
  })

  it('lets a response that has begun to stream outlast the deadline, as its caller then waits on', async () => {
    const slow = await hanging()
    const lb = withDeadlines([slow])
    const signals = []
    const server = await hop(lb, async (_, response) => {
      const early = fetchText(lb)
      signals.push(lb.requestSignal())
      response.write('head ')
      response.end(await early)
    })
    const response = await fetch(server.url, { headers: { [TIMEOUT]: '100' } })
    await eventually(() => expect(slow.open).toBe(1))
    await lb.clock.advance(200)
    slow.responses[0].end('late')
    expect([await response.text(), signals[0].aborted]).toEqual(['head late', false])
  })

  it.each([
    ['HTTP/1.1', backend, ({ port }) => open(port, '/').end()],
    ['HTTP/2', h2Backend, ({ url }) => h2Client(url).open('/')],
  ])(
    'when a client of %s leaves, cancels reads, lets a sent write finish, and begins nothing',
    async (_, start, ask) => {
      const orders = await hanging()
      const lb = withDeadlines([orders])
      const [outcomes, signals] = [gate(), []]
      const handle = async () => {
        signals.push(lb.requestSignal())
        const write = outcomeOf(fetchText(lb, 'http://orders/', { method: 'POST' }))
        const read = await outcomeOf(fetchText(lb))
        const later = await outcomeOf(fetchText(lb, 'http://orders/', { method: 'POST' }))
        outcomes.open([read.message, later.code, await write])
      }
      const client = ask(await hop(lb, handle, {}, start))
      await eventually(() => expect(orders.open).toBe(2))
      client.destroy(new Error('leaving'))
      await eventually(() => expect([orders.open, signals[0].aborted]).toEqual([1, true]))
      orders.responses.find(({ req }) => req.method === 'POST').end('written')
      expect(await outcomes).toEqual([expect.stringContaining('has left'), 'ERR_CALLER_LEFT', 'written'])
      expect(orders.requests).toHaveLength(2)
    },
  )

  it('does not take a response that has been sent for a client that left', async () => {
    const lb = withDeadlines(await backends('a'))
    const outcome = gate()
    const server = await hop(lb, (_, response) =>
      response.end().on('close', () => outcome.open(outcomeOf(fetchText(lb)))),
    )
    await fetch(server.url)
    expect(await outcome).toBe('a')
  })

  it('cancels nothing with the option off', async () => {
    const lb = balancerFor(await backends('a'))
    const outcome = gate()
    const server = await hop(lb, (_, response) =>
      response.on('close', () => outcome.open(Promise.all([lb.requestSignal(), fetchText(lb)]))),
    )
    const client = open(server.port, '/', { headers: { [TIMEOUT]: '0' } }).end()
    await eventually(() => expect(server.requests).toHaveLength(1))
    client.destroy()
    expect(await outcome).toEqual([undefined, 'a'])
  })
})

describe('withContext', () => {
  it.each([true, false])('ends its calls and its signal at its timeout; deadlines: %s', async (deadlines) => {
    const [slow, clock] = [await hanging(), virtualClock()]
    const lb = balancerFor([slow], {}, { clock, deadlines })
    const [call, signal] = lb.withContext({ timeout: '300ms' }, () => [outcomeOf(fetchText(lb)), lb.requestSignal()])
    await eventually(() => expect(slow.open).toBe(1))
    await clock.advance(299)
    expect([slow.open, signal.aborted]).toEqual([1, false])
    await clock.advance(1)
    expect([await call, signal.reason]).toMatchObject([
      {
        code: 'TIMEOUT',
        message: expect.stringContaining('did not answer before the deadline of 300ms that withContext() set'),
      },
      { name: 'TimeoutError' },
    ])
    await eventually(() => expect(slow.open).toBe(0))
  })

  it('can only shorten the deadline around it, unless it detaches, which keeps the marks', async () => {
    const a = await backend('a')
    const lb = withDeadlines([a])
    lb.update({ propagate: ['tenant'] })
    const job = new AbortController()
    await lb.withContext({ timeout: '1s', signal: job.signal, headers: { tenant: 'x', [RETRY]: '1' } }, async () => {
      await lb.withContext({ timeout: '5s' }, () => fetchText(lb))
      await lb.withContext({ timeout: 200 }, () => fetchText(lb))
      job.abort('stopped')
      expect(await outcomeOf(lb.withContext({ timeout: '5s' }, () => fetchText(lb)))).toMatchObject({
        cause: 'stopped',
      })
      await lb.withContext({ detach: true, timeout: '5s' }, () => fetchText(lb))
    })
    expect([told(a), told(a, 'tenant'), told(a, RETRY)]).toEqual([
      ['1000', '200', '5000'],
      ['x', 'x', 'x'],
      ['1', '1', undefined],
    ])
  })

  it('reads headers that are Buffers, as a queue’s client gives them', async () => {
    const a = await backend('a')
    const lb = withDeadlines([a])
    await lb.withContext({ headers: { [TIMEOUT]: Buffer.from('5000') } }, () => fetchText(lb))
    expect(told(a)).toEqual(['5000'])
  })

  it('leaves no listener on a signal that outlives its calls', async () => {
    const lb = withDeadlines(await backends('a'))
    const { signal } = new AbortController()
    expect(await tally(50, () => lb.withContext({ signal }, () => fetchText(lb)), 25)).toEqual({ a: 50 })
    expect(getEventListeners(signal, 'abort')).toEqual([])
  })

  it('runs the fallback for a call without time', async () => {
    const lb = withDeadlines(await backends('a'), { fallback: { body: 'cached' } })
    expect(await lb.withContext({ timeout: -1 }, () => fetchText(lb))).toBe('cached')
  })

  it('cancels a gRPC call, also one that waits for an instance', async () => {
    const lb = balancerFor([], {}, { deadlines: true })
    const call = () => get(clientOf(lb), '?', metadataOf({}, { waitForReady: true })).catch(({ code }) => code)
    expect(await lb.withContext({ signal: AbortSignal.abort() }, call)).toBe(1)
    expect(await lb.withContext({ timeout: 0 }, call)).toBe(4)
  })

  it.each([[{ timeout: 'soon' }], [{ signal: {} }], [{ detach: 'yes' }]])('refuses %j', (context) => {
    expect(() => withDeadlines([]).withContext(context, () => {})).toThrow(Object.keys(context)[0])
  })
})

describe('retries', () => {
  const failing = (name) => backend(name, (_, response) => response.writeHead(503).end())

  it('are marked, but not a move from an instance that was never reached', async () => {
    const [dead, a] = [await backend('dead'), await failing('a')]
    await dead.stop()
    await fetchText(balancerFor([dead, a], { retry: { maxAttempts: 4 } }, { deadlines: true }))
    expect(told(a, RETRY).slice(0, 2)).toEqual([undefined, '1'])
  })

  it('are not made for a request that is one itself, though it still gets past a dead instance', async () => {
    const [dead, a, b] = [await backend('dead'), await failing('a'), await failing('b')]
    await dead.stop()
    const lb = balancerFor([dead, a, b], { strategy: () => ({ choose: ([first]) => first }) }, { deadlines: true })
    const call = () =>
      lb.withContext({ headers: { [RETRY]: '1' } }, async () => (await lb.fetch('http://orders/')).status)
    expect([await call(), a.requests.length, b.requests.length]).toEqual([503, 1, 0])
  })
})

describe('a short deadline is not held against an instance', () => {
  it.each([
    ['that is still at work', () => new Promise(() => {})],
    [
      'that gives up just before it',
      (clock) => new Promise((_, reject) => clock.after(48, () => reject(new Error('late')))),
    ],
  ])('%s', async (_, hurried) => {
    const lb = withDeadlines([named('quick'), named('slower')])
    const { clock } = lb
    const action = ({ instanceId }, _signal, { headers }) =>
      instanceId === 'slower' && headers[TIMEOUT] === '50'
        ? hurried(clock)
        : new Promise((resolve) => clock.after(instanceId === 'quick' ? 40 : 70, () => resolve(instanceId)))
    const call = (timeout) => lb.withContext({ timeout }, () => lb.execute('orders', action)).catch(({ code }) => code)
    const drive = (timeout, count) => {
      const counts = tally(count, () => call(timeout), 4)
      return clock.advance(count * 20).then(() => counts)
    }
    await drive('10s', 100)
    expect(await drive(50, 1000)).toEqual({ quick: 500, TIMEOUT: 500 })
    expect(lb.snapshot().services[0].instances[1]).toMatchObject({ failures: 0, breaker: 'closed', share: 1 })
  })
})

describe('the gateway', () => {
  const start = (service, options = {}, deadlines = true) =>
    gatewayWith(
      { routes: [route('lb://orders', 'Path=/orders'), route(service)], ...options },
      { deadlines, clock: virtualClock(), discovery: staticDiscovery({ orders: [service.url] }) },
    )

  it.each([
    ['passes the deadline to a service', {}, true, '/orders', ['700', undefined, '1']],
    ['passes none to a fixed address', {}, true, '/other', [undefined, undefined, undefined]],
    ['believes no outsider', { trustMarks: false }, true, '/orders', ['30000', undefined, undefined]],
    ['lets no outsider speak to its services', { trustMarks: false }, false, '/orders', [undefined, '700', undefined]],
  ])('%s', async (_, options, deadlines, path, expected) => {
    const a = await backend('a')
    await (await start(a, options, deadlines)).get(path, {
      headers: { [TIMEOUT]: '900', [ENVOY]: '700', [RETRY]: '1' },
    })
    expect([TIMEOUT, ENVOY, RETRY].flatMap((name) => told(a, name))).toEqual(expected)
  })

  it('answers 504 when no time is left, which opens no breaker', async () => {
    const a = await backend('a')
    const breaker = { name: 'CircuitBreaker', args: { consecutiveFailures: 1 } }
    const { get } = await start(a, { routes: [route('lb://orders', [], breaker)] })
    expect([(await get('/', { headers: { [TIMEOUT]: '0' } })).status, (await get('/')).text]).toEqual([504, 'a'])
  })

  it('lets a write finish when its client leaves, and cancels a read', async () => {
    const orders = await hanging()
    const { port, lb } = await start(orders)
    const clients = [open(port, '/orders', { method: 'POST' }).end('order')]
    await eventually(() => expect(orders.open).toBe(1))
    clients.push(open(port, '/orders').end())
    await eventually(() => expect(orders.open).toBe(2))
    for (const client of clients) await once(client.destroy(), 'close').catch(() => {})
    await eventually(() => expect(orders.responses.map(({ closed }) => closed)).toEqual([false, true]))
    orders.responses[0].end('written')
    await eventually(() => expect(lb.snapshot().services[0].instances[0]).toMatchObject({ inFlight: 0, successes: 1 }))
  })
})

describe('a chain of the gateway, an HTTP service and a gRPC service, with no code in the handlers', () => {
  async function chainTo(leaves) {
    const last = balancerFor(leaves, {}, { deadlines: true })
    const rpc = await grpcServer('rpc', {
      get(call, answer) {
        const client = new AbortController()
        call.on('cancelled', () => client.abort())
        const context = {
          headers: call.metadata.getMap(),
          timeout: call.getDeadline() - Date.now(),
          signal: client.signal,
        }
        last
          .withContext(context, () => last.fetch('http://orders/'))
          .then(
            async (response) => answer(response.ok ? null : { code: 14 }, await response.text()),
            () => answer({ code: 14 }),
          )
      },
    })
    const middle = balancerFor([rpc], {}, { deadlines: true })
    const client = clientOf(middle, { idempotent: true })
    const front = await hop(middle, (_, response) =>
      get(client).then(
        (text) => response.end(text),
        () => response.writeHead(503).end(),
      ),
    )
    const discovery = staticDiscovery({ front: [front.url] })
    return gatewayWith({ routes: [route('lb://front')] }, { deadlines: true, discovery })
  }
  const requestsTo = (leaves) => leaves.flatMap(({ requests }) => requests)

  it('has one deadline, and no work is left once the user has gone', async () => {
    const leaves = [await hanging('a'), await hanging('b'), await hanging('c')]
    const { port } = await chainTo(leaves)
    const user = open(port, '/', { headers: { [TIMEOUT]: '20000' } }).end()
    await eventually(() => expect(requestsTo(leaves)).not.toEqual([]))
    expect(Number(requestsTo(leaves)[0].headers[TIMEOUT])).toBeLessThan(20_010)
    user.destroy()
    await eventually(() => expect(leaves.map(({ open }) => open)).toEqual([0, 0, 0]))
  })

  it('makes 7 requests of a service that is down, not 27', async () => {
    const leaves = await Promise.all(
      ['a', 'b', 'c'].map((name) => backend(name, (_, response) => response.writeHead(503).end())),
    )
    const { get: ask } = await chainTo(leaves)
    expect([(await ask('/')).status, requestsTo(leaves).length]).toEqual([503, 7])
  })

  it('loses no call to one instance that hangs and one that is dead', async () => {
    const [dead, good] = await backends('dead', 'good')
    await dead.stop()
    const { get: ask } = await chainTo([await hanging(), dead, good])
    expect(await tally(60, async () => (await ask('/')).text, 6)).toEqual({ good: 60 })
  })
})
