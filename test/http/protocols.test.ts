import { once } from 'node:events'
import { gzipSync } from 'node:zlib'
import axios from 'axios'
import ky from 'ky'
import * as undici from 'undici'
import { describe, expect, it } from 'vitest'
import { WebSocketServer } from 'ws'
import { balancerFor, fetchText } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend, backends, readBody } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

describe('lb.fetch', () => {
  it('follows redirects under the service’s name, and leaves for an ordinary host without its credentials', async () => {
    const outside = await backend('outside')
    const targets = { '/old': '/new', '/away': `${outside.url}/there` }
    const a = await backend('a', ({ url }, response) =>
      response.writeHead(targets[url] ? 302 : 200, { location: targets[url] ?? '' }).end('a'),
    )
    const lb = balancerFor([a])
    expect(await lb.fetch('lb://orders/old')).toMatchObject({ url: 'http://orders/new', redirected: true, status: 200 })
    expect(await fetchText(lb, 'lb://orders/away', { headers: { authorization: 'secret' } })).toBe('outside')
    expect(outside.requests[0].headers).not.toHaveProperty('authorization')
    expect((await lb.fetch('http://orders/old', { redirect: 'manual' })).headers.get('location')).toBe('/new')
  })

  it('decompresses', async () => {
    const a = await backend('a', (_, response) =>
      response.setHeader('content-encoding', 'gzip').end(gzipSync('packed')),
    )
    expect(await fetchText(balancerFor([a]))).toBe('packed')
  })

  it('serves ky and axios', async () => {
    const a = await backend('a', async (request, response) =>
      response.setHeader('content-type', 'application/json').end(await readBody(request)),
    )
    const { fetch } = balancerFor([a])
    expect(await ky.post('http://orders/', { fetch, json: { by: 'ky' } }).json()).toEqual({ by: 'ky' })
    expect((await axios.post('http://orders/', { by: 'axios' }, { adapter: 'fetch', env: { fetch } })).data).toEqual({
      by: 'axios',
    })
  })

  it('sends nothing for a signal that is already aborted', async () => {
    const lb = balancerFor(await backends('a'))
    const signal = AbortSignal.abort('enough')
    await expect(lb.fetch('http://orders/', { signal })).rejects.toBe('enough')
    await expect(undici.request('http://orders/', { signal, dispatcher: lb.dispatcher })).rejects.toBe('enough')
    expect(
      lb
        .snapshot()
        .services.flatMap(({ instances }) => instances)
        .filter(({ attempts }) => attempts > 0),
    ).toEqual([])
  })
})

it('streams server-sent events as they come, and cancelling ends the upstream request', async () => {
  const opened = gate()
  const a = await backend('a', (_, response) => {
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders()
    opened.open(response)
  })
  const lb = balancerFor([a])
  const reader = (await lb.fetch('http://orders/')).body.pipeThrough(new TextDecoderStream()).getReader()
  const upstream = await opened
  for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
    upstream.write(event)
    expect((await reader.read()).value).toBe(event)
  }
  await Promise.all([reader.cancel(), once(upstream, 'close')])
  expect(lb.snapshot().services[0]).toMatchObject({ inFlight: 0, instances: [{ failures: 0 }] })
})

it('holds a download back while nobody reads it', async () => {
  let written = 0
  const chunk = Buffer.alloc(1024 * 1024)
  const a = await backend('a', async (_, response) => {
    while (written++ < 100) if (!response.write(chunk)) await once(response, 'drain')
    response.end()
  })
  const response = await balancerFor([a]).fetch('http://orders/')
  let seen
  await eventually(() => expect(seen).toBe((seen = written)))
  expect(written).toBeLessThan(50)
  expect((await response.arrayBuffer()).byteLength).toBe(100 * chunk.length)
})

it('passes on early hints and trailers', async () => {
  const a = await backend('a', (_, response) => {
    response.writeEarlyHints({ link: '</a.css>; rel=preload' })
    response.write('x')
    response.addTrailers({ sum: '1' })
    response.end()
  })
  const hints = []
  const { body, trailers } = await undici.request('http://orders/', {
    dispatcher: balancerFor([a]).dispatcher,
    onInfo: ({ statusCode }) => hints.push(statusCode),
  })
  await body.text()
  expect([hints, trailers]).toEqual([[103], { sum: '1' }])
})

