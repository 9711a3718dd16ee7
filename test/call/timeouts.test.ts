import { once } from 'node:events'
import { createServer } from 'node:net'
import { PassThrough } from 'node:stream'
import { expect, it, onTestFinished } from 'vitest'
import { balancerFor, fetchText, named } from '../support/balancer.js'
import { backend, readBody } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })
const hanging = (name) => backend(name, () => {})
const failure = (promise) =>
  promise.then(
    () => undefined,
    (error) => error.cause ?? error,
  )

function setUp(instances, service) {
  const clock = virtualClock()
  return { clock, lb: balancerFor(instances, { strategy: inOrder, retry: { backoff: false }, ...service }, { clock }) }
}

it('moves even a POST on after the connect timeout', async () => {
  // It accepts, and never answers the TLS handshake.
  const mute = createServer()
  await once(mute.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void mute.close())
  const { lb, clock } = setUp([`https://127.0.0.1:${mute.address().port}`, await backend('b')], {
    timeout: { connect: '500ms' },
  })
  const call = fetchText(lb, 'http://orders/', { method: 'POST', body: 'x' })
  const [socket] = await once(mute, 'connection')
  await clock.advance(500)
  expect(await call).toBe('b')
  await once(socket.resume(), 'close')
})

it('retries a GET, but not a POST, after the attempt timeout, and closes the hung connection', async () => {
  const [a, b] = [await hanging('a'), await backend('b')]
  const { lb, clock } = setUp([a, b], { timeout: { attempt: '5s', connect: false } })
  const calls = [fetchText(lb), failure(lb.fetch('http://orders/', { method: 'POST' }))]
  await eventually(() => expect(a.requests).toHaveLength(2))
  const closed = []
  a.server.on('connection', (socket) => closed.push(socket))
  await clock.advance(5000)
  expect(await Promise.all(calls)).toMatchObject([
    'b',
    { code: 'TIMEOUT', message: expect.stringContaining(`at 127.0.0.1:${a.port} within 5s`) },
  ])
  await eventually(async () => expect(await a.openConnections()).toBe(closed.length))
})

it('bounds all attempts by the total, and aborts the signal of execute', async () => {
  const { lb, clock } = setUp([named('a'), named('b'), named('c')], { timeout: { attempt: '4s', total: '6s' } })
  const signals = []
  const call = failure(
    lb.execute('orders', (_, signal) => new Promise(() => signals.push(signal)), { idempotent: true }),
  )
  await clock.advance(6000)
  expect((await call).message).toContain('raise timeout.total')
  expect(signals.map(({ reason }) => reason.code)).toEqual(['TIMEOUT', 'TIMEOUT'])
  expect(clock.pending().filter(({ foreground }) => foreground)).toEqual([])
})

it('takes a call’s own timeout', async () => {
  const a = await hanging('a')
  const { lb, clock } = setUp([a], {})
  const call = failure(lb.fetch('http://orders/', { evenkeel: { timeout: { total: 50 } } }))
  await eventually(() => expect(a.requests).toHaveLength(1))
  await clock.advance(50)
  expect((await call).code).toBe('TIMEOUT')
})

it('does not cut a response that has begun', async () => {
  const finish = gate()
  const a = await backend('a', (_, response) => response.write('a') && finish.then(() => response.end('b')))
  const { lb, clock } = setUp([a], { timeout: { attempt: '1s', total: '1s' } })
  const response = await lb.fetch('http://orders/')
  await clock.advance(60_000)
  finish.open()
  expect(await response.text()).toBe('ab')
})

it('cuts a body that falls silent, counting from its last chunk', async () => {
  const opened = gate()
  const a = await backend('a', (_, response) => opened.open(response.flushHeaders() ?? response))
  const { lb, clock } = setUp([a], { timeout: { idle: '1s' } })
  const reader = (await lb.fetch('http://orders/')).body.getReader()
  for (let chunk = 0; chunk < 3; chunk++) {
    await clock.advance(900)
    await Promise.all([reader.read(), opened.then((response) => response.write('x'))])
  }
  const [error] = await Promise.all([failure(reader.read()), clock.advance(1000)])
  expect([error.code, lb.snapshot().services[0].instances[0].failures]).toEqual(['UND_ERR_BODY_TIMEOUT', 1])
})

it('does not take a slow reader for a silent body', async () => {
  const a = await backend('a', (_, response) => response.end(Buffer.alloc(20_000_000)))
  const { lb, clock } = setUp([a], { timeout: { idle: '1s' } })
  const { body } = await lb.dispatcher.request({ origin: 'http://orders', path: '/', method: 'GET' })
  await eventually(() => expect(body.readableLength).toBeGreaterThanOrEqual(body.readableHighWaterMark))
  await clock.advance(60_000)
  expect((await body.arrayBuffer()).byteLength).toBe(20_000_000)
  expect(clock.pending().map(({ at }) => at)).toEqual([600_000])
})

it('sees the progress of one large chunk', async () => {
  const clock = virtualClock()
  const a = await backend('a', async (request, response) => {
    let size = 0
    for await (const chunk of request) {
      size += chunk.length
      await clock.advance(chunk.length / 20_000)
    }
    response.end(String(size))
  })
  const lb = balancerFor([a], { timeout: { attempt: '1s' } }, { clock })
  expect(await fetchText(lb, 'http://orders/', { method: 'POST', body: Buffer.alloc(60_000_000) })).toBe('60000000')
  expect(clock.now()).toBeGreaterThan(2000)
})

it('lets an upload take long while it moves, and does not blame the instance when it stalls', async () => {
  let received = 0
  const a = await backend('a', (request) => readBody(request.on('data', () => received++)).catch(() => {}))
  const { lb, clock } = setUp([a], { timeout: { attempt: '1s' } })
  const body = new PassThrough()
  let error
  void failure(lb.dispatcher.request({ origin: 'http://orders', path: '/', method: 'POST', body })).then(
    (result) => (error = result),
  )
  for (let chunk = 1; chunk <= 5; chunk++) {
    body.write('x')
    await eventually(() => expect(received).toBe(chunk))
    await clock.advance(900)
  }
  expect(error).toBeUndefined()
  await clock.advance(100)
  await eventually(() => expect(error.code).toBe('TIMEOUT'))
  expect([lb.snapshot().services[0].instances[0].failures, body.destroyed]).toEqual([0, true])
})

it.each([
  ['a transformer', { transformers: () => new Promise(() => {}) }],
  ['a free connection', { maxConnections: 1 }],
])('does not blame the instance for a wait for %s', async (_what, service) => {
  const a = await backend('a', (_, response) => response.write('busy for ever'))
  const { lb, clock } = setUp([a], { timeout: { attempt: '1s' }, retry: false, ...service })
  const holder = service.maxConnections && (await lb.fetch('http://orders/'))
  const call = failure(lb.dispatcher.request({ origin: 'http://orders', path: '/', method: 'GET' }))
  await clock.advance(1000)
  expect((await call).message).toContain('was not sent the request within 1s')
  expect(lb.snapshot().services[0].instances[0].failures).toBe(0)
  await holder?.body.cancel()
})
