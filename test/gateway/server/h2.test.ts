import { once } from 'node:events'
import { constants } from 'node:http2'
import { connect, createServer } from 'node:net'
import { getDefaultHighWaterMark } from 'node:stream'
import { Agent, request } from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { staticDiscovery } from '../../../src/index.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import {
  answerTo,
  END_HEADERS,
  END_STREAM,
  FRAME,
  fakeH2Server,
  fields,
  frame,
  h2Backend,
  h2Client,
  PREFACE,
  readFrames,
  words,
} from '../../support/h2.js'
import { recordingLogger } from '../../support/logger.js'
import { backend, readBody } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually, gate } from '../../support/wait.js'
import { echoService, gatewayWith, raw, route } from '../support.js'

const { NGHTTP2_CANCEL: CANCEL, NGHTTP2_INTERNAL_ERROR: INTERNAL } = constants
const authority = certificateAuthority()
const identity = authority.issue('127.0.0.1')
const ssl = { certificate: identity.cert, certificatePrivateKey: identity.key }

async function h2Gateway(options, balancerOptions = {}) {
  const logger = recordingLogger()
  const server = { http2: { enabled: true }, ...options.server }
  const started = await gatewayWith({ ...options, server }, { logger, ...balancerOptions })
  const complaints = () => logger.lines.filter((line) => /^(warn|error)/.test(line))
  return { ...started, ...h2Client(started.url, { ca: authority.ca }), complaints }
}

/** A fake client, which opens stream 1 and then sends only the frames that it is given. */
function fakeClient(port, method, ...frames) {
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  onTestFinished(() => socket.destroy())
  const head = fields(Object.entries({ ':method': method, ':scheme': 'http', ':authority': 'a', ':path': '/' }))
  const flags = END_HEADERS | (method === 'GET' ? END_STREAM : 0)
  socket.write(Buffer.concat([PREFACE, frame(FRAME.SETTINGS, 0, 0), frame(FRAME.HEADERS, flags, 1, head), ...frames]))
  return socket
}

/** A fake service of HTTP/1.1, which gives every request the same bytes. */
async function fakeService(bytes) {
  const server = createServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(bytes, 'latin1')))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return `http://127.0.0.1:${server.address().port}`
}

describe('the listener', () => {
  it('serves both protocols and WebSockets on one port', async () => {
    const service = await echoService()
    new WebSocketServer({ server: service.server }).on('connection', (socket) => socket.send('hello'))
    const { send, get, port } = await h2Gateway({ routes: [route(service)] })
    expect((await send('/two', { body: 'b' })).json).toMatchObject({ method: 'POST', url: '/two', body: 'b' })
    expect((await get('/one', { body: 'b' })).json).toMatchObject({ method: 'POST', url: '/one', body: 'b' })
    const socket = new WebSocket(`ws://127.0.0.1:${port}/`)
    expect(String((await once(socket, 'message'))[0])).toBe('hello')
    socket.close()
  })

  it('lets the client choose by ALPN', async () => {
    const routes = [route(await echoService())]
    const { send, url, session } = await h2Gateway({ routes, server: { ssl }, trustedProxies: '127.*' })
    expect([(await send('/')).json.headers['x-forwarded-proto'], session.alpnProtocol]).toEqual(['https', 'h2'])
    expect((await request(url, { dispatcher: new Agent({ connect: { ca: authority.ca } }) })).statusCode).toBe(200)
  })

  it('is off by default', async () => {
    const { url } = await gatewayWith({ routes: [route(await echoService())] })
    expect((await h2Client(url).send('/')).status).toBeUndefined()
  })

  it('tells the protocols apart when a request comes byte by byte', async () => {
    const { port } = await h2Gateway({ routes: [route(await echoService())] })
    const socket = connect({ port, host: '127.0.0.1', noDelay: true })
    for (const letter of 'PROPFIND / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n')
      await new Promise((resolve) => socket.write(letter, () => setImmediate(resolve)))
    expect(String(await readBody(socket))).toContain('"method":"PROPFIND"')
  })

  it.each([
    ['says nothing', ''],
    ['stops in the preface', 'PRI * HT'],
    ['sends no request', Buffer.concat([PREFACE, frame(FRAME.SETTINGS, 0, 0)])],
  ])('hangs up on a client that %s', async (_, bytes) => {
    const { port } = await h2Gateway({ limits: { headersTimeout: 50 } })
    expect(await raw(port, bytes)).not.toContain('HTTP/1.1')
  })

  it('closes a connection that has been idle, but not one with a stream', async () => {
    const release = gate()
    const service = await backend('a', (_, response) => release.then(() => response.end('a')))
    const { send, session, url } = await h2Gateway({
      routes: [route(service, 'Path=/a')],
      limits: { keepAliveTimeout: 50 },
    })
    const call = send('/a')
    const other = h2Client(url)
    await other.send('/none')
    await eventually(() => expect(other.session.destroyed).toBe(true))
    expect(session.closed).toBe(false)
    release.open()
    expect((await call).text).toBe('a')
  })
})

