import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, constants, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs'
import { Agent } from 'node:http'
import { connect } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describe, expect, it, onTestFinished } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { configServerSource } from '../../../src/config/index.js'
import { readSettings } from '../../../src/gateway/routes/loader.js'
import { unusedKeys } from '../../../src/gateway/settings/unused-keys.js'
import { staticDiscovery } from '../../../src/index.js'
import { tally } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { backend, backends, readBody } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually, gate } from '../../support/wait.js'
import { gatewayWith, idleGateway, raw, route } from '../support.js'

const admin = { port: 0 }
const healthOf = (adminUrl) =>
  Promise.all(
    ['', '/readiness', '/liveness'].map(async (path) => (await fetch(`${adminUrl}/actuator/health${path}`)).status),
  )

describe('health', () => {
  it('is not ready until the stored routes were read once, and stays ready if their store then fails', async () => {
    // A fake, for a Redis that fails on cue.
    let isUp = false
    const scan = async () => (isUp ? ['0', []] : Promise.reject(new Error('down')))
    const redisClient = { scan, eval() {}, get() {}, set() {}, del() {} }
    const { gateway, adminUrl, get } = await gatewayWith({
      admin,
      redisClient,
      redisRouteDefinitionRepository: { enabled: true },
    })
    expect([await healthOf(adminUrl), (await get('/')).status]).toEqual([[503, 503, 200], 503])
    isUp = true
    await eventually(async () => expect(await healthOf(adminUrl)).toEqual([200, 200, 200]))
    isUp = false
    await expect(gateway.refresh()).rejects.toThrow('down')
    expect([await healthOf(adminUrl), (await get('/')).status]).toEqual([[200, 200, 200], 404])
  })

  it('is not ready until a remote configuration has come', async () => {
    const release = gate()
    const body = JSON.stringify({
      propertySources: [{ name: 'a', source: { 'spring.cloud.gateway.routes[0].uri': 'no://op' } }],
    })
    const server = await backend('config', (_, response) => release.then(() => response.end(body)))
    const { lb, adminUrl, get } = await gatewayWith({ admin })
    lb.follow(configServerSource({ url: server.url, application: 'gateway' }))
    expect(await healthOf(adminUrl)).toEqual([503, 503, 200])
    release.open()
    await eventually(async () =>
      expect([await healthOf(adminUrl), (await get('/')).status]).toEqual([[200, 200, 200], 200]),
    )
  })
})

describe('shutdown', () => {
  it('goes on serving for the delay, while not ready', async () => {
    const clock = virtualClock()
    const { gateway, adminUrl, get } = await gatewayWith(
      { admin, routes: [route('no://op')], limits: { shutdownDelay: '10s' } },
      { clock },
    )
    const closed = gateway.close({ grace: 0 })
    await clock.advance(9999)
    expect([await healthOf(adminUrl), (await get('/')).status]).toEqual([[503, 503, 200], 200])
    await Promise.all([closed, clock.advance(1)])
    await expect(get('/')).rejects.toThrow('ECONNREFUSED')
  })

  it('finishes a request whose head has begun to arrive', async () => {
    const { gateway, port, get } = await gatewayWith({ routes: [route('no://op')] })
    const socket = connect(port, '127.0.0.1')
    socket.write('GET / HTTP/1.1\r\n')
    await get('/')
    const closed = gateway.close()
    await eventually(() => expect(get('/')).rejects.toThrow('ECONNREFUSED'))
    socket.write('Host: h\r\n\r\n')
    expect(String(await readBody(socket))).toMatch('HTTP/1.1 200')
    await closed
  })

  it('finishes pipelined requests', async () => {
    const [entered, release] = [gate(), gate()]
    const { gateway, port } = await gatewayWith({
      routes: [route('no://op', [], { pre: () => entered.open() ?? release })],
    })
    const answers = raw(port, 'GET / HTTP/1.1\r\nHost: h\r\n\r\n'.repeat(3))
    await entered
    const closed = gateway.close()
    release.open()
    expect((await answers).match(/HTTP\/1.1 200/g)).toHaveLength(3)
    await closed
  })

  it('closes a WebSocket with 1001 on both sides, after the message that is under way', async () => {
    const service = await backend('ws')
    const accepted = once(new WebSocketServer({ server: service.server }), 'connection')
    const { gateway, port } = await gatewayWith({ routes: [route(service)] })
    const client = new WebSocket(`ws://127.0.0.1:${port}/`)
    const [[served]] = await Promise.all([accepted, once(client, 'open')])
    served.send('x'.repeat(70_000), { fin: false })
    served.ping()
    await once(client, 'ping')
    const ends = Promise.all([once(client, 'message'), once(client, 'close'), once(served, 'close'), gateway.close()])
    await eventually(() => expect(once(connect(port, '127.0.0.1'), 'connect')).rejects.toThrow('ECONNREFUSED'))
    served.send('y'.repeat(200))
    const [[message], [clientCode], [serviceCode]] = await ends
    expect([message.length, clientCode, serviceCode]).toEqual([70_200, 1001, 1001])
  })
})

