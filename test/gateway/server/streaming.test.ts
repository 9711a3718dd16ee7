import { once } from 'node:events'
import { Agent } from 'node:http'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { describe, expect, it } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { staticDiscovery } from '../../../src/index.js'
import { backend, readBody } from '../../support/servers.js'
import { eventually, gate } from '../../support/wait.js'
import { echoService, gatewayWith, open, raw, route } from '../support.js'

const MEGABYTE = Buffer.alloc(1 << 20)
/** Far more than the sockets on the way can hold. */
const TOTAL = 256

/** Counts the megabytes that have been taken from it. */
function source() {
  const counter = { taken: 0 }
  const chunks = function* () {
    for (; counter.taken < TOTAL; counter.taken++) yield MEGABYTE
  }
  return Object.assign(counter, { stream: Readable.from(chunks(), { objectMode: false }) })
}

async function stalls(counter) {
  let [last, same] = [-1, 0]
  await eventually(() => {
    same = counter.taken === last ? same + 1 : 0
    last = counter.taken
    expect(last > 0 && same > 20).toBe(true)
  })
  expect(counter.taken).toBeLessThan(TOTAL / 4)
}

async function sizeOf(stream) {
  let size = 0
  for await (const chunk of stream) size += chunk.length
  return size / MEGABYTE.length
}

describe('back-pressure', () => {
  it.each(['a service', 'a handler'])('holds a download from %s to the pace of the client', async (from) => {
    const counter = source()
    const service = await backend('files', (_, response) => counter.stream.pipe(response))
    const handlers = { '/file': () => ({ status: 200, body: counter.stream }) }
    const { port } = await gatewayWith({ handlers, routes: [route(from === 'a service' ? service : 'forward:/file')] })
    const [response] = await once(open(port, '/').end(), 'response')
    await stalls(counter)
    expect(await sizeOf(response)).toBe(TOTAL)
  })

  it('holds an upload to the pace of the service', async () => {
    const reading = gate()
    const service = await backend('sink', async (request, response) =>
      response.end(String(await reading.then(() => sizeOf(request)))),
    )
    const { port } = await gatewayWith({ routes: [route(service)] })
    const counter = source()
    const upload = open(port, '/', { method: 'PUT' })
    counter.stream.pipe(upload)
    await stalls(counter)
    reading.open()
    expect(String(await readBody((await once(upload, 'response'))[0]))).toBe(String(TOTAL))
  })

  it('loses nothing while a filter takes its time over the head', async () => {
    const counter = source()
    const service = await backend('files', (_, response) => counter.stream.pipe(response))
    const { port } = await gatewayWith({ routes: [route(service, [], { post: () => stalls(counter) })] })
    expect(await sizeOf((await once(open(port, '/').end(), 'response'))[0])).toBe(TOTAL)
  })
})

it('passes each server-sent event on as it comes, and the head before any', async () => {
  let events
  const service = await backend('events', (_, response) => {
    events = response.writeHead(200, { 'content-type': 'text/event-stream' })
    response.flushHeaders()
  })
  const { port } = await gatewayWith({ routes: [route(service, [], 'LocalResponseCache')] })
  const [response] = await once(open(port, '/').end(), 'response')
  for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
    events.write(event)
    expect(String((await once(response, 'data'))[0])).toBe(event)
  }
})

describe('when one side goes away', () => {
  it.each(['before the head', 'during the body', 'during the upload'])('cancels the call %s', async (when) => {
    const [arrived, cancelled] = [gate(), gate()]
    const service = await backend('service', (_, response) => {
      response.on('close', cancelled.open)
      if (when === 'during the body') response.write('part')
      arrived.open()
    })
    const ends = []
    const watch = { post: () => void ends.push('post'), onError: (exchange) => void ends.push(exchange.signal.aborted) }
    const { port } = await gatewayWith({ routes: [route(service, [], watch)] })
    const request = open(port, '/', { method: 'POST' })
    if (when === 'during the upload') request.write('part')
    else request.end()
    await (when === 'during the body' ? once(request, 'response') : arrived)
    request.destroy()
    await cancelled
    expect(ends).toEqual([when === 'during the body' ? 'post' : true])
  })

  it('sends nothing for a client that left while a filter was thinking', async () => {
    const [thinking, ended] = [gate(), gate()]
    const service = await echoService()
    const slow = {
      pre: ({ signal }) => void thinking.open() ?? once(signal, 'abort').then(() => {}),
      onError: ended.open,
    }
    const { port } = await gatewayWith({ routes: [route(service, [], slow)] })
    const request = open(port, '/').end()
    await thinking
    request.destroy()
    await ended
    expect(service.requests).toEqual([])
  })

  it('does not let a body that broke pass for a whole one', async () => {
    const service = await backend('broken', (_, response) => response.write('half', () => response.destroy()))
    await expect((await gatewayWith({ routes: [route(service)] })).get('/')).rejects.toThrow(/aborted|hang up/)
  })

  it('keeps the connection usable after it has refused an upload', async () => {
    const limit = { name: 'RequestSize', args: { maxSize: '1KB' } }
    const { get } = await gatewayWith({ routes: [route(await echoService(), [], limit)] })
    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    expect((await get('/', { agent, body: [MEGABYTE, MEGABYTE] })).status).toBe(413)
    expect((await get('/', { agent, body: MEGABYTE })).status).toBe(413)
    expect((await get('/', { agent, body: ['a', 'b'] })).json.body).toBe('ab')
  })
})

