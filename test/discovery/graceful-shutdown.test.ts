import { once } from 'node:events'
import { createServer } from 'node:http2'
import { connect } from 'node:net'
import { connect as connectSecurely } from 'node:tls'
import { request } from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { gracefulShutdown } from '../../src/index.js'
import { get, grpcServer, plainClientOf } from '../grpc/support.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { h2Backend, h2Client } from '../support/h2.js'
import { recordingLogger } from '../support/logger.js'
import { backend, readBody } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

async function call(url) {
  const { headers, body } = await request(url)
  return { text: await body.text(), connection: headers.connection }
}

/** A server with one request in flight, which is answered when `finish` is opened. */
async function busyServer() {
  const finish = gate()
  const busy = await backend('busy', (_request, response) => finish.then(() => response.end('done')))
  busy.server.keepAliveTimeout = 600_000
  const inFlight = call(busy.url).catch((error) => error)
  await eventually(() => expect(busy.requests).toHaveLength(1))
  return { ...busy, finish, inFlight }
}

it('starts the wait only once it has deregistered, serves throughout it, and then stops listening', async () => {
  const { server, url } = await backend('orders')
  const [clock, deregistered] = [virtualClock(), gate()]
  expect(await call(url)).toEqual({ text: 'orders', connection: 'keep-alive' })

  const result = gracefulShutdown({ server, registrations: [{ deregister: () => deregistered }], clock })
  await clock.advance(60_000)
  deregistered.open()
  await clock.advance(4999)
  expect(await call(url)).toEqual({ text: 'orders', connection: 'close' })
  await clock.advance(1)
  expect(await result).toEqual({ deregistered: true, drained: true })
  await expect(call(url)).rejects.toMatchObject({ code: 'ECONNREFUSED' })
})

it('lets a request in flight finish, and does not wait for its kept-alive connection', async () => {
  const { server, finish, inFlight } = await busyServer()
  const result = gracefulShutdown({ server, registrations: [], wait: 0, timeout: '10m' })
  await eventually(() => expect(server.listening).toBe(false))
  finish.open()
  expect(await inFlight).toEqual({ text: 'done', connection: 'keep-alive' })
  expect(await result).toEqual({ deregistered: true, drained: true })
})

describe.each(['http', 'https'])('over %s', (scheme) => {
  const GET = 'GET / HTTP/1.1\r\nhost: orders\r\n\r\n'
  const LARGE = Buffer.alloc(30_000_000)

  /** A server with one connection, which has sent nothing and reads nothing yet. */
  async function connected(handler = undefined) {
    const { ca, issue } = certificateAuthority()
    const tls = scheme === 'https' ? issue('orders.test') : undefined
    const { server, host, port, requests } = await backend('orders', handler, { tls })
    server.keepAliveTimeout = 600_000
    const socket = tls ? connectSecurely({ host, port, ca, servername: 'orders.test' }) : connect(port, host)
    socket.on('error', () => {})
    onTestFinished(() => void socket.destroy())
    await once(server, tls ? 'secureConnection' : 'connection')
    const clock = virtualClock()
    const shutDown = () => gracefulShutdown({ server, registrations: [], wait: 0, clock })
    return { socket, requests, clock, shutDown }
  }

  async function withSlowReader() {
    const self = await connected((_request, response) => response.end(LARGE))
    self.socket.write(GET)
    await eventually(() => expect(self.requests).toHaveLength(1))
    return self
  }

  it('sends all of a response that has been ended, however slowly it is read', async () => {
    const { socket, clock, shutDown } = await withSlowReader()
    const result = shutDown()
    await clock.advance(2000)
    const received = readBody(socket)
    await eventually(async () => {
      await clock.advance(10)
      expect(socket.closed).toBe(true)
    })
    expect((await received).length).toBeGreaterThan(LARGE.length)
    expect(await result).toMatchObject({ drained: true })
  })

  it('says so when such a response is cut at the timeout', async () => {
    const { clock, shutDown } = await withSlowReader()
    const result = shutDown()
    await clock.advance(21_000)
    expect(await result).toMatchObject({ drained: false })
  })

  it('waits only a second for a connection that has sent nothing', async () => {
    const { clock, shutDown } = await connected()
    const result = shutDown()
    await clock.advance(1100)
    expect(await result).toMatchObject({ drained: true })
  })

  it('answers a first request that was on its way when the server stopped listening', async () => {
    const { socket, clock, shutDown } = await connected()
    const result = shutDown()
    await clock.advance(500)
    socket.write(GET)
    expect(String(await readBody(socket))).toMatch(/200 OK.*Connection: close.*orders$/s)
    expect(await result).toMatchObject({ drained: true })
  })
})

it('keeps a header that writeHead repeats', async () => {
  const cookies = ['set-cookie', 'a=1', 'set-cookie', 'b=2']
  const { server, url } = await backend('orders', (_request, response) => response.writeHead(200, cookies).end())
  void gracefulShutdown({ server, registrations: [], clock: virtualClock() })
  expect((await request(url)).headers).toMatchObject({ 'set-cookie': ['a=1', 'b=2'], connection: 'close' })
})

it('goes on when the registry is down, cuts what outlasts the timeout, and says both', async () => {
  const { server, inFlight } = await busyServer()
  const logger = recordingLogger()
  const registrations = [{ deregister: () => Promise.reject(new Error('Consul is down')) }]
  const result = await gracefulShutdown({ server, registrations, wait: 0, timeout: 10, logger })
  expect(result).toEqual({ deregistered: false, drained: false })
  expect(await inFlight).toMatchObject({ code: 'UND_ERR_SOCKET' })
  expect(logger.lines).toEqual([
    expect.stringContaining('Consul is down'),
    expect.stringContaining('cut the connections'),
  ])
})