describe('the access log', () => {
  function scratchFile() {
    const folder = mkdtempSync(join(tmpdir(), 'access-log-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    return join(folder, 'access.log')
  }

  it('has a line for each request, with no secret in it', async () => {
    const file = scratchFile()
    const [dead, gray] = await backends('dead', 'gray')
    await dead.stop()
    const discovery = staticDiscovery({ orders: [dead, gray].map((each) => each.with({ version: 'v2' })) })
    const canary = { rules: [{ percent: 100, to: { version: 'v2' } }] }
    const defaults = { canary, strategy: () => ({ choose: (instances) => instances[0] }) }
    const routes = [{ id: 'orders', ...route('lb://orders', 'Path=/orders/**') }]
    const { gateway, get } = await gatewayWith({ routes, 'access-log': { file } }, { discovery, defaults })
    await get('/orders/hush0123hush;jsessionid=hush?token=hush', {
      headers: { authorization: 'hush', cookie: 'a=hush' },
    })
    const { json } = await get('/nowhere')
    await gateway.close()
    const text = readFileSync(file, 'utf8')
    const common = {
      time: expect.stringMatching(/^\d{4}-.*Z$/),
      client: '127.0.0.1',
      method: 'GET',
      duration: expect.any(Number),
    }
    expect(
      text
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toEqual([
      {
        ...common,
        requestId: expect.any(String),
        path: '/orders/{id}',
        route: 'orders',
        service: 'orders',
        instance: `127.0.0.1:${gray.port}`,
        lane: 'version=v2',
        attempts: 2,
        attemptLog: [
          {
            instance: expect.any(String),
            outcome: expect.anything(),
            start: expect.any(Number),
            wait: expect.any(Number),
          },
          { instance: `127.0.0.1:${gray.port}`, outcome: 200, start: expect.any(Number), wait: expect.any(Number) },
        ],
        status: 200,
        bytes: 4,
      },
      {
        ...common,
        requestId: json.requestId,
        path: '/nowhere',
        attempts: 0,
        status: 404,
        bytes: JSON.stringify(json).length,
      },
    ])
    expect(text).not.toContain('hush')
  })

  it('has a line for a request that the shutdown cuts off', async () => {
    const [file, entered] = [scratchFile(), gate()]
    const routes = [route('no://op', [], { pre: () => entered.open() ?? gate() })]
    const { gateway, get } = await gatewayWith({ routes, accessLog: { file } })
    await Promise.allSettled([get('/'), entered.then(() => gateway.close({ grace: 0 }))])
    expect(JSON.parse(readFileSync(file, 'utf8'))).toMatchObject({ status: 499, incomplete: true })
  })

  it('never waits for a reader who takes nothing, and says what it drops', async () => {
    const [file, logger] = [scratchFile(), recordingLogger()]
    execFileSync('mkfifo', [file])
    const reader = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK)
    onTestFinished(() => closeSync(reader))
    const routes = [{ id: 'x'.repeat(50_000), uri: 'no://op' }]
    const { get } = await gatewayWith({ routes, accessLog: { file } }, { logger })
    const agent = new Agent({ keepAlive: true })
    onTestFinished(() => agent.destroy())
    expect(await tally(150, async () => (await get('/', { agent })).status)).toEqual({ 200: 150 })
    expect(logger.lines.join()).toContain('its reader is too slow')
  })

  it('fails the start if its file cannot be opened', () => {
    expect(() => idleGateway({ accessLog: { file: join(scratchFile(), 'deeper') } })).toThrow(
      'access-log.file cannot be opened',
    )
  })
})

it('finds the keys that have no effect', () => {
  const given = {
    enabled: 'true',
    routes: [{ uri: 'no://op', metadata: { own: 1 } }],
    'trusted-proxies': '.*',
    'httpclient.wiretap': 'true',
    httpclient: { pool: { 'max-idle-time': '1s', 'max-connections': '5' }, 'max-header-size': '32KB' },
    server: { port: '1', shutdown: 'graceful', compression: { enabled: 'true' }, 'forward-headers-strategy': 'native' },
    filter: { 'add-request-header': { enabled: 'false' }, retry: { enabled: 'true' } },
    globalcors: { 'cors-configurations': { '[/a.b/**]': { 'allowed-origins': '*' } } },
  }
  expect(unusedKeys(given, readSettings(given, {})).map((path) => path.join('.'))).toEqual([
    'httpclient.wiretap',
    'httpclient.pool.max-connections',
    'server.compression.enabled',
    'server.forward-headers-strategy',
    'filter.add-request-header.enabled',
  ])
})

it('warns of a filter’s argument that has no effect', () => {
  const logger = recordingLogger()
  idleGateway(
    { routes: [route('no://op', [], { name: 'Retry', args: { retries: 1, exceptions: 'a.B' } })] },
    { logger },
  )
  expect(logger.lines).toEqual([expect.stringContaining('the argument exceptions has no effect')])
})
