import { execFile } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import { constants } from 'node:http2'
import { PassThrough, Readable } from 'node:stream'
import { promisify } from 'node:util'
import axios from 'axios'
import got from 'got'
import * as undici from 'undici'
import { describe, expect, it } from 'vitest'
import { WebSocketServer } from 'ws'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { ROOT } from '../support/docs.js'
import { ACK, FRAME, fakeH2Server, h2Backend, words } from '../support/h2.js'
import { backend, readBody } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

const { NGHTTP2_CANCEL: CANCEL, NGHTTP2_REFUSED_STREAM: REFUSED, NGHTTP2_INTERNAL_ERROR: INTERNAL } = constants
const overH2 = (instances, service = {}, options = {}) =>
  balancerFor(instances, { protocol: 'h2', ...service }, options)
const request = (lb, options = {}, url = 'http://orders/') =>
  undici.request(url, { dispatcher: lb.dispatcher, ...options })
const post = async (lb, body = 'order') => (await request(lb, { method: 'POST', body })).body.text()
const sha = (bytes) => createHash('sha1').update(bytes).digest('hex')
const echo = async (incoming, response) => response.end(await readBody(incoming).catch(() => ''))
const authority = certificateAuthority()

describe('every face', () => {
  it('goes over one connection to each instance, in turns', async () => {
    const instances = [await h2Backend('a'), await h2Backend('b')]
    const lb = overH2(instances)
    const faces = [
      () => fetchText(lb),
      async () => (await request(lb)).body.text(),
      async () => (await undici.fetch('http://orders/', { dispatcher: lb.dispatcher })).text(),
      async () => (await axios.get('http://orders/', { httpAgent: lb.httpAgent, proxy: false })).data,
    ]
    expect(await tally(40, (index) => faces[index % 4]())).toEqual({ a: 20, b: 20 })
    expect(await tally(200, (index) => faces[index % 4](), 50)).toEqual({
      a: expect.any(Number),
      b: expect.any(Number),
    })
    expect(instances.map(({ sessions }) => sessions.length)).toEqual([1, 1])
  })

  it('uses ALPN and the service’s tls', async () => {
    const a = await h2Backend('a', undefined, { tls: authority.issue('orders.test') })
    const lb = overH2([a], { tls: { ca: authority.ca, servername: 'orders.test' } })
    expect(await fetchText(lb)).toBe('a')
    expect((await axios.get('https://orders/', { httpsAgent: lb.httpsAgent, proxy: false })).data).toBe('a')
    expect(a.requests[0].headers[':scheme']).toBe('https')
    const distrusting = overH2([a], { retry: false })
    await expect(request(distrusting)).rejects.toMatchObject({ code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' })
  })

  it('serves got, and says why a request with connection options of its own is not served', async () => {
    const { httpAgent } = overH2([await h2Backend('a')], { retry: false })
    expect(await got('http://orders/', { agent: { http: httpAgent } }).text()).toBe('a')
    const [error] = await once(http.get('http://orders/', { agent: httpAgent, localAddress: '127.0.0.1' }), 'error')
    expect(error.message).toContain('connection options of its own')
  })

  it('checks health over it', async () => {
    const down = await h2Backend('down', ({ url }, response) => response.writeHead(url === '/' ? 200 : 503).end('down'))
    const up = await h2Backend('up')
    const lb = overH2([down, up], { healthCheck: { path: '/health', interval: 20 } })
    await eventually(async () => expect(await tally(6, () => fetchText(lb))).toEqual({ up: 6 }))
    expect(up.requests.map(({ url }) => url)).toContain('/health')
  })

  it('leaves a WebSocket to HTTP/1.1', async () => {
    const a = await backend('a')
    new WebSocketServer({ server: a.server }).on('connection', (socket) => socket.send('hello'))
    const socket = new undici.WebSocket('ws://orders/', { dispatcher: overH2([a]).dispatcher })
    expect((await once(socket, 'message'))[0].data).toBe('hello')
  })

  it('takes the option while it runs', async () => {
    const options = { tls: authority.issue('127.0.0.1'), allowHTTP1: true }
    const a = await h2Backend('a', ({ httpVersion }, response) => response.end(httpVersion), options)
    const lb = balancerFor([a], { tls: { ca: authority.ca } })
    expect(await fetchText(lb)).toBe('1.1')
    lb.update({ services: { orders: { protocol: 'h2', tls: { ca: authority.ca } } } })
    expect(await fetchText(lb)).toBe('2.0')
  })
})

describe('a request', () => {
  const large = randomBytes(3_000_000)
  it.each([
    ['text', () => 'größe', 'größe'],
    ['a Blob', () => new Blob(['blob']), 'blob'],
    ['many bytes', () => large, large],
    ['a stream', () => Readable.from([large.subarray(0, 10), large.subarray(10)]), large],
    ['an empty stream', () => Readable.from([]), ''],
  ])('carries %s', async (_, body, expected) => {
    const lb = overH2([await h2Backend('a', echo)])
    const response = await request(lb, { method: 'POST', body: body() })
    expect(sha(await readBody(response.body))).toBe(sha(expected))
  })

  it('carries a form', async () => {
    const a = await h2Backend('a', async (incoming, response) => {
      const headers = { 'content-type': incoming.headers['content-type'] }
      response.end((await new Response(await readBody(incoming), { headers }).formData()).get('name'))
    })
    const form = new FormData()
    form.set('name', 'value')
    expect(await post(overH2([a]), form)).toBe('value')
  })

  it('has its headers as HTTP/2 wants them', async () => {
    const a = await h2Backend('a')
    const headers = { Host: 'shop.test', Connection: 'close', TE: 'gzip', 'User-Agent': ['a', 'b'], 'X-Pad': ' café ' }
    await request(overH2([a]), { headers, query: { q: 1 } })
    expect(Object.fromEntries(Object.entries(a.requests[0].headers))).toEqual({
      ':method': 'GET',
      ':scheme': 'http',
      ':authority': 'shop.test',
      ':path': '/?q=1',
      'user-agent': 'a, b',
      'x-pad': 'café',
    })
  })

  it.each([
    ['a line break in a header', { headers: { a: 'b\r\nc: d' } }, 'UND_ERR_INVALID_ARG'],
    ['a pseudo-header', { headers: { ':path': '/admin' } }, 'UND_ERR_INVALID_ARG'],
    ['headers too large for a frame', { headers: { a: 'x'.repeat(100_000) } }, 'UND_ERR_INVALID_ARG'],
    ['a wrong length', { body: 'abc', headers: { 'content-length': '2' } }, 'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH'],
    [
      'a stream that falls short',
      { body: Readable.from(['a']), headers: { 'content-length': '2' } },
      'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH',
    ],
  ])('with %s is the caller’s fault', async (_, options, code) => {
    const lb = overH2([await h2Backend('a', echo)], { circuitBreaker: { consecutiveFailures: 1 } })
    await expect(request(lb, { method: 'PUT', ...options })).rejects.toMatchObject({ code })
    expect(lb.snapshot().services[0].instances[0]).toMatchObject({ failures: 0, breaker: 'closed' })
    expect(await post(lb)).toBe('order')
  })

  it('that is cancelled costs its stream alone, and half an upload does not pass for a whole one', async () => {
    const fake = await fakeH2Server('a', ({ type, flags, stream }, { answer }) => {
      if (type === FRAME.HEADERS && flags & 1) answer(stream, 'a')
      seen.push([type, type === FRAME.DATA ? flags : undefined])
    })
    const seen = []
    const [lb, body, cancel] = [overH2([fake]), new PassThrough(), new AbortController()]
    const call = request(lb, { method: 'POST', body, signal: cancel.signal }).catch((error) => error.name)
    body.write('half')
    await eventually(() => expect(fake.count(FRAME.DATA)).toBe(1))
    cancel.abort()
    expect(await call).toBe('AbortError')
    await eventually(() => expect(fake.count(FRAME.RST_STREAM)).toBe(1))
    expect(seen.filter(([type]) => type === FRAME.DATA)).toEqual([[FRAME.DATA, 0]])
    expect([await fetchText(lb), fake.sockets.length]).toEqual(['a', 1])
  })

  it('that is cancelled, like many before it, does not make the server hang up on the others', async () => {
    const release = gate()
    const a = await h2Backend('a', ({ method }, response) =>
      method === 'POST' ? release.then(() => response.end('a')) : response.write('endless'),
    )
    const lb = overH2([a])
    const underWay = post(lb).catch((error) => error.message)
    // Node's server allows 1,000 resets at once, and then 33 a second.
    const cancel = async () => (await request(lb)).body.on('error', () => {}).destroy().destroyed
    expect(await tally(1500, cancel, 20)).toEqual({ true: 1500 })
    release.open()
    expect(await underWay).toBe('a')
  })

  it('that times out is reset with CANCEL', async () => {
    const a = await h2Backend('a', () => {})
    const lb = overH2([a], { retry: false })
    await expect(request(lb, { headersTimeout: 20 })).rejects.toMatchObject({ code: 'UND_ERR_HEADERS_TIMEOUT' })
    await eventually(() => expect(a.requests[0].stream.rstCode).toBe(CANCEL))
  })
})

describe('a response', () => {
  const withTrailers = (size) => (_, response) => {
    response.addTrailers({ checksum: 'abc' })
    response.end(Buffer.alloc(size))
  }

  it('comes whole and with its trailers to a reader who is slower than its connection is open', async () => {
    const a = await h2Backend('a', withTrailers(200_000))
    const { body, trailers } = await request(overH2([a]))
    a.sessions[0].close()
    await eventually(() => expect(a.sessions[0].destroyed).toBe(true))
    expect([(await readBody(body)).length, trailers]).toEqual([200_000, { checksum: 'abc' }])
  })

  it('has its trailers through an agent too', async () => {
    const { httpAgent: agent } = overH2([await h2Backend('a', withTrailers(10))])
    const [response] = await once(http.get('http://orders/', { agent }), 'response')
    expect([(await readBody(response)).length, response.trailers]).toEqual([10, { checksum: 'abc' }])
  })

  it('may come before an agent’s upload has ended, which then goes on', async () => {
    const received = gate()
    const a = await h2Backend('a', (incoming, response) => {
      readBody(incoming).then(received.open)
      response.writeHead(202).end()
    })
    const upload = http.request('http://orders/', { method: 'POST', agent: overH2([a]).httpAgent })
    upload.write('first ')
    ;(await once(upload, 'response'))[0].resume()
    upload.end('second')
    expect(String(await received)).toBe('first second')
  })

  it.each([
    ['a reset that says NO_ERROR', ({ send }, stream) => send(FRAME.RST_STREAM, 0, stream, words(0))],
    ['a reset that says CANCEL', ({ send }, stream) => send(FRAME.RST_STREAM, 0, stream, words(CANCEL))],
    ['a reset with an error', ({ send }, stream) => send(FRAME.RST_STREAM, 0, stream, words(INTERNAL))],
    ['the end of its connection', ({ socket }) => socket.end()],
  ])('that is cut by %s does not pass for whole', async (_, cut) => {
    const fake = await fakeH2Server('a', ({ type, stream }, peer) => {
      if (type !== FRAME.HEADERS) return
      peer.answer(stream, 'half', 0)
      cut(peer, stream)
    })
    await expect(post(overH2([fake]))).rejects.toMatchObject({ code: 'UND_ERR_SOCKET' })
  })

  it.each(['hints', 'end'])('whose handler throws at its %s costs no other call', async (when) => {
    const a = await h2Backend('a', (_, response) => {
      response.writeEarlyHints({ link: '</a.css>; rel=preload' })
      response.end('a')
    })
    const lb = overH2([a], { retry: false })
    const thrown = gate()
    const throwAt = (now) => {
      if (now !== when) return true
      thrown.open()
      throw new Error('A fault of the handler.')
    }
    lb.dispatcher.dispatch(
      { origin: 'http://orders', path: '/', method: 'GET' },
      {
        onConnect() {},
        onHeaders: (status) => throwAt(status === 103 ? 'hints' : 'head'),
        onData: () => true,
        onComplete: () => throwAt('end'),
        onError() {},
      },
    )
    await thrown
    expect([await fetchText(lb), a.sessions.length]).toEqual(['a', 1])
  })

  it.each([undefined, authority.issue('127.0.0.1')])('may be a 421, which Node looks into (%#)', async (tls) => {
    const a = await h2Backend('a', (_, response) => response.writeHead(421).end(), { tls })
    expect((await request(overH2([a], { tls: { ca: authority.ca } }))).statusCode).toBe(421)
  })

  it('is not late by headersTimeout while the upload moves', async () => {
    let received = 0
    const a = await h2Backend('a', (incoming, response) =>
      incoming.on('data', () => received++).on('end', () => response.end('a')),
    )
    const clock = virtualClock()
    async function* slowly() {
      for (let sent = 1; sent <= 4; sent++) {
        yield 'x'
        await eventually(() => expect(received).toBe(sent))
        await clock.advance(600)
      }
    }
    const lb = overH2([a], { timeout: false }, { clock })
    expect((await request(lb, { method: 'POST', body: slowly(), headersTimeout: 1000 })).statusCode).toBe(200)
  })

  it('that is cut by a reset that says NO_ERROR fails at once, also while the upload is held back', async () => {
    const fake = await fakeH2Server('a', ({ type, stream }, { send }) => {
      if (type === FRAME.DATA && fake.count(FRAME.DATA) === 1) send(FRAME.RST_STREAM, 0, stream, words(0))
    })
    const lb = overH2([fake], { timeout: false })
    await expect(post(lb, Buffer.alloc(200_000))).rejects.toMatchObject({ code: 'UND_ERR_SOCKET' })
  })

  it('that is not read holds back its sender, and no other call', async () => {
    let written = 0
    const a = await h2Backend('a', ({ url }, response) => {
      if (url === '/') return response.end('a')
      const write = () => written < 2e7 && response.write(Buffer.alloc(1e4), () => write((written += 1e4)))
      write()
    })
    const lb = overH2([a])
    const { body } = await request(lb, {}, 'http://orders/endless')
    expect(await tally(100, () => fetchText(lb))).toEqual({ a: 100 })
    expect(written).toBeLessThan(600_000)
    body.resume()
    await eventually(() => expect(written).toBe(2e7))
    body.on('error', () => {}).destroy()
  })

  it('that is not given holds back the upload', async () => {
    const a = await h2Backend('a', ({ url }, response) => url === '/' && response.end('a'))
    const lb = overH2([a])
    let taken = 0
    async function* endless() {
      for (; ; taken += 1e4) yield Buffer.alloc(1e4)
    }
    request(lb, { method: 'POST', body: endless() }, 'http://orders/deaf').catch(() => {})
    expect(await tally(100, () => fetchText(lb))).toEqual({ a: 100 })
    expect(taken).toBeGreaterThan(0)
    expect(taken).toBeLessThan(300_000)
  })
})

describe('connections', () => {
  async function holding(maxConcurrentStreams) {
    const release = gate()
    const hold = (_, response) => release.then(() => response.end('a'))
    return Object.assign(await h2Backend('a', hold, { settings: { maxConcurrentStreams } }), { release })
  }

  it('are added at the peer’s stream limit', async () => {
    const a = await holding(4)
    const lb = overH2([a])
    const calls = tally(10, () => post(lb), 10)
    await eventually(() => expect(a.requests).toHaveLength(10))
    a.release.open()
    expect([await calls, a.sessions.length]).toEqual([{ a: 10 }, 3])
  })

  it('are no more than maxConnections', async () => {
    const a = await holding(4)
    const lb = overH2([a], { maxConnections: 2 })
    const calls = tally(20, () => post(lb), 20)
    await eventually(() => expect(a.requests).toHaveLength(8))
    a.release.open()
    expect([await calls, a.sessions.length]).toEqual([{ a: 20 }, 2])
  })

  it('are not opened without end to a peer that allows no stream', async () => {
    const a = await holding(0)
    await expect(post(overH2([a], { retry: false }))).rejects.toThrow('takes no streams')
    expect(a.sessions).toHaveLength(1)
  })

  it('close when idle, when old, and when their instance has left', async () => {
    const [a, clock] = [await h2Backend('a'), virtualClock()]
    const lb = overH2([a], { connection: { maxAge: '1m' } }, { clock })
    const open = () => a.sessions.map(({ destroyed }) => !destroyed)
    await post(lb)
    await clock.advance(30_000)
    await eventually(() => expect(open()).toEqual([false]))
    for (let step = 0; step < 4; step++) await post(lb).then(() => clock.advance(20_000))
    await eventually(() => expect(open()).toEqual([false, false, true]))
    lb.discovery.set('orders', [(await h2Backend('b')).url])
    await eventually(() => expect(open()).toEqual([false, false, false]))
  })

  it('hold the process while a call waits, and not when idle', async () => {
    const a = await h2Backend('a', (_, response) => {
      response.write('slow ')
      setTimeout(() => response.end('answer'), 100)
    })
    const program = `import { createLoadBalancer, staticDiscovery } from 'evenkeel'
      const orders = { protocol: 'h2', connection: { maxIdleTime: '1h' } }
      const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: ['${a.url}'] }), services: { orders } })
      for (const _ of [1, 2]) console.log(await (await lb.fetch('http://orders/')).text())`
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program], {
      cwd: ROOT,
    })
    expect(stdout).toBe('slow answer\nslow answer\n')
  })
})