it('refuses an application in place of its server, and a registration that was not awaited', async () => {
  await expect(gracefulShutdown({ server: () => {}, registrations: [Promise.resolve()] })).rejects.toThrow(
    /server must be a server of node:http.*\n.*registrations\[0\] must be the handle/,
  )
})

describe('servers of other kinds', () => {
  const stop = (server, options = {}) =>
    gracefulShutdown({ server, registrations: [], wait: 0, timeout: '1h', logger: recordingLogger(), ...options })
  /** Before Node 24, an HTTP/2 connection is seen only if it is used while the server waits for its callers. */
  const stillCalling = (...clients) => ({
    registrations: clients.map(({ send }) => ({ deregister: () => send('/quick') })),
  })
  const CLEAN = { deregistered: true, drained: true }
  const authority = certificateAuthority()
  const tls = authority.issue('127.0.0.1')

  it('stops HTTP/1.1, HTTP/2 and gRPC together, after the calls that each has under way', async () => {
    const [one, finish] = [await busyServer(), gate()]
    const two = await h2Backend('two', ({ url }, response) =>
      url === '/' ? finish.then(() => response.end('done')) : response.end(),
    )
    const rpc = await grpcServer('rpc', { get: (_, answer) => finish.then(() => answer(null, 'done')) })
    const [busy, idle] = [h2Client(two.url), h2Client(two.url)]
    const calls = Promise.all([one.inFlight, busy.send('/'), get(plainClientOf(rpc))])
    await eventually(() => expect([two.requests.length, two.sessions.length, rpc.calls.length]).toEqual([1, 2, 1]))
    const stopped = stop([one.server, two.server, rpc.server], stillCalling(busy, idle))
    await Promise.all([once(busy.session, 'goaway'), once(idle.session, 'goaway')])
    finish.open()
    one.finish.open()
    expect([await calls, await stopped]).toMatchObject([[{ text: 'done' }, { text: 'done' }, 'done'], CLEAN])
  })

  it.each([{}, { allowHTTP1: true }])(
    'stops HTTP/2 with TLS and %j, whose caller is still calling',
    async (options) => {
      const { server, url } = await h2Backend('two', undefined, { tls, ...options })
      const client = h2Client(url, { ca: authority.ca })
      await client.send('/')
      expect(await stop(server, stillCalling(client))).toEqual(CLEAN)
    },
  )

  it('closes an HTTP/2 connection that stays idle: at once from Node 24 on, and else at the timeout', async () => {
    const { server, url } = await h2Backend('two')
    const { send, session } = h2Client(url)
    await send('/')
    const isSeen = Number.parseInt(process.versions.node, 10) >= 24
    expect((await stop(server, { timeout: isSeen ? '1h' : 20 })).drained).toBe(isSeen)
    await eventually(() => expect(session.destroyed).toBe(true))
  })

  it('leaves a server that reads its own streams as it is, while it waits', async () => {
    const server = createServer().on('stream', (stream) => readBody(stream).then((body) => stream.end(body)))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    const { send } = h2Client(`http://127.0.0.1:${server.address().port}`)
    const answers = []
    const registrations = [{ deregister: async () => answers.push(await send('/', { body: 'echo' })) }]
    expect([await stop(server, { registrations }), answers[0].text]).toEqual([CLEAN, 'echo'])
  })

  it.each([{}, { tls }])('cuts HTTP/2 and gRPC calls at the timeout', async (options) => {
    const [two, rpc] = [await h2Backend('two', () => {}, options), await grpcServer('rpc', { get() {} })]
    const calls = [h2Client(two.url, { ca: authority.ca }).send('/'), get(plainClientOf(rpc)).catch(() => 'cut')]
    await eventually(() => expect([two.requests.length, rpc.calls.length]).toEqual([1, 1]))
    for (const { server } of [two, rpc]) expect((await stop(server, { timeout: 20 })).drained).toBe(false)
    expect(await Promise.all(calls)).toMatchObject([{ status: undefined }, 'cut'])
  })

  it('ends event streams in good order, whose handlers go on writing', async () => {
    const subscribe = ({ url }, response) => {
      if (url === '/quick') return response.end()
      response.writeHead(200, { 'Content-Type': 'text/event-stream; charset=utf-8' })
      const ticks = setInterval(() => response.write('data: tick\n\n'), 5)
      onTestFinished(() => clearInterval(ticks))
    }
    const [one, two, logger] = [await backend('one', subscribe), await h2Backend('two', subscribe), recordingLogger()]
    const client = h2Client(two.url)
    const streams = Promise.all([call(one.url), client.send('/')])
    await eventually(() => expect([one.requests.length, two.requests.length]).toEqual([1, 1]))
    expect([await stop([one.server, two.server], { logger, ...stillCalling(client) }), logger.lines]).toEqual([
      CLEAN,
      [],
    ])
    const text = expect.stringMatching(/^(data: tick\n\n)+$/)
    expect(await streams).toMatchObject([{ text }, { text, reset: 0 }])
  })

  it('does not end the events that answer a POST, which could not be asked for again', async () => {
    const one = await backend('one', (_, response) =>
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: half\n\n'),
    )
    const { body } = await request(one.url, { method: 'POST' })
    const outcome = body.text().catch(() => 'cut')
    expect([(await stop(one.server, { timeout: 200 })).drained, await outcome]).toEqual([false, 'cut'])
  })
})