const clients = [
  ['undici’s', undici.WebSocket],
  ...(globalThis.WebSocket ? [['the runtime’s', globalThis.WebSocket]] : []),
]

it.each(clients)('upgrades %s WebSocket, past an instance that is down', async (_whose, WebSocket) => {
  const [a, b] = await backends('a', 'b')
  await a.stop()
  new WebSocketServer({ server: b.server }).on('connection', (socket) =>
    socket.on('message', (data) => socket.send(`echo ${data}`)),
  )
  const lb = balancerFor([a, b], { strategy: () => ({ choose: ([first]) => first }) })
  const socket = new WebSocket('ws://orders/chat', { dispatcher: lb.dispatcher })
  await once(socket, 'open')
  lb.discovery.set('orders', [])
  socket.send('hi')
  expect((await once(socket, 'message'))[0].data).toBe('echo hi')
  socket.close()
  await once(socket, 'close')
})

it('reaches an IPv6 instance', async () => {
  const a = await backend('a', undefined, { host: '::1' })
  expect(await fetchText(balancerFor([a]))).toBe('a')
  expect(a.requests[0].headers.host).toBe(`[::1]:${a.port}`)
})

describe('TLS', () => {
  const { ca, issue } = certificateAuthority()
  const codeOf = (call) => call.catch((error) => error.cause.code)

  it('trusts a private authority only when told to', async () => {
    const a = await backend('a', undefined, { tls: issue('127.0.0.1') })
    expect(await fetchText(balancerFor([a], { tls: { ca } }))).toBe('a')
    expect(await codeOf(fetchText(balancerFor([a])))).toBe('UNABLE_TO_VERIFY_LEAF_SIGNATURE')
  })

  it('asks for and verifies the server name', async () => {
    const a = await backend('a', ({ socket }, response) => response.end(socket.servername), {
      tls: issue('orders.test'),
    })
    expect(await fetchText(balancerFor([a], { tls: { ca, servername: 'orders.test' } }))).toBe('orders.test')
    expect(await codeOf(fetchText(balancerFor([a], { tls: { ca } })))).toBe('ERR_TLS_CERT_ALTNAME_INVALID')
  })

  it('pays no heed to a Host header', async () => {
    const sockets = new Set()
    const handler = ({ socket }, response) => sockets.add(socket) && response.end('a')
    const [own, other] = await Promise.all(
      ['127.0.0.1', 'other.test'].map((name) => backend(name, handler, { tls: issue(name) })),
    )
    const get = ({ dispatcher }, host) =>
      undici.request('http://orders/', { dispatcher, headers: { host } }).then(({ body }) => body.text())
    const lb = balancerFor([own], { tls: { ca }, maxConnections: 1 })
    expect([await get(lb, 'one.test'), await get(lb, 'two.test'), sockets.size]).toEqual(['a', 'a', 1])
    await expect(get(balancerFor([other], { tls: { ca } }), 'other.test')).rejects.toMatchObject({
      code: 'ERR_TLS_CERT_ALTNAME_INVALID',
    })
  })

  it('presents a client certificate, to calls and to health checks', async () => {
    const peers = []
    const handler = ({ url, socket }, response) =>
      peers.push(`${url} ${socket.getPeerCertificate().subject.CN}`) && response.end()
    const a = await backend('a', handler, { tls: { ...issue('127.0.0.1'), ca, requestCert: true } })
    await fetchText(
      balancerFor([a], { tls: { ca: [Buffer.from(ca)], ...issue('caller') }, healthCheck: { jitter: 0 } }),
    )
    await eventually(() => expect(peers.sort()).toEqual(['/ caller', '/actuator/health caller']))
  })

  it('is never dropped from an https:// call', async () => {
    const a = await backend('a', undefined, { tls: issue('127.0.0.1') })
    expect(await fetchText(balancerFor([{ host: a.host, port: a.port }], { tls: { ca } }), 'https://orders/')).toBe('a')
  })
})