describe('a request of HTTP/2', () => {
  it('is read by predicates and filters as one of HTTP/1.1 is', async () => {
    const seen = []
    const note = {
      pre({ headers, incoming, clientAddress }) {
        const { connection: _, ...rest } = headers
        seen.push({ ...rest, clientAddress, distinct: incoming.headersDistinct['x-a'], host: incoming.headers.host })
      },
    }
    const routes = [route(await echoService(), ['Host=shop.test', 'Cookie=b, 2'], note, 'PreserveHostHeader')]
    const { send, get } = await h2Gateway({ routes })
    const two = await send('/', {
      body: 'b',
      headers: { ':authority': 'shop.test', cookie: ['a=1', 'b=2'], 'x-a': ['1', '2'] },
    })
    const one = await get('/', { body: ['b'], headers: { host: 'shop.test', cookie: 'a=1; b=2', 'x-a': ['1', '2'] } })
    expect([two.status, two.json, seen[0]]).toEqual([200, one.json, seen[1]])
  })

  /** Sends frames that no real client would, and gives all that reached the service, once the stream has ended. */
  async function smuggle(pairs, body = undefined, trailers = undefined) {
    const service = await echoService()
    const bytes = []
    service.server.on('connection', (socket) => socket.on('data', (chunk) => bytes.push(chunk)))
    const { port } = await h2Gateway({ routes: [route(service)] })
    const given = new Set(pairs.map(([name]) => name))
    const usual = Object.entries({ ':method': 'POST', ':scheme': 'http', ':authority': 'shop.test', ':path': '/' })
    const head = fields([...usual.filter(([name]) => !given.has(name)), ...pairs])
    const socket = connect(port, '127.0.0.1').on('error', () => {})
    onTestFinished(() => socket.destroy())
    const frames = [
      frame(FRAME.SETTINGS, 0, 0),
      frame(FRAME.HEADERS, END_HEADERS | (body === undefined ? END_STREAM : 0), 1, head),
      ...(body === undefined ? [] : [frame(FRAME.DATA, trailers ? 0 : END_STREAM, 1, body)]),
      ...(trailers ? [frame(FRAME.HEADERS, END_HEADERS | END_STREAM, 1, fields(trailers))] : []),
    ]
    socket.write(Buffer.concat([PREFACE, ...frames]))
    await new Promise((resolve) => {
      socket.on('close', resolve)
      readFrames(socket, 0, ({ type, flags, stream }) => {
        if (type === FRAME.RST_STREAM || type === FRAME.GOAWAY || (stream === 1 && flags & END_STREAM)) resolve()
      })
    })
    return { received: Buffer.concat(bytes).toString('latin1'), requests: service.requests }
  }
  const SECOND = 'GET /admin HTTP/1.1\r\nhost: a\r\n\r\n'

  it.each([
    ['a length that is too short', [['content-length', '1']], `x${SECOND}`],
    ['a length of zero', [['content-length', '0']], SECOND],
    ['a length with no body', [['content-length', '5']]],
    [
      'two lengths',
      [
        ['content-length', '0'],
        ['content-length', `${SECOND.length}`],
      ],
      SECOND,
    ],
    ['a length with a sign', [['content-length', '+0']], SECOND],
    ['a transfer coding', [['transfer-encoding', 'chunked']], `0\r\n\r\n${SECOND}`],
    ['a line break in a value', [['x-a', `a\r\n\r\n${SECOND}`]]],
    ['a line break in a name', [['x-a: b\r\nx-admin', 'c']]],
    ['a name in upper case', [['X-Admin', 'c']]],
    ['a space in the path', [[':path', '/ HTTP/1.1\r\nx-admin: c\r\nx:']]],
    ['a request in the method', [[':method', 'GET /admin HTTP/1.1\r\nx:']]],
    ['a line break in the authority', [[':authority', 'a\r\nx-admin: c']]],
    [
      'two paths',
      [
        [':path', '/'],
        [':path', '/admin'],
      ],
    ],
    ['a user in the authority', [[':authority', 'admin@a']]],
    ['a Connection header', [['connection', 'x-admin']]],
    ['an upgrade', [['upgrade', 'admin']]],
    ['trailers', [], 'x', [['x-admin', 'c']]],
  ])('with %s puts nothing of its own into HTTP/1.1', async (_, ...request) => {
    expect((await smuggle(...request)).received).not.toContain('admin')
  })

  it.each(['POST', 'GET'])('with a request for a body stays one %s', async (method) => {
    const { received, requests } = await smuggle([[':method', method]], SECOND)
    expect(received).toContain(`chunked\r\n\r\n${SECOND.length.toString(16)}\r\n${SECOND}\r\n0\r\n\r\n`)
    expect(requests.map(({ url }) => url)).toEqual(['/'])
  })

  it.each([
    ['a method in lower case', { ':method': 'delete' }, 400],
    ['a Host that is not its authority', { ':authority': 'a.test', host: 'b.test' }, 400],
    ['a dot segment', { ':path': '/a/../b' }, 400],
    ['a byte beyond ASCII in its path', { ':path': '/caf\xe9' }, 400],
    ['too many bytes of headers', { a: 'x'.repeat(17_000) }, 431],
    ['too many headers', { a: Array(1000).fill('x') }, 431],
  ])('with %s is refused', async (_, headers, status) => {
    const service = await echoService()
    const { send } = await h2Gateway({ routes: [route(service)] })
    expect([(await send('/', { headers })).status, service.requests]).toEqual([status, []])
  })

  it.each([
    ['POST', 0],
    ['POST', CANCEL],
    ['HEAD', 0],
  ])('that is a %s, reset with code %i in its body, does not reach the service whole', async (method, code) => {
    const outcome = gate()
    const service = await backend('a', (incoming) => readBody(incoming).then(outcome.open, () => outcome.open('cut')))
    const { port } = await h2Gateway({ routes: [route(service)] })
    const socket = fakeClient(port, method, frame(FRAME.DATA, 0, 1, 'half')).resume()
    await eventually(() => expect(service.requests).toHaveLength(1))
    socket.write(frame(FRAME.RST_STREAM, 0, 1, words(code)))
    expect(await outcome).toBe('cut')
  })

  it('that is answered halfway through its body does not give a filter that half as the whole', async () => {
    const outcome = gate()
    const accept = {
      pre(exchange) {
        exchange.readBody().then(outcome.open, () => outcome.open('cut'))
        return { status: 202 }
      },
    }
    const { open } = await h2Gateway({ routes: [route('no://op', [], accept)] })
    open('/', { ':method': 'POST' }).write('half')
    expect(String(await outcome)).toBe('cut')
  })

  it('that is reset with NO_ERROR is given up, also while its body is held back', async () => {
    const [reading, left] = [gate(), gate()]
    const sip = {
      async pre({ incoming, signal }) {
        signal.addEventListener('abort', () => left.open('left'))
        await once(incoming, 'readable')
        reading.open()
        await left
      },
    }
    const { port } = await h2Gateway({ routes: [route('no://op', [], sip)] })
    const piece = frame(FRAME.DATA, 0, 1, Buffer.alloc(16_000))
    const socket = fakeClient(port, 'POST', piece)
    let pongs = 0
    readFrames(socket, 0, ({ type }) => {
      pongs += Number(type === FRAME.PING)
    })
    await reading
    // Enough to fill the request's own buffer, of 16 or 64 KiB, and within the window that this gives back.
    for (let sent = 1; sent <= (getDefaultHighWaterMark(false) > 16_384 ? 6 : 3); sent++) {
      socket.write(Buffer.concat([piece, frame(FRAME.PING, 0, 0, Buffer.alloc(8))]))
      await eventually(() => expect(pongs).toBe(sent))
    }
    socket.write(frame(FRAME.RST_STREAM, 0, 1, words(0)))
    expect(await left).toBe('left')
  })

  it('is told to go on when it expects that, and to stop when its body is not wanted', async () => {
    const { open, send } = await h2Gateway({ routes: [route(await echoService(), [], 'RequestSize=1KB')] })
    const stream = open('/', { ':method': 'POST', expect: '100-continue' })
    const answer = answerTo(stream)
    await once(stream, 'continue')
    stream.write(Buffer.alloc(500_000))
    expect(await answer).toMatchObject({ status: 413, reset: 0, json: { status: 413 } })
    expect((await send('/')).status).toBe(200)
  })

  it('whose client leaves is cancelled at the service', async () => {
    const left = gate()
    const service = await backend('a', (_, response) => response.on('close', () => left.open(response.writableEnded)))
    const { open, session, gateway } = await h2Gateway({ routes: [route(service)] })
    open('/')
    await eventually(() => expect(service.requests).toHaveLength(1))
    session.destroy()
    expect(await left).toBe(false)
    await gateway.close({ grace: '1h' })
  })
})