describe('a stream that was not processed', () => {
  const refusing = () =>
    fakeH2Server('refusing', ({ type, stream }, { send }) => {
      if (type === FRAME.HEADERS) send(FRAME.RST_STREAM, 0, stream, words(REFUSED))
    })

  it.each([
    ['text', () => 'order', 5],
    ['a stream', () => Readable.from(['or', 'der']), 5],
    ['more than is kept for a replay', () => 'x'.repeat(3_000_000), 3_000_000],
  ])('moves on as a POST with %s', async (_, body, length) => {
    const [fake, b] = [await refusing(), await h2Backend('b', echo)]
    const lb = overH2([fake, b])
    expect(await tally(4, async () => (await post(lb, body())).length)).toEqual({ [length]: 4 })
    expect([fake.count(FRAME.HEADERS) > 0, b.requests.length]).toEqual([true, 4])
  })

  it('fails, and is not sent in part, once its upload has outgrown what is kept', async () => {
    const fake = await fakeH2Server('late', ({ type, stream }, { send }) => {
      if (type === FRAME.DATA) send(FRAME.RST_STREAM, 0, stream, words(REFUSED))
    })
    const b = await h2Backend('b', echo)
    const lb = overH2([fake, b], { retry: { maxReplayBytes: 3 } })
    const outcomes = await tally(2, () => post(lb, Readable.from(['order'])).catch((error) => error.message))
    expect(outcomes).toEqual({ order: 1, 'other side refused the stream': 1 })
  })

  it('is told from one that was reset, which a POST does not survive', async () => {
    const a = await h2Backend('a', ({ stream }) => stream.close(INTERNAL))
    const lb = overH2([a, await h2Backend('b')])
    expect(await tally(2, () => post(lb).catch(({ code }) => code))).toEqual({ b: 1, UND_ERR_SOCKET: 1 })
  })

  it('is told from one that a GOAWAY includes, even if its code is REFUSED_STREAM', async () => {
    const fake = await fakeH2Server('a', ({ type, stream }, { send }) => {
      if (type === FRAME.HEADERS) send(FRAME.GOAWAY, 0, 0, words(stream, REFUSED))
    })
    await expect(post(overH2([fake]))).rejects.toMatchObject({ code: 'UND_ERR_SOCKET' })
    expect(fake.count(FRAME.HEADERS)).toBe(1)
  })

  it.each([0, INTERNAL])('goes to a new connection after a GOAWAY with code %i, even with no retries', async (code) => {
    const fake = await fakeH2Server('a', ({ type, stream }, { send, answer }) => {
      if (type === FRAME.HEADERS && stream === 1) answer(stream, 'a')
      else if (type === FRAME.HEADERS) send(FRAME.GOAWAY, 0, 0, words(1, code))
    })
    const lb = overH2([fake], { retry: false, circuitBreaker: { consecutiveFailures: 1 } })
    expect([await tally(5, () => post(lb)), fake.sockets.length]).toEqual([{ a: 5 }, 5])
  })

  it('costs no call and repeats none, while a server closes each connection after 20 requests', async () => {
    const served = new Map()
    const a = await h2Backend('a', (incoming, response) => {
      const { session } = incoming.stream
      served.set(session, (served.get(session) ?? 0) + 1)
      if (served.get(session) === 20) session.close()
      echo(incoming, response)
    })
    const lb = overH2([a], { retry: false })
    expect(await tally(1000, async (index) => (await post(lb, `${index}`)) === `${index}`, 30)).toEqual({ true: 1000 })
    expect([a.requests.length, a.sessions.length > 10]).toEqual([1000, true])
  })
})

