// HTTP/2 on both sides, against servers and clients that are not Node's.
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { request } from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { WebSocketServer } from 'ws'
import { echoService, gatewayWith, route } from '../../gateway/support.js'
import { balancerFor, fetchText, tally } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { backend, readBody } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { launchBrowser } from '../status/browser.mjs'
import { startEnvoy } from '../support/envoy.mjs'
import { aptCommand, mavenFixture, run } from '../support/install.mjs'
import { startNginx } from '../support/nginx.mjs'
import { freePort, startSpring } from '../support/server.mjs'

const authority = certificateAuthority()
const identity = authority.issue('127.0.0.1')
const ssl = { certificate: identity.cert, certificatePrivateKey: identity.key }
const http2 = { enabled: true }

async function kept(starting) {
  const server = await starting
  onTestFinished(() => server.stop())
  return server
}

describe('to instances', () => {
  const post = async (lb, body, path = '/') =>
    readBody((await request(`http://orders${path}`, { dispatcher: lb.dispatcher, method: 'POST', body })).body)

  it.each([false, true])('loses and repeats no POST while nginx renews its connections; TLS: %s', async (secure) => {
    const service = await backend('a', async (incoming, response) => response.end(await readBody(incoming)))
    const port = await freePort()
    const tls = secure ? 'ssl_certificate $FOLDER/cert; ssl_certificate_key $FOLDER/key;' : ''
    const config = `
      keepalive_requests 50; http2_max_concurrent_streams 16; ${tls}
      server {
        listen 127.0.0.1:${port} ${secure ? 'ssl' : ''} http2;
        location / { proxy_pass ${service.url}; proxy_set_header x-via $server_protocol; }
      }`
    await kept(startNginx(port, config, identity))
    const lb = balancerFor([{ host: '127.0.0.1', port, secure }], { protocol: 'h2', tls: { ca: authority.ca } })
    const echoes = async (index) => String(await post(lb, `order ${index}`)) === `order ${index}`
    expect(await tally(2000, echoes, 40)).toEqual({ true: 2000 })
    expect([service.requests.length, service.requests[0].headers['x-via']]).toEqual([2000, 'HTTP/2.0'])
  })

  it('calls Spring Boot with h2c, loses no call when one leaves, and names the option for one without it', async () => {
    const jar = join(
      await mavenFixture(new URL('../client/spring-controller', import.meta.url)),
      'spring-controller.jar',
    )
    const start = (enabled) =>
      kept(
        startSpring(
          jar,
          { 'server.http2.enabled': enabled, 'spring.cloud.nacos.discovery.enabled': false },
          { readyPath: '/v1/orders/7' },
        ),
      )
    const [staying, leaving, old] = await Promise.all([start(true), start(true), start(false)])
    const lb = balancerFor([staying.url, leaving.url], { protocol: 'h2' })
    const bytes = randomBytes(3_000_000)
    expect((await post(lb, Readable.from([bytes]), '/v1/stream')).equals(bytes)).toBe(true)
    expect(await tally(600, () => fetchText(lb, 'http://orders/v1/orders/7'), 300)).toEqual({
      '{"id":7,"item":"keel"}': 600,
    })

    let running = true
    const caller = async () => {
      while (running) expect(String(await post(lb, 'x', '/v1/stream'))).toBe('x')
    }
    const leave = async () => {
      await eventually(() => expect(lb.snapshot().services[0].instances[1].successes).toBeGreaterThan(600), 60_000)
      // It deregisters first, since Tomcat closes its connections without a last GOAWAY that says what it processed.
      lb.discovery.set('orders', [staying.url])
      await leaving.stop('SIGTERM')
    }
    await Promise.all([...Array.from({ length: 8 }, caller), leave().finally(() => (running = false))])
    await expect(post(balancerFor([old.url], { protocol: 'h2' }), 'x')).rejects.toThrow("remove protocol: 'h2'")
  }, 300_000)
})

describe('at the gateway', () => {
  it.each([{}, { ssl }])('serves h2load', async (secure) => {
    const service = await echoService()
    const { url } = await gatewayWith({ routes: [route(service)], server: { http2, ...secure } })
    const h2load = await aptCommand('h2load', 'nghttp2-client')
    const report = await run(h2load, ['-n', '5000', '-c', '4', '-m', '150', '-d', import.meta.filename, url])
    expect(report).toMatch(/Application protocol: h2/)
    expect(report).toMatch(/5000 succeeded, 0 failed, 0 errored[\s\S]*5000 2xx/)
    expect(service.requests).toHaveLength(5000)
  })

  it('stands behind Envoy, which speaks HTTP/2 to it, and drains without losing a POST', async () => {
    const service = await echoService()
    const note = { pre: ({ headers, incoming }) => void Object.assign(headers, { 'x-via': incoming.httpVersion }) }
    const start = () => gatewayWith({ routes: [route(service, [], note)], server: { http2 } })
    const [staying, leaving] = [await start(), await start()]
    const envoy = await kept(startEnvoy([staying.port, leaving.port]))
    const call = async (index) => {
      if (index === 500) void leaving.gateway.close()
      const { headers, body } = await (await fetch(envoy.url, { method: 'POST', body: `${index}` })).json()
      return body === `${index}` && headers['x-via']
    }
    expect([await tally(1500, call, 20), service.requests.length]).toEqual([{ '2.0': 1500 }, 1500])
  })

  it('serves Chromium over TLS, with a WebSocket and an event stream beside its requests', async () => {
    const service = await backend('site', async (incoming, response) => {
      if (incoming.url === '/') return response.setHeader('set-cookie', ['a=1', 'b=2']).end('page')
      if (incoming.url !== '/events')
        return response.end(`${incoming.headers.cookie} ${(await readBody(incoming)).length}`)
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: event\n\n')
    })
    new WebSocketServer({ server: service.server }).on('connection', (socket) => socket.send('frame'))
    const { url } = await gatewayWith({ routes: [route(service)], server: { http2, ssl } })
    const browser = await launchBrowser()
    onTestFinished(() => browser.close())
    const page = await browser.newPage({ ignoreHTTPSErrors: true })
    await page.goto(url)
    const seen = await page.evaluate(`(async () => {
      const first = (source) => new Promise((resolve) => (source.onmessage = ({ data }) => resolve(data)))
      const upload = async () => (await fetch('/upload', { method: 'POST', body: 'x'.repeat(100000) })).text()
      return {
        protocol: performance.getEntriesByType('navigation')[0].nextHopProtocol,
        uploads: [...new Set(await Promise.all(Array.from({ length: 200 }, upload)))],
        event: await first(new EventSource('/events')),
        frame: await first(new WebSocket(location.href.replace('https', 'wss'))),
      }
    })()`)
    expect(seen).toEqual({ protocol: 'h2', uploads: ['a=1; b=2 100000'], event: 'event', frame: 'frame' })
  })
})