describe('a response over HTTP/2', () => {
  it('has the service’s headers, but none of its connection’s', async () => {
    const headers = { 'set-cookie': ['a=1', 'b=2'], etag: ['"a"', '"b"'], 'keep-alive': 'timeout=5', 'x-name': 'café' }
    const service = await backend('a', ({ url }, response) =>
      response.writeHead(Number(url.slice(1)), { ...headers, 'content-length': 4 }).end(Buffer.from('body')),
    )
    const { send } = await h2Gateway({ routes: [route(service)] })
    const got = await send('/200')
    expect(got).toMatchObject({
      text: 'body',
      headers: { 'set-cookie': ['a=1', 'b=2'], etag: '"a", "b"', 'x-name': 'café' },
    })
    expect(got.headers).not.toHaveProperty('keep-alive')
    expect(await send('/200', { method: 'HEAD' })).toMatchObject({
      text: '',
      reset: 0,
      headers: { 'content-length': '4' },
    })
    expect(await send('/304')).toMatchObject({ status: 304, reset: 0 })
  })

  it.each([[[]], [[{ post: async (_, response) => void (await response.readBody()) }]]])(
    'has the service’s trailers',
    async (filters) => {
      const service = await h2Backend('a', (_, response) => {
        response.addTrailers({ checksum: 'abc' })
        response.end(Buffer.alloc(1_000_000, 'x'))
      })
      const orders = { discovery: staticDiscovery({ orders: [service.url] }), services: { orders: { protocol: 'h2' } } }
      const { send, get } = await h2Gateway({ routes: [route('lb://orders', [], ...filters)] }, orders)
      const { text, trailers } = await send('/')
      expect([text.length, trailers.checksum, (await get('/')).text.length]).toEqual([1e6, 'abc', 1e6])
    },
  )

  it.each([
    'a b: c',
    'a : b',
    ': b',
    'a: b\x7f',
    'a: b\x01',
    'a: b\r\n c',
    'te: a',
    'etag: a\r\netag: b',
    '__proto__: a',
  ])('ends, one way or the other, after the trailer %j', async (trailer) => {
    const url = await fakeService(
      `HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n0\r\n${trailer}\r\n\r\n`,
    )
    const { send } = await h2Gateway({ routes: [route(url)] })
    expect([0, INTERNAL]).toContain((await send('/')).reset)
  })

  it.each([
    ['a b', 'c'],
    ['a', 'b\x7f'],
    ['a', 'b\r\nc: d'],
    ['connection', 'close'],
    [':status', '200'],
    ['__proto__', 'a'],
  ])('does not pass on the trailer %j: %j from a service of HTTP/2', async (name, value) => {
    const fake = await fakeH2Server('a', ({ type, stream }, { send, answer }) => {
      if (type !== FRAME.HEADERS) return
      answer(stream, 'a', 0)
      send(FRAME.HEADERS, END_HEADERS | END_STREAM, stream, fields([[name, value]]))
    })
    const orders = { discovery: staticDiscovery({ orders: [fake.url] }), services: { orders: { protocol: 'h2' } } }
    const { send } = await h2Gateway({ routes: [route('lb://orders')] }, orders)
    expect(Object.keys((await send('/')).trailers ?? {})).toEqual([])
  })

  it('announces no body with a 205, which cannot have one', async () => {
    const url = await fakeService('HTTP/1.1 205 Reset Content\r\ncontent-length: 2\r\n\r\nok')
    const { send } = await h2Gateway({ routes: [route(url)] })
    expect(await send('/')).toMatchObject({ status: 205, reset: 0 })
  })

  it('is a 500 if a filter puts a line break in a header', async () => {
    const filter = { post: (_, { headers }) => void Object.assign(headers, { a: 'b\r\nc: d' }) }
    const { send } = await h2Gateway({ routes: [route(await echoService(), [], filter)] })
    expect((await send('/')).status).toBe(500)
  })

  it('that breaks is reset, and its connection goes on', async () => {
    const service = await backend('a', ({ url }, response) =>
      url === '/' ? response.end('a') : response.write('half', () => response.destroy()),
    )
    const { send } = await h2Gateway({ routes: [route(service)] })
    expect([(await send('/breaks', { body: '' })).reset, (await send('/')).text]).toEqual([INTERNAL, 'a'])
  })

  it.each(['GET', 'POST'])('to a %s is over once it is reset with NO_ERROR, with a part unsent', async (method) => {
    const over = gate()
    const large = {
      pre({ downstream }) {
        downstream.outgoing.once('close', () => over.open('over'))
        return { status: 200, body: Buffer.alloc(100_000) }
      },
    }
    const { port } = await h2Gateway({ routes: [route('no://op', [], large)], limits: { clientTimeout: '1h' } })
    const socket = fakeClient(port, method)
    await new Promise((resolve) => readFrames(socket, 0, ({ type }) => type === FRAME.DATA && resolve()))
    socket.write(frame(FRAME.RST_STREAM, 0, 1, words(0)))
    expect(await over).toBe('over')
  })

  it('that its client does not take is cut, although other streams are busy', async () => {
    const service = await backend('a', ({ url }, response) => response.end(url === '/' ? 'a' : Buffer.alloc(2e7)))
    const { send, open, complaints } = await h2Gateway({ routes: [route(service)], limits: { clientTimeout: 200 } })
    const unread = open('/large').pause()
    while (!unread.closed) await send('/')
    expect([unread.rstCode, complaints()]).toEqual([INTERNAL, [expect.stringContaining('stopped taking the response')]])
  })
})

