// What instances may be listed as, and may answer, on every way of calling.
import dns from 'node:dns'
import { once } from 'node:events'
import { Agent, request } from 'undici'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { createClient, get, post } from '../../src/client/index.js'
import { createInstance, staticDiscovery } from '../../src/index.js'
import { gatewayWith, route } from '../gateway/support.js'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { backend, readBody } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })

/** A fake resolver, as no real one can be told what a name means. */
function resolveTo(address) {
  const spy = vi
    .spyOn(dns, 'lookup')
    .mockImplementation((_, { all }, done) =>
      process.nextTick(done, null, all ? [{ address: address(), family: 4 }] : address(), 4),
    )
  onTestFinished(() => spy.mockRestore())
}

describe('an address', () => {
  it.each([
    ['::1', '::1'],
    ['[::1]', '::1'],
    ['0:0:0:0:0:0:0:1', '::1'],
    ['0:0:0:0:0:0:0:1%eth7', '::1'],
    ['[0:0:0:0:0:0:0:1%2]', '::1'],
    ['::ffff:127.0.0.1', '127.0.0.1'],
    ['0:0:0:0:0:ffff:7f00:1', '127.0.0.1'],
  ])('written %s is called, checked and reached through an agent', async (host, listensOn) => {
    const { port, requests } = await backend('a', undefined, { host: listensOn })
    for (const instance of [{ host, port }, `http://[${host.replace(/[[\]]/g, '')}]:${port}`]) {
      const lb = balancerFor([instance], { healthCheck: { path: '/health', jitter: 0 } })
      const dispatcher = new Agent().compose(lb.interceptor)
      requests.length = 0
      expect([await fetchText(lb), await fetchText(lb, 'http://orders/', { dispatcher })]).toEqual(['a', 'a'])
      await eventually(() => expect(requests.map(({ url }) => url)).toContain('/health'))
    }
  })

  it('keeps the interface that it was listed with', () => {
    expect(createInstance('orders', 'http://[fe80::1%25eth0]:80').host).toBe('fe80::1%eth0')
  })

  it.each(['123456789012', 'orders.1'])('that no URL can hold, %s, is called by its name', async (host) => {
    const [odd, usual] = [await backend('odd'), await backend('usual')]
    resolveTo(() => '127.0.0.1')
    const lb = balancerFor([{ host, port: odd.port }, usual], { strategy: inOrder })
    expect([await fetchText(lb), odd.requests[0].headers.host]).toEqual(['odd', `${host}:${odd.port}`])
    const dispatcher = new Agent().compose(lb.interceptor)
    expect(await fetchText(lb, 'http://orders/', { method: 'POST', dispatcher })).toBe('usual')
  })
})

describe('a connection', () => {
  it('to a host name is replaced after a minute, so the name is resolved again', async () => {
    const [clock, old] = [virtualClock(), await backend('old', undefined, { host: '127.0.1.1' })]
    await backend('new', undefined, { host: '127.0.2.1', port: old.port })
    let address = '127.0.1.1'
    resolveTo(() => address)
    const lb = balancerFor([{ host: 'orders.test', port: old.port }], { maxConnections: 1 }, { clock })
    await fetchText(lb)
    address = '127.0.2.1'
    await clock.advance(59_999)
    expect(await fetchText(lb)).toBe('old')
    await clock.advance(1)
    expect(await tally(5, () => fetchText(lb), 5)).toEqual({ new: 5 })
  })

  it('that grows old is not cut, and fails no request', async () => {
    const sockets = new Set()
    const a = await backend('a', ({ socket }, response) => {
      sockets.add(socket)
      response.write('a', () => setTimeout(() => response.end(), 2))
    })
    const lb = balancerFor([a], { connection: { maxAge: 1 }, maxConnections: 4, retry: false })
    expect(await tally(200, () => fetchText(lb, 'http://orders/', { method: 'POST' }), 16)).toEqual({ a: 200 })
    expect(sockets.size).toBeGreaterThan(100)
  })

  it('is closed after maxIdleTime, whatever the server announces', async () => {
    const a = await backend('a')
    a.server.keepAliveTimeout = 600_000
    await fetchText(balancerFor([a], { connection: { maxIdleTime: 20 } }))
    await eventually(async () => expect(await a.openConnections()).toBe(0))
  })
})

