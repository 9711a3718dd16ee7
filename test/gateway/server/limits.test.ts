import { once } from 'node:events'
import { Agent } from 'node:http'
import { connect } from 'node:net'
import { describe, expect, it, onTestFinished } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { tally } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { eventually, gate } from '../../support/wait.js'
import { echoService, gatewayWith, idleGateway, open, raw, route, send } from '../support.js'

const request = (path, more = '') => `GET ${path} HTTP/1.1\r\nHost: h\r\n${more}\r\n`

function clientOf(port) {
  const socket = connect(port, '127.0.0.1').on('error', () => {})
  onTestFinished(() => socket.destroy())
  return socket
}

describe('pipelined requests', () => {
  it('are not read far ahead, and are all answered in order', async () => {
    const release = gate()
    const echo = { pre: ({ path }) => release.then(() => ({ status: 200, body: path })) }
    const { gateway } = idleGateway({ routes: [route('no://op', [], echo)] })
    const server = await backend('gateway', gateway.handler)
    const paths = Array.from({ length: 8000 }, (_, index) => `/${index}`)
    const answers = raw(
      server.port,
      paths.map((path) => request(path)).join('') + request('/end', 'Connection: close\r\n'),
    )
    await eventually(() => expect(server.requests.length).toBeGreaterThan(100))
    // Whole exchanges on another connection give the first every chance to be read.
    await tally(5, () => raw(server.port, 'GET * HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n'))
    expect(server.requests.length).toBeLessThan(2500)
    release.open()
    expect((await answers).match(/(?<=\r\n\r\n)\/\d+/g)).toEqual(paths)
  })

  it('of many connections share one limit, beyond which the longest queue is closed', async () => {
    const logger = recordingLogger()
    const routes = [route('no://op', 'Path=/slow', { pre: () => gate() }), route('no://op')]
    const { port, get } = await gatewayWith({ routes }, { logger })
    for (let count = 0; count < 10; count++) clientOf(port).write(request('/slow') + request('/').repeat(2400))
    await eventually(() => expect(logger.lines.join()).toContain('pipelined requests have filled'))
    expect((await get('/')).status).toBe(200)
  })
})

it.each(['http', 'https'])('refuses a connection over the limit with 503 on %s, and says so', async (scheme) => {
  const logger = recordingLogger()
  const authority = certificateAuthority()
  const { cert: certificate, key: certificatePrivateKey } = authority.issue('127.0.0.1')
  const server = scheme === 'https' ? { ssl: { certificate, certificatePrivateKey } } : {}
  const { url } = await gatewayWith({ routes: [route('no://op')], limits: { maxConnections: 2 }, server }, { logger })
  const { get, Agent } = await import(`node:${scheme}`)
  const agents = [1, 2, 3].map(() => new Agent({ keepAlive: true, ca: authority.ca }))
  const status = async (agent) => (await once(get(url, { agent }), 'response'))[0].resume().statusCode
  expect([await status(agents[0]), await status(agents[1]), await status(agents[2])]).toEqual([200, 200, 503])
  expect(logger.lines.join()).toContain('limits.maxConnections is 2')
  agents[0].destroy()
  await eventually(async () => expect(await status(agents[2])).toBe(200))
})

it('refuses a body to be held whole when all such bodies have filled their room', async () => {
  const [entered, release] = [gate(), gate()]
  const hold = { pre: (exchange) => exchange.readBody().then(() => entered.open() ?? release) }
  const { get } = await gatewayWith({ routes: [route('no://op', [], hold)], limits: { maxBufferedTotal: '1KB' } })
  const body = 'x'.repeat(2000)
  const first = get('/', { body })
  await entered
  expect((await get('/', { body })).status).toBe(503)
  release.open()
  expect([(await first).status, (await get('/', { body })).status]).toEqual([200, 200])
})

it('refuses more headers than Node would pass on', async () => {
  const { port } = await gatewayWith({ routes: [route('no://op')] })
  expect(await raw(port, request('/', `Connection: close\r\n${'a: b\r\n'.repeat(1500)}`))).toMatch('HTTP/1.1 431')
})