describe('slow clients', () => {
  it('gives up on headers that do not end', async () => {
    const { port } = await gatewayWith({ limits: { headersTimeout: 100 } })
    expect(await raw(port, 'GET / HTTP/1.1\r\nHost: a\r\n')).toMatch('HTTP/1.1 408')
  })

  it.each([
    ['streamed', { limits: { clientTimeout: 50 } }],
    ['buffered', { limits: { clientTimeout: 50 }, defaultFilters: ['CacheRequestBody'] }],
    ['timed', { httpclient: { responseTimeout: 200 } }],
  ])('answers 408 to a %s upload that stalls', async (_, options) => {
    const { port } = await gatewayWith({ ...options, routes: [route(await echoService())] })
    const request = open(port, '/', { method: 'POST' })
    request.write('part')
    expect((await once(request, 'response'))[0].statusCode).toBe(408)
  })

  it('hangs up on one that takes nothing, and frees the service', async () => {
    const freed = gate()
    const service = await backend('files', (_, response) => pipeline(source().stream, response).catch(freed.open))
    const { port } = await gatewayWith({ routes: [route(service)], limits: { clientTimeout: 100 } })
    await once(open(port, '/').end(), 'response')
    expect((await freed).code).toBe('ERR_STREAM_PREMATURE_CLOSE')
  })
})

it('answers HEAD for a stream that has no end, and stops the stream', async () => {
  const [more, stopped] = [gate(), gate()]
  async function* body() {
    try {
      yield 'first'
      await more
      yield 'second'
    } finally {
      stopped.open()
    }
  }
  const handlers = { '/events': () => ({ status: 200, body: body() }) }
  const { get } = await gatewayWith({ handlers, routes: [route('forward:/events')] })
  expect((await get('/', { method: 'HEAD' })).status).toBe(200)
  await stopped
})

describe('WebSocket', () => {
  const HANDSHAKE = 'GET /ws HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n'

  it('survives a handshake that is pipelined behind an unanswered request', async () => {
    const routes = [route(await backend('silent', () => {}), 'Path=/slow'), route('no://op')]
    const { port, get, gateway } = await gatewayWith({ routes })
    expect(await raw(port, `GET /slow HTTP/1.1\r\nHost: a\r\n\r\n${HANDSHAKE}\r\n`)).toBe('')
    expect((await get('/')).status).toBe(200)
    // A request that still counted as under way would hold this up.
    await gateway.close({ grace: '1h' })
  })

  it.each(['Content-Length: 5\r\n\r\nhello', 'Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n'])(
    'refuses a handshake with %j, before the service can be blamed for it',
    async (body) => {
      const service = await echoService()
      const { port } = await gatewayWith({ routes: [route(service)] })
      expect(await raw(port, HANDSHAKE + body)).toMatch(/^HTTP\/1.1 400 /)
      expect(service.requests).toEqual([])
    },
  )

  async function chat(options = {}) {
    const service = await backend('chat')
    const server = new WebSocketServer({ server: service.server, verifyClient: ({ req }) => req.url !== '/private' })
    server.on('connection', (socket, request) => {
      socket.send(`welcome to ${request.url}`)
      socket.on('message', (data) => socket.send(data))
    })
    const routes = [route('lb:ws://chat', 'Path=/ws/**', 'StripPrefix', 'AddResponseHeader=x-via, gateway')]
    const running = await gatewayWith({ routes, ...options }, { discovery: staticDiscovery({ chat: [service.url] }) })
    const dial = (path, more) => new WebSocket(`ws://127.0.0.1:${running.port}${path}`, 'talk', more)
    return { ...running, server, dial }
  }

  it('carries messages and close codes both ways, through the filters', async () => {
    const { dial, server } = await chat()
    const socket = dial('/ws/room')
    const [[upgrade], [greeting]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'message')])
    expect([upgrade.headers['x-via'], socket.protocol, String(greeting)]).toEqual([
      'gateway',
      'talk',
      'welcome to /room',
    ])
    const large = Buffer.alloc(8 << 20, 7)
    socket.send(large)
    expect((await once(socket, 'message'))[0].equals(large)).toBe(true)
    for (const client of server.clients) client.close(4001)
    expect((await once(socket, 'close'))[0]).toBe(4001)
  })

  it.each([
    ['/nowhere', {}, 404],
    ['/ws/private', {}, 401],
    ['/ws/room', { origin: 'https://other.test' }, 403],
  ])('passes on the refusal of %s %j', async (path, options, status) => {
    const { dial } = await chat({ websocket: { 'allowed-origins': 'https://shop.test' } })
    expect((await once(dial(path, options), 'error'))[0].message).toContain(String(status))
  })

  it("closes the service's side when the client vanishes, and both when the gateway stops", async () => {
    const { dial, server, gateway } = await chat()
    const [first, second] = [dial('/ws/a'), dial('/ws/b')]
    await Promise.all([once(first, 'open'), once(second, 'open')])
    first.terminate()
    await eventually(() => expect(server.clients.size).toBe(1))
    await Promise.all([gateway.close(), once(second, 'close')])
    await eventually(() => expect(server.clients.size).toBe(0))
  })
})
