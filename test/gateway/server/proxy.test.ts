import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { connect } from 'node:net'
import express from 'express'
import { Agent as UndiciAgent } from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { tally } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { recordingLogger } from '../../support/logger.js'
import { backend, backends, freePort, readBody } from '../../support/servers.js'
import { eventually, gate } from '../../support/wait.js'
import { echoService, gatewayWith, idleGateway, open, raw, route, send } from '../support.js'

describe('through the engine', () => {
  it('balances lb:// routes by lane, and retries past a dead instance', async () => {
    const [a, dead, canary] = await backends('a', 'dead', 'canary')
    await dead.stop()
    const discovery = staticDiscovery({ orders: [a.url, dead.url, canary.with({ version: 'v2' })] })
    const services = { orders: { canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] } } }
    const routes = [route('lb://ORDERS')]
    const { get } = await gatewayWith({ routes }, { discovery, services })
    expect(await tally(10, async () => (await get('/', { body: 'once' })).text)).toEqual({ a: 10 })
    expect((await get('/', { headers: { gray: 'true' } })).text).toBe('canary')

    const edge = await gatewayWith(
      { routes, trustMarks: false, trustedProxies: '127\\.0\\.1\\.1' },
      { discovery, services },
    )
    expect((await edge.get('/', { headers: { gray: 'true' } })).text).toBe('a')
    expect((await edge.get('/', { headers: { gray: 'true' }, localAddress: '127.0.1.1' })).text).toBe('canary')
  })

  it("gives Spring's error body with the status that fits, and logs the cause", async () => {
    const logger = recordingLogger()
    const silent = await backend('silent', () => {})
    const routes = [
      route(`http://127.0.0.1:${await freePort()}`, 'Path=/refused'),
      route('lb://nobody', 'Path=/nobody'),
      { ...route(silent, 'Path=/silent'), metadata: { 'response-timeout': '50' } },
    ]
    const { get } = await gatewayWith({ routes }, { logger })
    const answers = await Promise.all(
      ['/other', '/refused', '/nobody', '/silent'].map((path) => get(`${path}?key=secret`)),
    )
    expect(answers.map(({ status }) => status)).toEqual([404, 502, 503, 504])
    const { json } = answers[1]
    expect(Object.keys(json)).toEqual(['timestamp', 'path', 'status', 'error', 'requestId'])
    expect(json).toMatchObject({ path: '/refused', status: 502, error: 'Bad Gateway' })
    expect(logger.lines.find((line) => line.includes(json.requestId))).toContain('ECONNREFUSED')
    expect(logger.lines.join()).not.toContain('secret')

    const other = await gatewayWith({
      routes,
      loadbalancer: { use404: true },
      server: { error: { 'include-message': 'always' } },
    })
    expect((await other.get('/nobody')).json).toMatchObject({
      status: 404,
      message: expect.stringContaining('no instances'),
    })
  })
})

