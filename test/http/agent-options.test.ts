// What a request of node:http and its agent ask for is done or refused, never skipped.
import { lookup } from 'node:dns'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { connect } from 'node:net'
import { Readable } from 'node:stream'
import axios from 'axios'
import { HttpProxyAgent } from 'http-proxy-agent'
import { RequestFilteringHttpAgent } from 'request-filtering-agent'
import { describe, expect, it, vi } from 'vitest'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend, backends, freePort, readBody } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const textOf = async (request) => String(await readBody((await once(request, 'response'))[0]))
const inOrder = { strategy: () => ({ choose: (instances) => instances[0] }) }
const installed = (...args) => {
  const lb = balancerFor(...args)
  lb.install({ http: true })
  return lb
}

describe('an instance that answers before the upload has ended', () => {
  const SIZE = 8_000_000
  const BODIES = {
    'one buffer': () => Buffer.alloc(SIZE),
    'a stream': () => Readable.from(Array(80).fill(Buffer.alloc(SIZE / 80))),
  }

  it.each(Object.keys(BODIES).flatMap((body) => [{}, { 'content-length': 0 }].map((headers) => [body, headers])))(
    'gets all of %s, after an answer with %o',
    async (body, headers) => {
      let stored = 0
      const ingest = await backend('ingest', (request, response) => {
        response.writeHead(202, headers).end()
        request.on('data', ({ length }) => (stored += length))
      })
      const lb = balancerFor([ingest])
      const { status } = await axios.post('http://orders/', BODIES[body](), {
        httpAgent: lb.httpAgent,
        proxy: false,
        maxRedirects: 0,
      })
      expect(status).toBe(202)
      await eventually(() => expect([stored, lb.snapshot().services[0].inFlight]).toEqual([SIZE, 0]))
    },
  )

  it('gets what the client sends only once it has read the answer', async () => {
    let stored
    const ingest = await backend('ingest', (request, response) => {
      response.writeHead(202).end('go on')
      stored = readBody(request)
    })
    const request = http.request('http://orders/', { method: 'POST', agent: balancerFor([ingest]).httpAgent })
    request.write('first ')
    expect(await textOf(request)).toBe('go on')
    request.end('second')
    expect(String(await stored)).toBe('first second')
  })

  it('fails the request if it then hangs up', async () => {
    const ingest = await backend('ingest', (request, response) =>
      response.writeHead(202).end(() => request.socket.destroy()),
    )
    const request = http.request('http://orders/', { method: 'POST', agent: balancerFor([ingest]).httpAgent })
    const failed = new Promise((resolve) => request.on('error', resolve))
    request.on('response', (response) => response.resume()).end(Buffer.alloc(64_000_000))
    expect((await failed).code).toMatch(/ECONNRESET|EPIPE/)
  })
})

describe('under install(), the agent that a request brought', () => {
  const refusing = (host, options, callback) => lookup(host, options, () => callback(new Error('private address')))

  it.each([
    ['a filtering agent', () => ({ agent: new RequestFilteringHttpAgent() })],
    ["an agent's lookup", () => ({ agent: new http.Agent({ lookup: refusing }) })],
    ["the request's lookup", () => ({ lookup: refusing })],
    ['its createConnection', () => ({ createConnection: (_, callback) => callback(new Error('private address')) })],
  ])('gets to refuse with %s, which is not held against the instances', async (_, options) => {
    const instances = await backends('a', 'b')
    const lb = installed(instances)
    expect(
      await tally(
        30,
        () => textOf(http.get('http://orders/admin', options())).catch(({ message }) => /private/.test(message)),
        5,
      ),
    ).toEqual({ true: 30 })
    expect(instances.flatMap(({ requests }) => requests)).toEqual([])
    expect(await tally(10, () => fetchText(lb))).toEqual({ a: 5, b: 5 })
  })

  it('gets to refuse an instance that needs TLS, and otherwise carries the call to it', async () => {
    const { ca, issue } = certificateAuthority()
    installed([await backend('secure', undefined, { tls: issue('127.0.0.1') })], { tls: { ca } })
    const call = (settings) => textOf(http.get('http://orders/', { agent: new RequestFilteringHttpAgent(settings) }))
    await expect(call()).rejects.toThrow(/private/)
    expect(await call({ allowPrivateIPAddress: true })).toBe('secure')
  })

  it('makes the connections if it allows them, with failover', async () => {
    installed([`http://127.0.0.1:${await freePort()}`, await backend('a')], inOrder)
    const createConnection = vi.fn(connect)
    const agent = Object.assign(new http.Agent(), { createConnection })
    expect(await textOf(http.request('http://orders/', { method: 'POST', agent }).end('x'))).toBe('a')
    expect(createConnection).toHaveBeenCalledTimes(2)
  })

  it('has its timeout', async () => {
    installed([await backend('hangs', () => {})])
    const request = http.get('http://orders/', { agent: new http.Agent({ timeout: 50 }) }).on('error', () => {})
    await once(request, 'timeout')
    expect(request.destroy().destroyed).toBe(true)
  })

  it.each(['maxSockets', 'maxTotalSockets'])(
    'has its %s, also when some requests are given up in the queue',
    async (key) => {
      let [now, most] = [0, 0]
      const count = (_, response) => {
        most = Math.max(most, ++now)
        setTimeout(() => response.end(String(now-- > 0)), 5)
      }
      installed([await backend('a', count), await backend('b', count)])
      const agent = new http.Agent({ [key]: 2 })
      const requests = Array.from({ length: 20 }, () => http.get('http://orders/', { agent }))
      for (const request of requests.splice(5, 5)) request.on('error', () => {}).destroy()
      expect(await Promise.all(requests.map(textOf))).toEqual(Array(15).fill('true'))
      expect(most).toBe(2)
    },
  )

  it('is passed by if it leads to a proxy, whose credentials the instance does not get', async () => {
    const [proxy, a] = await backends('proxy', 'a')
    installed([a])
    const agent = new HttpProxyAgent(proxy.url.replace('//', '//user:secret@'))
    expect(await textOf(http.get('http://orders/items', { agent }))).toBe('a')
    expect(a.requests).toEqual([
      { method: 'GET', url: '/items', headers: { host: `127.0.0.1:${a.port}`, connection: 'keep-alive' } },
    ])
  })
})