describe('pings', () => {
  async function quiet(answersPings) {
    const fake = await fakeH2Server('a', ({ type, payload }, { send }) => {
      if (type === FRAME.PING && answersPings) send(FRAME.PING, ACK, 0, payload)
    })
    const clock = virtualClock()
    const lb = overH2([fake], { timeout: false, bulkhead: false }, { clock })
    const outcomes = []
    const call = async () => {
      const before = fake.count(FRAME.HEADERS)
      post(lb).catch((error) => outcomes.push(error.message))
      await eventually(() => expect(fake.count(FRAME.HEADERS)).toBe(before + 1))
    }
    const timers = () => clock.pending().length
    /** Moves on to the check that pings, and waits for the answer, which cancels a timer. */
    const pinged = async (count) => {
      const before = timers()
      await clock.advance(5000)
      await eventually(() => expect([fake.count(FRAME.PING), timers() <= before]).toEqual([count, true]))
    }
    await call()
    return { fake, clock, outcomes, call, pinged }
  }

  it('find a dead connection', async () => {
    const { clock, outcomes, fake, call } = await quiet(false)
    await clock.advance(14_999)
    expect(outcomes).toEqual([])
    await clock.advance(1)
    await eventually(() => expect(outcomes).toEqual(['other side did not answer a ping within 10000 ms']))
    await call()
    expect(fake.sockets).toHaveLength(2)
  })

  it('are never more than a gRPC server allows, and new calls then get a connection that can be checked', async () => {
    const { clock, outcomes, fake, call, pinged } = await quiet(true)
    await pinged(1)
    await clock.advance(60_000)
    await call()
    await pinged(2)
    await call()
    await clock.advance(300_000)
    await call()
    expect([fake.count(FRAME.PING), fake.sockets.length, outcomes]).toEqual([2, 2, []])
  })
})