describe('headers', () => {
  it('keeps repeated headers, Set-Cookie and bytes beyond ASCII', async () => {
    const bytes = Buffer.from('attachment; filename="é"').toString('latin1')
    const service = await backend('service', ({ socket, headersDistinct }) => {
      const head = `Set-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 0\r\nContent-Disposition: ${bytes}\r\nConstructor: x`
      socket.end(`HTTP/1.1 200 OK\r\n${head}\r\nSeen: ${headersDistinct['x-a'].join('|')}\r\n\r\n`, 'latin1')
    })
    const { get } = await gatewayWith({ routes: [route(service)] })
    expect((await get('/', { headers: { 'x-a': ['1', 'é'] } })).headers).toMatchObject({
      'set-cookie': ['a=1', 'b=2'],
      'content-disposition': bytes,
      constructor: 'x',
      seen: '1|é',
    })
  })

  it('drops hop-by-hop headers, and treats an offer of h2c as an ordinary request', async () => {
    const { get } = await gatewayWith({ routes: [route(await echoService())] })
    const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAA', te: 'gzip' }
    const { json } = await get('/', { headers, body: 'from Java' })
    expect(json.body).toBe('from Java')
    expect(Object.keys(json.headers).sort()).toEqual(['connection', 'content-length', 'host'])
  })

  it('frames the body itself, whatever a filter or Connection says', async () => {
    const filters = [
      'SetRequestHeader=Content-Length, 1',
      'AddRequestHeader=Transfer-Encoding, chunked',
      'SetResponseHeader=Content-Length, 2',
    ]
    const { get } = await gatewayWith({ routes: [route(await echoService(), [], ...filters)] })
    const { json } = await get('/', { headers: { connection: 'content-length' }, body: 'whole' })
    expect(json).toMatchObject({ body: 'whole', headers: { 'content-length': '5' } })
  })

  it('believes forwarding headers only from trusted proxies', async () => {
    const tell = { pre: (exchange) => void (exchange.headers['x-client'] = exchange.clientAddress) }
    const routes = [route(await echoService(), [], 'StripPrefix', tell)]
    const headers = {
      host: 'shop.test',
      'x-forwarded-for': '127.0.2.9, 127.0.2.1, 127.0.1.2',
      'x-forwarded-user': 'root',
      forwarded: 'for=x',
    }
    const seen = async (options, localAddress) =>
      (await (await gatewayWith({ routes, ...options })).get('/api/a', { headers, localAddress })).json.headers
    const trustedProxies = '127\\.0\\.1\\.\\d+'

    expect(Object.keys(await seen({}, '127.0.1.1')).filter((name) => name.includes('forwarded'))).toEqual([])
    const stranger = await seen({ trustedProxies }, '127.0.2.5')
    expect(stranger).toMatchObject({
      'x-forwarded-for': '127.0.2.5',
      'x-client': '127.0.2.5',
      'x-forwarded-prefix': '/api',
    })
    expect(stranger.forwarded).toMatch(/^proto=http;host=shop.test;for="127.0.2.5:\d+"$/)
    expect(stranger['x-forwarded-user']).toBeUndefined()
    expect(await seen({ trustedProxies }, '127.0.1.1')).toMatchObject({
      'x-forwarded-for': `${headers['x-forwarded-for']},127.0.1.1`,
      'x-forwarded-user': 'root',
      'x-client': '127.0.2.1',
    })
    const some = await seen(
      { trustedProxies, forwarded: { enabled: false }, 'x-forwarded': { 'for-append': false } },
      '127.0.1.1',
    )
    expect([some.forwarded, some['x-forwarded-for']]).toEqual([undefined, '127.0.1.1'])
  })

  it('answers preflights itself, and sends each CORS header once, on errors too', async () => {
    const service = await backend('service', (_, response) =>
      response.setHeader('access-control-allow-origin', '*').end(),
    )
    const rules = {
      allowedOriginPatterns: 'https://*.shop.test:[80,8443]',
      allowedMethods: '*',
      allowCredentials: true,
      maxAge: '1m',
    }
    const routes = [route(service, 'Path=/a'), route('lb://nobody')]
    const { get } = await gatewayWith({ routes, globalcors: { corsConfigurations: { '[/**]': rules } } })
    const origin = 'https://www.shop.test:8443'
    const asked = await get('/a', { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'PUT' } })
    expect(asked.headers).toMatchObject({ 'access-control-allow-methods': 'PUT', 'access-control-max-age': '60' })
    expect((await get('/a', { headers: { origin: 'https://www.shop.test.other.test:8443' } })).status).toBe(403)
    expect(service.requests).toEqual([])
    for (const path of ['/a', '/b'])
      expect((await get(path, { headers: { origin } })).headers['access-control-allow-origin']).toBe(origin)
  })
})