describe('limits', () => {
  it('hold a connection to maxStreams', async () => {
    const { send, session } = await h2Gateway({ limits: { maxStreams: 7 } })
    await send('/')
    expect(session.remoteSettings.maxConcurrentStreams).toBe(7)
  })

  it('close a connection that resets too many streams, after the call that it has under way', async () => {
    const release = gate()
    const wait = { pre: () => release.then(() => ({ status: 200, body: 'done' })) }
    const { open, send, session, complaints } = await h2Gateway({ routes: [route('no://op', 'Path=/wait', wait)] })
    const underWay = send('/wait')
    let resets = 0
    while (!session.closed) {
      const streams = Array.from({ length: 50 }, () => open('/wait'))
      await send('/none')
      for (const stream of streams) stream.close(CANCEL)
      resets += streams.length
      await send('/none')
    }
    release.open()
    expect([(await underWay).text, resets > 500]).toEqual(['done', true])
    expect(complaints()).toEqual([expect.stringContaining('it reset more streams than 500 at once, or 30 a second')])
  })
})

describe('towards a service, as in Spring', () => {
  const version = ({ httpVersion }, response) => response.end(httpVersion)
  const both = () => h2Backend('a', version, { tls: identity, allowHTTP1: true })
  it.each([
    ['offers h2 over TLS', both, {}, '2.0'],
    ['takes HTTP/1.1 if the instance chooses it', () => backend('a', version, { tls: identity }), {}, '1.1'],
    ['stays with HTTP/1.1 without TLS', () => backend('a', version), {}, '1.1'],
    ['obeys the service’s own option', both, { protocol: 'http/1.1' }, '1.1'],
  ])('it %s', async (_, start, options, expected) => {
    const discovery = staticDiscovery({ orders: [(await start()).url] })
    const orders = { tls: { ca: authority.ca }, retry: false, ...options }
    const { send } = await h2Gateway({ routes: [route('lb://orders')] }, { discovery, services: { orders } })
    const answers = await Promise.all([1, 2, 3].map(() => send('/', { body: 'x' })))
    expect([...answers, await send('/')].map(({ text }) => text)).toEqual(Array(4).fill(expected))
  })
})