describe('a mismatch of protocols names the option', () => {
  const secure = { tls: authority.issue('127.0.0.1') }
  it.each([
    ['without TLS', {}, 'did not answer in HTTP/2'],
    ['with TLS', secure, 'did not choose h2 in the TLS handshake'],
  ])('for an instance of HTTP/1.1, %s, and moves a POST on', async (_, options, says) => {
    const old = await backend('old', undefined, options)
    const error = await post(overH2([old], { tls: { ca: authority.ca } })).catch((failure) => failure)
    expect(error.code).toBe('ERR_PROTOCOL_MISMATCH')
    expect(error.message).toMatch(new RegExp(`^127.0.0.1:\\d+ of service "orders" ${says}.*remove protocol: 'h2'`))
    const lb = overH2([old, await h2Backend('new')], { tls: { ca: authority.ca } })
    expect(await tally(4, () => post(lb))).toEqual({ new: 4 })
  })

  it.each([
    ['without TLS', {}],
    ['with TLS', secure],
  ])('for an instance of HTTP/2 alone, %s', async (_, options) => {
    const lb = balancerFor([await h2Backend('a', undefined, options)], { tls: { ca: authority.ca } })
    await expect(post(lb)).rejects.toThrow("seems to speak only HTTP/2: set protocol: 'h2'")
  })
})