describe('what a service could read differently', () => {
  it.each([
    '/pub/../x',
    '/pub/%2E%2e/x',
    '/pub/..%2fx',
    '/pub/a%2f..',
    '/pub/..;/x',
    '/pub/..\\x',
    '/pub/.%2e%5cx',
    '/pub/./x',
    '/pub/..#',
    '/pub/admin%2Fx',
    '/pub//admin/x',
    '/pub/;/admin/x',
    '/pub/;a=b/admin/x',
    '/pub/;a%2Fb/admin/x',
    '/pub;a%2Fadmin/x',
    '/pub/admin\\x',
    '/glue../x',
  ])('refuses %s', async (path) => {
    const service = await echoService()
    const routes = [
      route('no://op', 'Path=/pub/admin/**'),
      route(service, 'Path=/pub/**'),
      route(service, [], 'RewritePath=/glue, /pub/'),
    ]
    expect((await (await gatewayWith({ routes })).get(path)).status).toBe(400)
    expect(service.requests).toEqual([])
  })

  it('passes harmless dots and encoded slashes on, and keeps a capture in its place', async () => {
    const service = await echoService()
    const filters = ['SetPath=/files/{name}', 'AddRequestParameter=n, {name}', 'AddRequestHeader=x-name, {name}']
    const { get } = await gatewayWith({ routes: [route(service, 'Path=/f/{name}', ...filters), route(service)] })
    expect((await get('/a..b/...c/x%2Fy?q=../..')).json.url).toBe('/a..b/...c/x%2Fy?q=../..')
    const { json } = await get('/f/a%2Fb%3F%26%0D%0A%252e')
    expect(json.url).toBe('/files/a%2Fb%3F&%0D%0A%252e?n=a%2Fb%3F%26%0D%0A%252e')
    expect(json.headers['x-name']).toBe('a/b?&%0D%0A%2e')
  })

  it.each([
    ['GET / HTTP/1.1\r\nHost: a\r\nHost: b', 400],
    ['OPTIONS * HTTP/1.1\r\nHost: a', 400],
    ['POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nTransfer-Encoding: chunked', 400],
    ['POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked', 501],
    [`GET / HTTP/1.1\r\nHost: a\r\nX-Long: ${'x'.repeat(17_000)}`, 431],
  ])('refuses malformed request %#', async (head, status) => {
    const service = await echoService()
    const { port } = await gatewayWith({ routes: [route(service)] })
    expect(await raw(port, `${head}\r\nConnection: close\r\n\r\n`)).toMatch(`HTTP/1.1 ${status}`)
    expect(service.requests).toEqual([])
  })

  it('serves absolute URLs by its routes, and pipelined requests in order', async () => {
    const { port } = await gatewayWith({ routes: [route(await echoService(), 'Host=shop.test')] })
    const first = 'GET http://shop.test/one HTTP/1.1\r\nHost: other.test\r\n\r\n'
    const answer = await raw(port, `${first}GET /two HTTP/1.1\r\nHost: shop.test\r\nConnection: close\r\n\r\n`)
    expect(answer.match(/"url":"[^"]+"/g)).toEqual(['"url":"/one"', '"url":"/two"'])
  })
})

it.each(['max-http-request-header-size', 'max-http-header-size'])('takes its limit on headers from %s', async (key) => {
  const { get } = await gatewayWith({ server: { [key]: '1KB' }, routes: [route(await echoService())] })
  expect([(await get('/')).status, (await get('/', { headers: { long: 'x'.repeat(2000) } })).status]).toEqual([
    200, 431,
  ])
})

describe('TLS', () => {
  const authority = certificateAuthority()
  const { cert, key } = authority.issue('127.0.0.1', 'localhost')

  it("serves it, checks clients, and checks the service under the service's own name", async () => {
    const service = await echoService({ tls: { cert, key } })
    const ssl = {
      certificate: cert,
      'certificate-private-key': key,
      'client-auth': 'NEED',
      'trust-certificate': authority.ca,
    }
    const options = {
      server: { ssl },
      routes: [route(`https://localhost:${service.port}`, [], 'SetRequestHostHeader=shop.test')],
      trustedProxies: 'none',
    }
    const { url } = await gatewayWith(options, { defaults: { tls: { ca: authority.ca } } })
    const as = (connect) => fetch(url, { dispatcher: new UndiciAgent({ connect: { ca: authority.ca, ...connect } }) })
    expect((await (await as({ cert, key })).json()).headers).toMatchObject({
      host: 'shop.test',
      'x-forwarded-proto': 'https',
    })
    await expect(as({})).rejects.toThrow()
  })

  it('refuses a service whose certificate it does not trust', async () => {
    const { get } = await gatewayWith({ routes: [route(await echoService({ tls: { cert, key } }))] })
    expect((await get('/')).status).toBe(502)
  })

  it.each([
    [{ bundle: 'web' }, 'bundle is not supported'],
    [{ 'key-store': 'classpath:keys.p12' }, 'no classpath'],
    [{ enabled: true }, 'give certificate'],
  ])('never falls back to plain HTTP: %j', async (ssl, message) => {
    await expect(gatewayWith({ server: { ssl } })).rejects.toThrow(message)
  })
})

describe('its life', () => {
  it('mounts in Express, and leaves other requests untouched', async () => {
    const { gateway } = idleGateway({ routes: [route(await echoService(), 'Path=/api/**')] })
    const app = express()
      .use(gateway.handler)
      .use(express.text({ type: () => true }))
    app.use((request, response) => response.send(`own ${request.body} ${request.headers['x-forwarded-for']}`))
    const { port } = await backend('app', app)
    expect((await send(port, '/api/a', { body: 'text' })).json).toMatchObject({ url: '/api/a', body: 'text' })
    expect((await send(port, '/b', { body: 'text', headers: { 'x-forwarded-for': 'x' } })).text).toBe('own text x')
  })

  it('writes each reply in its own async context, and one that cannot be written spoils no other', async () => {
    const held = []
    const service = await backend('together', (request, response) => {
      if (held.push(() => response.end(request.url)) === 3) for (const answer of held) answer()
    })
    const logger = recordingLogger()
    const { gateway } = idleGateway({ routes: [route(service)] }, { logger })
    const paths = new AsyncLocalStorage()
    const { port } = await backend('app', (request, response) => {
      const end = response.end.bind(response)
      response.end = () => {
        if (request.url === '/b') throw new Error('broken middleware')
        return end(paths.getStore().toUpperCase())
      }
      paths.run(request.url, () => gateway.handler(request, response))
    })
    const outcomeOf = (path) =>
      send(port, path).then(
        ({ text }) => text,
        ({ code }) => code,
      )
    expect(await Promise.all(['/a', '/b', '/c'].map(outcomeOf))).toEqual(['/A', 'ECONNRESET', '/C'])
    expect(logger.lines.join()).toContain('was cut off')
  })

  it('says so when a body parser has taken the body', async () => {
    const logger = recordingLogger()
    const { gateway } = idleGateway({ routes: [route(await echoService())] }, { logger })
    const { port } = await backend(
      'app',
      express()
        .use(express.text({ type: () => true }))
        .use(gateway.handler),
    )
    expect((await send(port, '/', { body: 'text' })).status).toBe(500)
    expect(logger.lines.join()).toContain('before any body parser')
  })

  it('drains: finishes what is under way and takes nothing new', async () => {
    const release = gate()
    const service = await backend('slow', (_, response) => release.then(() => response.end('finished')))
    const { gateway, get, port, adminUrl } = await gatewayWith({ routes: [route(service)], admin: { port: 0 } })
    const agent = new Agent({ keepAlive: true })
    const pending = get('/', { agent })
    await eventually(() => expect(service.requests).toHaveLength(1))
    const closed = gateway.close()
    expect((await fetch(`${adminUrl}/actuator/health`)).status).toBe(503)
    await expect(once(connect(port, '127.0.0.1'), 'connect')).rejects.toThrow('ECONNREFUSED')
    release.open()
    expect(await pending).toMatchObject({ text: 'finished', headers: { connection: 'close' } })
    await closed
    await expect(gateway.listen()).rejects.toMatchObject({ code: 'CLOSED' })
  })

  it('drains a large response that its client is slow to take', async () => {
    const body = Buffer.alloc(32 << 20)
    const { gateway, port } = await gatewayWith({
      routes: [route('no://op', [], { pre: () => ({ status: 200, body }) })],
    })
    const [response] = await once(open(port, '/').end(), 'response')
    const [, received] = await Promise.all([gateway.close(), readBody(response)])
    expect(received.length).toBe(body.length)
  })

  it('cuts what outlasts the grace', async () => {
    const service = await backend('endless', (_, response) => response.write('x'))
    const { gateway, port } = await gatewayWith({ routes: [route(service)] })
    const [response] = await once(open(port, '/').end(), 'response')
    const cut = expect(readBody(response)).rejects.toThrow('aborted')
    await gateway.close({ grace: 30 })
    await cut
  })

  it('leaves nothing open when a port is taken', async () => {
    const taken = createServer().listen(0, '127.0.0.1')
    onTestFinished(() => void taken.close())
    await once(taken, 'listening')
    const port = await freePort()
    await expect(gatewayWith({ server: { port }, admin: { port: taken.address().port } })).rejects.toThrow('EADDRINUSE')
    await expect(once(connect(port, '127.0.0.1'), 'connect')).rejects.toThrow('ECONNREFUSED')
  })
})