describe('close', () => {
  it('says GOAWAY, finishes the streams under way, and waits for no idle connection', async () => {
    const release = gate()
    const service = await backend('a', (_, response) => release.then(() => response.end('a')))
    const { send, session, gateway, url, port, complaints } = await h2Gateway({ routes: [route(service, 'Path=/a')] })
    const call = send('/a')
    const silent = connect(port, '127.0.0.1').resume()
    await h2Client(url).send('/none')
    await eventually(() => expect(service.requests).toHaveLength(1))
    const closed = gateway.close({ grace: '1h' })
    await once(session, 'goaway')
    release.open()
    expect((await call).text).toBe('a')
    await closed
    await eventually(() => expect([silent.closed, complaints()]).toEqual([true, []]))
  })

  it('leaves a slow client the time to read a response that has all been written', async () => {
    const clock = virtualClock()
    const size = 500_000
    const served = gate()
    const large = {
      pre({ downstream }) {
        downstream.outgoing.once('close', served.open)
        return { status: 200, body: Buffer.alloc(size) }
      },
    }
    const { port, gateway, session } = await h2Gateway({ routes: [route('no://op', [], large)] }, { clock })
    session.destroy()
    const widen = (stream) => frame(FRAME.WINDOW_UPDATE, 0, stream, words(size))
    const socket = fakeClient(port, 'GET', widen(0), widen(1))
    await served
    const closed = gateway.close({ grace: '1h' })
    await clock.advance(5000)
    // A client acknowledges what it reads, which a closed socket answers with a reset.
    await new Promise((resolve) => socket.write(widen(0), resolve))
    let received = 0
    readFrames(socket, 0, ({ type, payload }) => {
      if (type === FRAME.DATA) received += payload.length
    })
    await new Promise((resolve) => socket.on('close', resolve))
    await closed
    expect(received).toBe(size)
  })

  it('ends event streams in good order, and lets one that answers a POST finish', async () => {
    const [responses, ended] = [[], []]
    const service = await backend('a', ({ method }, response) => {
      response.on('close', () => ended.push(method)).writeHead(200, { 'content-type': 'text/event-stream' })
      response.write('data: 1\n\n')
      if (method === 'POST') responses.push(response)
    })
    const { send, get, gateway, complaints } = await h2Gateway({ routes: [route(service)] })
    const [subscriptions, answer] = [Promise.all([send('/'), get('/')]), get('/', { body: 'question' })]
    await eventually(() => expect(service.requests).toHaveLength(3))
    const closed = gateway.close({ grace: '1h' })
    expect(await subscriptions).toMatchObject([{ text: 'data: 1\n\n', reset: 0 }, { text: 'data: 1\n\n' }])
    await eventually(() => expect(ended).toEqual(['GET', 'GET']))
    responses[0].end('data: 2\n\n')
    expect((await answer).text).toBe('data: 1\n\ndata: 2\n\n')
    await closed
    expect(complaints()).toEqual([])
  })
})

it('does not pass an upload on as whole when its service has answered, and it is stopped halfway', async () => {
  const outcome = gate()
  const service = await h2Backend('a', (incoming, response) => {
    incoming.stream.on('close', () => outcome.open(incoming.stream.rstCode))
    incoming.resume()
    response.writeHead(200).write('early')
  })
  const replace = { post: () => ({ status: 200, body: 'replaced' }) }
  const orders = { discovery: staticDiscovery({ orders: [service.url] }), services: { orders: { protocol: 'h2' } } }
  const { open } = await h2Gateway({ routes: [route('lb://orders', [], replace)] }, orders)
  const stream = open('/', { ':method': 'POST' })
  stream.write('half')
  expect([(await answerTo(stream)).text, await outcome]).toEqual(['replaced', CANCEL])
})