describe('a redirect to the instance’s own address', () => {
  const redirecting = ({ url, headers }, response) =>
    url.endsWith('/app')
      ? response.writeHead(302, { location: `http://${headers.host}${url}/?a=%2f` }).end()
      : response.end(`${url} ${headers.authorization} ${headers.gray}`)

  it('keeps credentials and marks on every way of calling', async () => {
    const odd = { host: '123456789012', port: 9, weight: 0 }
    const lb = balancerFor([odd, await backend('a', redirecting)], {}, { propagate: ['gray'] })
    const headers = { authorization: 'secret' }
    const ways = [
      () => fetchText(lb, 'http://orders/app', { headers }),
      () => fetchText(lb, 'lb://orders/app', { headers }),
      async () => (await fetch('http://orders/app', { headers, dispatcher: lb.dispatcher })).text(),
      () => fetchText(lb, 'http://orders/app', { headers, dispatcher: new Agent().compose(lb.interceptor) }),
      () => createClient(lb, { service: 'orders', endpoints: { app: get('/app') } }).app({ headers }),
    ]
    for (const way of ways)
      expect(await lb.withContext({ headers: { gray: 'yes' } }, way)).toBe('/app/?a=%2f secret yes')
    expect((await lb.fetch('http://orders/app')).url).toBe('http://orders/app/?a=%2f')
  })

  it('is not one to another instance, which is followed there', async () => {
    const leader = await backend('leader')
    const follower = await backend('follower', (_, response) => response.writeHead(307, { location: leader.url }).end())
    expect(await fetchText(balancerFor([follower, leader], { strategy: inOrder }))).toBe('leader')
  })

  it.each([
    [[], 'http://HOST/app/?a=%2f', '/app/?a=%2f'],
    [['StripPrefix=1'], 'http://HOST/app/', '/shop/app/'],
    [[], '//HOST', '/'],
    [[], 'http://HOST//elsewhere.test/', '/elsewhere.test/'],
    [[], 'http://elsewhere.test/app', 'http://elsewhere.test/app'],
    [['RewriteResponseHeader=Location, http://[^/]+, https://shop.test'], 'http://HOST/app', 'https://shop.test/app'],
  ])('does not leave a gateway with %j: %s', async (filters, location, expected) => {
    const a = await backend('a', ({ headers }, response) =>
      response.writeHead(302, { location: location.replace('HOST', headers.host) }).end(),
    )
    const discovery = staticDiscovery({ orders: [a.url] })
    const { get } = await gatewayWith({ routes: [route('lb://orders', [], ...filters)] }, { discovery })
    expect((await get('/shop/app')).headers.location).toBe(expected)
  })
})

describe('legal responses that undici refuses', () => {
  it.each([
    ['an unasked 100', 200, (response) => response.writeContinue() ?? response.writeContinue() ?? response.end('x')],
    ['a 304 with a length', 304, (response) => response.writeHead(304, { 'content-length': 9 }).end()],
  ])('%s is read, and keeps its connection', async (_, status, answer) => {
    const sockets = new Set()
    const a = await backend('a', ({ socket }, response) => sockets.add(socket) && answer(response))
    const lb = balancerFor([a], { maxConnections: 1, retry: false })
    const interim = []
    const response = await request('http://orders/', {
      dispatcher: lb.dispatcher,
      onInfo: (info) => interim.push(info),
    })
    await response.body.text()
    expect([response.statusCode, (await lb.fetch('http://orders/')).status]).toEqual([status, status])
    expect([interim, sockets.size, lb.snapshot().services[0].instances[0].failures]).toEqual([[], 1, 0])
  })
})

describe('a large upload that keeps moving', () => {
  const text = 'x'.repeat(48 * 2 ** 20)
  const form = () => {
    const fields = new FormData()
    fields.set('note', 'a\nb')
    fields.set('file', new File([text], 'big.txt', { type: 'text/plain' }))
    return fields
  }
  const viaUndici = (body) => async (lb) =>
    (await request('http://orders/', { method: 'POST', body: body(), dispatcher: lb.dispatcher })).body.text()

  it.each([
    ['text to undici', viaUndici(() => text)],
    ['bytes to undici', viaUndici(() => Buffer.from(text))],
    ['a Blob to undici', viaUndici(() => new Blob([text]))],
    ['a form to undici', viaUndici(form)],
    ['text to lb.fetch', (lb) => fetchText(lb, 'http://orders/', { method: 'POST', body: text })],
    [
      'bytes to the typed client',
      (lb) => createClient(lb, { service: 'orders', endpoints: { put: post('/') } }).put({ body: Buffer.from(text) }),
    ],
  ])('outlasts the attempt timeout as %s', async (_, upload) => {
    const clock = virtualClock()
    const a = await backend('a', async (incoming, response) => {
      let size = 0
      for await (const chunk of incoming) await clock.advance((size += chunk.length) && chunk.length / 1024)
      response.end(size === Number(incoming.headers['content-length'] ?? 0) ? 'whole' : 'short')
    })
    const lb = balancerFor([a], {}, { clock })
    // The second plain call takes the shortcut.
    await fetchText(lb)
    expect(await upload(lb)).toBe('whole')
    expect(clock.now()).toBeGreaterThan(45_000)
  })

  it('arrives as the form that it was', async () => {
    const a = await backend('a', () => {})
    const call = viaUndici(form)(balancerFor([a]))
    const [incoming, response] = await once(a.server, 'request')
    const fields = await new Response(await readBody(incoming), { headers: incoming.headers }).formData()
    response.end()
    await call
    const { name, type, size } = fields.get('file')
    expect([fields.get('note'), name, type, size]).toEqual(['a\r\nb', 'big.txt', 'text/plain', text.length])
  })
})