describe("a request's own options", () => {
  const { ca, issue } = certificateAuthority()
  const secure = (name, tls = {}, handler = undefined) =>
    backend(name, handler, { tls: { ...issue('127.0.0.1'), ...tls } })
  const get = (lb, options = {}) => https.get('https://orders/', { agent: lb.httpsAgent, ...options })

  it('trust an authority, or none, for that request alone', async () => {
    const lb = balancerFor([await secure('a')], { retry: false })
    expect([await textOf(get(lb, { ca })), await textOf(get(lb, { rejectUnauthorized: false }))]).toEqual(['a', 'a'])
    await expect(textOf(get(lb))).rejects.toMatchObject({ code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' })
  })

  it('refuse a certificate, even where another request has a connection open', async () => {
    const a = await secure('a')
    const lb = balancerFor([a], { tls: { ca } })
    expect(await textOf(get(lb))).toBe('a')
    await expect(textOf(get(lb, { checkServerIdentity: () => new Error('not pinned') }))).rejects.toThrow('not pinned')
    await expect(textOf(get(lb, { servername: 'other.test' }))).rejects.toMatchObject({
      code: 'ERR_TLS_CERT_ALTNAME_INVALID',
    })
    expect([a.requests.length, lb.snapshot().services[0].instances[0].failures]).toEqual([1, 0])
  })

  it("show a client's certificate, and set the version", async () => {
    const tell = ({ socket }, response) => response.end(`${socket.authorized} ${socket.getProtocol()}`)
    const lb = balancerFor([await secure('a', { ca, requestCert: true }, tell)], { tls: { ca } })
    expect(await textOf(get(lb, { ...issue('127.0.0.1'), maxVersion: 'TLSv1.2' }))).toBe('true TLSv1.2')
  })

  it('let a client pin the certificate of every instance that is tried, before anything is sent', async () => {
    const [busy, other] = [
      await secure('busy', {}, (_, response) => response.writeHead(503).end()),
      await secure('other'),
    ]
    const lb = balancerFor([busy, other], { ...inOrder, tls: { ca } })
    const seen = []
    const request = get(lb).on('socket', (socket) =>
      socket.once('secureConnect', () => {
        seen.push([socket.remotePort, socket.authorized, socket.getPeerCertificate().subjectaltname])
        if (socket.remotePort !== busy.port) request.destroy(new Error('not pinned'))
      }),
    )
    await expect(textOf(request)).rejects.toThrow('not pinned')
    expect(seen).toEqual([busy, other].map(({ port }) => [port, true, 'IP Address:127.0.0.1']))
    expect(other.requests).toEqual([])
  })

  it('choose the local address, and the limit for headers', async () => {
    const tell = ({ socket }, response) => response.setHeader('large', 'x'.repeat(30_000)).end(socket.remoteAddress)
    const options = {
      agent: balancerFor([await backend('a', tell)]).httpAgent,
      localAddress: '127.0.1.7',
      maxHeaderSize: 40_000,
    }
    expect(await textOf(http.get('http://orders/', options))).toBe('127.0.1.7')
  })

  it('may ask for OPTIONS *', async () => {
    const agent = balancerFor([await backend('a', ({ url }, response) => response.end(url))]).httpAgent
    expect(await textOf(http.request({ host: 'orders', method: 'OPTIONS', path: '*', agent }).end())).toBe('*')
  })
})

describe('Host', () => {
  const echoing = async (options) =>
    balancerFor([await backend('a', ({ headers }, response) => response.end(headers.host))], options)

  it.each([
    ['/', { authorization: 'AWS4-HMAC-SHA256 Credential=a, SignedHeaders=host;x-amz-date, Signature=0' }],
    ['/?X-Amz-SignedHeaders=host&X-Amz-Signature=0', {}],
    ['/', { Signature: 'sig1=:AA==:' }],
  ])('stays on a signed request to %s with %o', async (path, headers) => {
    expect(await textOf(http.get(`http://orders${path}`, { agent: (await echoing()).httpAgent, headers }))).toBe(
      'orders',
    )
  })

  it('stays on any request with preserveHost', async () => {
    const lb = await echoing({ preserveHost: true })
    const upload = http.request('http://orders/', { agent: lb.httpAgent, method: 'PUT' }).end(Buffer.alloc(100_000))
    expect([
      await textOf(upload),
      await textOf(http.get('http://orders/', { agent: lb.httpAgent })),
      await fetchText(lb),
    ]).toEqual(['orders', 'orders', 'orders'])
  })
})