describe('the service’s answer', () => {
  it.each(['http', 'https'])(
    'reaches a client whose upload it refuses over %s, and opens no breaker',
    async (scheme) => {
      const authority = certificateAuthority()
      const refuse = (_, response) => response.writeHead(413, { connection: 'close' }).end('too large')
      const service = await backend('strict', refuse, {
        tls: scheme === 'https' ? authority.issue('127.0.0.1') : undefined,
      })
      const { get, lb } = await gatewayWith(
        { routes: [route(service, [], 'CircuitBreaker')] },
        { defaults: { tls: { ca: authority.ca } } },
      )
      const [body, agent] = [Buffer.alloc(8e6), new Agent({ keepAlive: true })]
      onTestFinished(() => agent.destroy())
      expect(await tally(15, async () => (await get('/', { body, agent })).text)).toEqual({ 'too large': 15 })
      expect(lb.snapshot().services[0].instances[0].failures).toBe(0)
    },
  )

  it('is a 502 if the service hangs up on an upload without one', async () => {
    const service = await backend('rude', ({ socket }) => socket.resetAndDestroy())
    const { get } = await gatewayWith({ routes: [route(service)] })
    const agent = new Agent({ keepAlive: true })
    onTestFinished(() => agent.destroy())
    expect((await get('/', { body: Buffer.alloc(8e6), agent })).status).toBe(502)
  })

  it.each([
    [304, (response) => response.writeHead(304, { 'content-length': 20 }).end()],
    [200, (response) => response.writeContinue() ?? response.end('ok')],
  ])('of %i passes, though undici alone would refuse it', async (status, answer) => {
    const { get } = await gatewayWith({ routes: [route(await backend('a', (_, response) => answer(response)))] })
    expect((await get('/')).status).toBe(status)
  })

  it('that breaks is logged, and counted by the metrics and the route’s breaker', async () => {
    const logger = recordingLogger()
    const service = await backend('breaking', (_, response) => response.write('half', () => response.destroy()))
    const breaker = { name: 'CircuitBreaker', args: { consecutiveFailures: 2 } }
    const { get, adminUrl } = await gatewayWith(
      { routes: [route(service, [], breaker)], admin: { port: 0 } },
      { logger },
    )
    const outcome = () =>
      get('/').then(
        ({ status }) => status,
        () => 'cut',
      )
    expect([await outcome(), await outcome()]).toEqual(['cut', 'cut'])
    const metrics = async () => (await fetch(`${adminUrl}/actuator/prometheus`)).text()
    await eventually(async () =>
      expect(await metrics()).toMatch(/gateway_requests_seconds_count.*"SERVER_ERROR".*"502".* 2/),
    )
    expect(await outcome()).toBe(503)
    expect(logger.lines.filter((line) => line.includes('was cut off'))).toHaveLength(2)
  })

  it.each([
    [{}, 502],
    [{ 'max-header-size': '64KB' }, 200],
  ])('with 32 KB of headers under %j gets %i', async (httpclient, status) => {
    const service = await backend('a', (_, response) => response.setHeader('x-long', 'x'.repeat(32_000)).end())
    const { port } = await gatewayWith({ routes: [route(service)], httpclient })
    expect((await send(port, '/', { maxHeaderSize: 1e5 })).status).toBe(status)
  })
})

describe('httpclient.pool', () => {
  it('closes an idle connection, and leaves the balancer’s own alone', async () => {
    const service = await echoService()
    service.server.keepAliveTimeout = 600_000
    const discovery = staticDiscovery({ orders: [service.url] })
    const { get, lb } = await gatewayWith(
      { routes: [route('lb://orders')], httpclient: { pool: { 'max-idle-time': '20ms' } } },
      { discovery },
    )
    await (await lb.fetch('http://orders/')).text()
    await get('/')
    await eventually(async () => expect(await service.openConnections()).toBe(1))
  })

  it('replaces a connection at the end of its life', async () => {
    const sockets = new Set()
    const service = await backend('a', ({ socket }, response) => sockets.add(socket) && response.end())
    const { get } = await gatewayWith({ routes: [route(service)], httpclient: { pool: { 'max-life-time': 1 } } })
    await eventually(async () => expect((await get('/')).status === 200 && sockets.size).toBeGreaterThan(4))
  })
})

it('logs a client that it cuts off for taking nothing', async () => {
  const logger = recordingLogger()
  const routes = [route('no://op', [], { pre: () => ({ status: 200, body: Buffer.alloc(32 << 20) }) })]
  const { port } = await gatewayWith({ routes, limits: { clientTimeout: 50 } }, { logger })
  await once(open(port, '/').end(), 'response')
  await eventually(() => expect(logger.lines.join()).toContain('was cut off: The client stopped taking the response.'))
})
