import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import http, { get as importedGet } from 'node:http'
import https from 'node:https'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { gzipSync } from 'node:zlib'
import axios from 'axios'
import express from 'express'
import fc from 'fast-check'
import FormData from 'form-data'
import got from 'got'
import { createProxyMiddleware } from 'http-proxy-middleware'
import nodeFetch from 'node-fetch'
import superagent from 'superagent'
import { describe, expect, it, onTestFinished } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { RequestParser } from '../../src/http/agent/request-parser.js'
import { balancerFor, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend, backends, readBody } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

const responseTo = async (request) => (await once(request, 'response'))[0]
const textOf = async (request) => String(await readBody(await responseTo(request)))
const sha = (bytes) => createHash('sha1').update(bytes).digest('hex')
const hashing = async (request, response) => response.end(sha(await readBody(request).catch(() => '')))
const unavailable = (request, response) => request.resume().on('end', () => response.writeHead(503).end())
const inFlight = (lb) => lb.snapshot().services[0].instances.reduce((sum, each) => sum + each.inFlight, 0)
const inOrder = { strategy: () => ({ choose: (instances) => instances[0] }) }

/** Each gives the text of the answer. Their own retries are off. */
const CLIENTS = {
  'http.request': (agent, url, { body, ...options }) => textOf(http.request(url, { agent, ...options }).end(body)),
  axios: async (httpAgent, url, { body, ...options }) =>
    (await axios({ url, httpAgent, proxy: false, data: body, responseType: 'text', ...options })).data,
  got: (agent, url, options) => got(url, { agent: { http: agent }, retry: { limit: 0 }, ...options }).text(),
  'node-fetch': async (agent, url, options) => (await nodeFetch(url, { agent, ...options })).text(),
  async superagent(agent, url, { method = 'GET', headers = {}, body }) {
    const request = superagent(method, url).set(headers).buffer().parse(superagent.parse.text).send(body)
    return (await (agent ? request.agent(agent) : request)).text
  },
}

describe.each(Object.keys(CLIENTS).flatMap((name) => ['the agent', 'install()'].map((way) => [name, way])))(
  '%s through %s',
  (name, way) => {
    const clientOf = (lb) => {
      if (way === 'install()') lb.install({ http: true })
      return (url = 'http://orders/', options = {}) =>
        CLIENTS[name](way === 'install()' ? undefined : lb.httpAgent, url, options)
    }

    it('spreads calls, and sends the path with the instance as Host', async () => {
      const [a, b] = await backends('a', 'b')
      const call = clientOf(balancerFor([a, b]))
      expect(await tally(10, () => call('http://ORDERS/a%2Fb?q=1'), 5)).toEqual({ a: 5, b: 5 })
      expect(a.requests[0]).toMatchObject({ url: '/a%2Fb?q=1', headers: { host: `127.0.0.1:${a.port}` } })
    })

    it('moves a POST on from a dead instance, and repeats a GET after a 503', async () => {
      const [dead, sick, good] = await Promise.all([backend('dead'), backend('sick', unavailable), backend('good')])
      await dead.stop()
      expect(await clientOf(balancerFor([dead, sick, good], inOrder))()).toBe('good')
      good.handler = hashing
      const post = clientOf(balancerFor([dead, good], inOrder))
      expect(await post('http://orders/', { method: 'POST', body: 'é' })).toBe(sha('é'))
    })

    it('picks a lane by its header or by the surrounding marks', async () => {
      const [prod, gray] = await backends('prod', 'gray')
      const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] }
      const lb = balancerFor([prod, gray.with({ version: 'gray' })], { canary })
      const call = clientOf(lb)
      const headers = { Gray: 'true' }
      const answers = await Promise.all([call(), call(undefined, { headers }), lb.withContext({ headers }, call)])
      expect(answers).toEqual(['prod', 'gray', 'gray'])
      expect(gray.requests.map((each) => each.headers.gray)).toEqual(['true', 'true'])
    })

    it('leaves an ordinary host alone', async () => {
      const outside = await backend('outside')
      const lb = balancerFor([])
      expect(await clientOf(lb)(outside.url)).toBe('outside')
      expect(lb.snapshot().services).toEqual([])
    })

    it('fails with NO_INSTANCE', async () => {
      await expect(clientOf(balancerFor([]))()).rejects.toMatchObject({ code: 'NO_INSTANCE' })
    })

    it('fails on a body that breaks', async () => {
      const a = await backend('a', (_, response) => response.write('half', () => response.destroy()))
      await expect(clientOf(balancerFor([a]))()).rejects.toThrow()
    })
  },
)

describe('bodies', () => {
  it('uploads form-data with axios, and sends it again after a 503', async () => {
    const echo = async (request, response) => response.end(await readBody(request))
    const lb = balancerFor([await backend('sick', unavailable), await backend('good', echo)], {
      ...inOrder,
      retry: { methods: ['POST'] },
    })
    const form = new FormData()
    form.append('name', 'keel')
    form.append('file', Readable.from([Buffer.from('one '), Buffer.from('two')]), 'a.txt')
    const { data } = await axios.post('http://orders/', form, { httpAgent: lb.httpAgent, proxy: false })
    const type = `multipart/form-data; boundary=${form.getBoundary()}`
    const parsed = await new Response(data, { headers: { 'content-type': type } }).formData()
    expect([parsed.get('name'), await parsed.get('file').text()]).toEqual(['keel', 'one two'])
  })

  it('does not repeat a POST that may have arrived', async () => {
    const [sick, good] = [await backend('sick', unavailable), await backend('good')]
    const agent = balancerFor([sick, good], inOrder).httpAgent
    expect((await responseTo(http.request('http://orders/', { agent, method: 'POST' }).end('x'))).statusCode).toBe(503)
    expect(good.requests).toEqual([])
  })

  it.each([{}, { 'content-length': 8 << 20 }])('streams a large upload with the headers %o', async (headers) => {
    const bytes = randomBytes(8 << 20)
    const agent = balancerFor([await backend('a', hashing)]).httpAgent
    const request = http.request('http://orders/', { agent, method: 'PUT', headers })
    const pieces = Array.from({ length: 128 }, (_, index) => bytes.subarray(index << 16, (index + 1) << 16))
    const [text] = await Promise.all([textOf(request), pipeline(pieces, request)])
    expect(text).toBe(sha(bytes))
  })

  it('holds the instance back while the client does not read', async () => {
    const piece = Buffer.alloc(1 << 16)
    const blocked = gate()
    let written = 0
    const a = await backend('a', async (_, response) => {
      for (; written < 2000; written++) {
        if (response.write(piece)) continue
        const before = written
        setTimeout(() => written === before && blocked.open(), 200)
        await once(response, 'drain')
      }
      response.end()
    })
    const response = await responseTo(http.get('http://orders/', { agent: balancerFor([a]).httpAgent }))
    await blocked
    expect(written).toBeLessThan(500)
    let size = 0
    for await (const chunk of response) size += chunk.length
    expect(size).toBe(2000 << 16)
  })

  it.each([200_000, 1_000_000])(
    'keeps %i bytes for a reader who comes after the connection has closed',
    async (size) => {
      const a = await backend('a', (_, response) =>
        response.end(Buffer.alloc(size), () => a.server.closeIdleConnections()),
      )
      const response = await responseTo(http.get('http://orders/', { agent: balancerFor([a]).httpAgent }))
      let read = 0
      await eventually(async () => expect(await a.openConnections()).toBe(0))
      for await (const chunk of response) read += await new Promise((resolve) => setTimeout(resolve, 5, chunk.length))
      expect(read).toBe(size)
    },
  )

  it('gives an early refusal to a client that is still uploading', async () => {
    const a = await backend('a', (_, response) => response.writeHead(413).end('too large'))
    const request = http.request('http://orders/', { agent: balancerFor([a]).httpAgent, method: 'POST' })
    request.write('start')
    expect(await textOf(request)).toBe('too large')
    await once(request.end(Buffer.alloc(1 << 20)), 'finish')
  })

  it('answers Expect: 100-continue', async () => {
    const agent = balancerFor([await backend('a', hashing)]).httpAgent
    const request = http.request('http://orders/', { agent, method: 'POST', headers: { expect: '100-continue' } })
    request.on('continue', () => request.end('body'))
    expect(await textOf(request)).toBe(sha('body'))
  })

  it('refuses trailers, which it could not send', async () => {
    const agent = balancerFor([await backend('a', hashing)]).httpAgent
    const request = http.request('http://orders/', { agent, method: 'POST' })
    request.write('body')
    request.addTrailers({ digest: '1' })
    await expect(responseTo(request.end())).rejects.toThrow('cannot have trailers')
  })

  it('parses a request however it is cut', () => {
    const text =
      'POST /a HTTP/1.1\r\nHost: orders\r\nA: b: c\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n\r\n\r\na\r\n0123456789\r\n0\r\n\r\n'
    const property = fc.property(fc.array(fc.nat(text.length)), (cuts) => {
      const parser = new RequestParser('http://orders')
      const body = []
      const ends = [...cuts.toSorted((a, b) => a - b), text.length]
      for (const [index, end] of ends.entries()) parser.parse(Buffer.from(text.slice(ends[index - 1] ?? 0, end)), body)
      expect([parser.done, parser.head.headers, String(Buffer.concat(body))]).toEqual([
        true,
        ['A', 'b: c'],
        '\r\n0123456789',
      ])
    })
    fc.assert(property, { seed: 1 })
  })
})

const RESPONSES = {
  'repeated and odd headers': (_, response) =>
    response.writeHead(201, 'Made Up', ['Set-Cookie', 'a=1', 'Set-Cookie', 'b=2', 'X-Name', 'é']).end(Buffer.from('x')),
  trailers(_, response) {
    response.write('x')
    response.addTrailers({ Digest: '1' })
    response.end()
  },
  gzip: (_, response) => response.setHeader('content-encoding', 'gzip').end(gzipSync('x')),
  'a 204': (_, response) => response.writeHead(204).end(),
  'a 304 with a length': (_, response) => response.writeHead(304, { 'content-length': 5 }).end(),
  'early hints': (_, response) => response.writeEarlyHints({ link: '</a>; rel=preload' }, () => response.end('x')),
  'a body that ends with the connection': ({ socket }) => socket.end('HTTP/1.1 200 OK\r\n\r\nall of it'),
  'no answer': ({ socket }) => socket.end(),
  'half a body': ({ socket }) => socket.end('HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf'),
}

it.each([...Object.keys(RESPONSES).map((name) => [name, 'GET']), ['gzip', 'HEAD'], ['trailers', 'HEAD']])(
  'shows %s to a %s as a plain agent does',
  async (name, method) => {
    const a = await backend('a', (request, response) =>
      RESPONSES[name](request, Object.assign(response, { sendDate: false })),
    )
    const observe = async (url, agent) => {
      const hints = []
      const request = http.request(url, { agent, method }).on('information', ({ headers }) => hints.push(headers))
      try {
        const response = await responseTo(request.end())
        const body = await readBody(response)
        const { statusCode, statusMessage, headers, rawTrailers } = response
        const { connection: _, 'keep-alive': __, ...rest } = headers
        return { hints, statusCode, statusMessage, headers: rest, body, rawTrailers }
      } catch ({ code, message }) {
        return { code, message }
      }
    }
    const { httpAgent } = balancerFor([a], { retry: false })
    expect(await observe('http://orders/', httpAgent)).toEqual(
      await observe(a.url, new http.Agent({ keepAlive: true })),
    )
  },
)

describe('a client that gives up', () => {
  const WAYS = {
    'a signal': (agent) => responseTo(http.get('http://orders/', { agent, signal: AbortSignal.timeout(100) })),
    'the timeout option': (agent) => {
      const request = http.get('http://orders/', { agent, timeout: 100 })
      return responseTo(request.on('timeout', () => request.destroy(new Error('too slow'))))
    },
    "axios's timeout": (httpAgent) => axios.get('http://orders/', { httpAgent, proxy: false, timeout: 100 }),
    "got's socket timeout": (http) =>
      got('http://orders/', { agent: { http }, retry: { limit: 0 }, timeout: { socket: 100 } }),
    "got's response timeout": (http) =>
      got('http://orders/', { agent: { http }, retry: { limit: 0 }, timeout: { connect: 10, response: 100 } }),
    "superagent's timeout": (agent) => superagent.get('http://orders/').agent(agent).timeout(100),
  }

  it.each(Object.keys(WAYS))('ends the call by %s', async (way) => {
    const lb = balancerFor([await backend('a', () => {})])
    const error = await WAYS[way](lb.httpAgent).catch((error) => error)
    expect(error.message).toMatch(/aborted|too slow|timeout.*100 ?ms/i)
    await eventually(() => expect(inFlight(lb)).toBe(0))
  })

  it('closes a response that it stops reading', async () => {
    const closed = gate()
    const a = await backend('a', (_, response) => response.on('close', closed.open).write('start'))
    const lb = balancerFor([a])
    ;(await responseTo(http.get('http://orders/', { agent: lb.httpAgent }))).destroy()
    await closed
    expect(inFlight(lb)).toBe(0)
  })
})

async function chatServer() {
  const a = await backend('a')
  new WebSocketServer({ server: a.server }).on('connection', (socket) => {
    socket.send('hello')
    socket.on('message', (bytes) => socket.send(bytes))
  })
  return a
}

async function chat(socket) {
  const bytes = randomBytes(3 << 20)
  expect(String((await once(socket, 'message'))[0])).toBe('hello')
  socket.send(bytes)
  expect(sha((await once(socket, 'message'))[0])).toBe(sha(bytes))
  socket.close(4000)
  expect((await once(socket, 'close'))[0]).toBe(4000)
}

describe('WebSockets', () => {
  it.each(['the agent', 'install()'])('reach a live instance through %s', async (way) => {
    const dead = await backend('dead')
    await dead.stop()
    const lb = balancerFor([dead, await chatServer()], inOrder)
    if (way === 'install()') lb.install({ http: true })
    await chat(new WebSocket('ws://orders/chat', way === 'install()' ? {} : { agent: lb.httpAgent }))
  })

  it('hear of a refusal', async () => {
    const a = await backend('a', (_, response) => response.writeHead(401).end())
    const socket = new WebSocket('ws://orders/', { agent: balancerFor([a]).httpAgent })
    await expect(once(socket, 'open')).rejects.toThrow('401')
  })
})

it('carries http-proxy-middleware, with its WebSockets', async () => {
  const a = await chatServer()
  a.handler = hashing
  const lb = balancerFor([a])
  const proxy = createProxyMiddleware({ target: 'http://orders', agent: lb.httpAgent, changeOrigin: true })
  const front = await backend('front', express().use(proxy))
  front.server.on('upgrade', proxy.upgrade)
  expect(await (await fetch(front.url, { method: 'POST', body: 'body' })).text()).toBe(sha('body'))
  await chat(new WebSocket(front.url))
})

it("calls over TLS with httpsAgent, trusting the service's authority", async () => {
  const authority = certificateAuthority()
  const a = await backend('a', undefined, { tls: authority.issue('127.0.0.1') })
  const instances = [`http://127.0.0.1:${a.port}`]
  const call = (service) => textOf(https.get('https://orders/', { agent: balancerFor(instances, service).httpsAgent }))
  expect(await call({ tls: { ca: authority.ca } })).toBe('a')
  await expect(call({})).rejects.toMatchObject({ code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' })
})

it('opens breakers, and answers with the fallback', async () => {
  const a = await backend('a', ({ socket }) => socket.destroy())
  const lb = balancerFor([a], { fallback: { body: 'spare' } })
  expect(await tally(10, () => textOf(http.get('http://orders/', { agent: lb.httpAgent })))).toEqual({ spare: 10 })
  expect(lb.snapshot().services[0].instances[0].routeBreakers).toEqual([{ route: 'GET /', state: 'open' }])
})

describe('install()', () => {
  const state = () => [http.request, http.get, https.request, https.get, http.Agent.prototype.addRequest, importedGet]

  it('leaves node:http alone unless asked, and restores it', () => {
    const before = state()
    const lb = balancerFor([])
    lb.install()
    expect(state()).toEqual(before)
    const uninstall = lb.install({ http: true })
    expect(http.get).not.toBe(before[1])
    uninstall()
    expect(state()).toEqual(before)
  })

  it("takes a request from the client's own agent", async () => {
    balancerFor(await backends('a')).install({ http: true })
    expect(await textOf(http.get('http://orders/', { agent: new http.Agent({ maxSockets: 1 }) }))).toBe('a')
  })

  it('refuses an unknown option', () => {
    expect(() => balancerFor([]).install({ https: true })).toThrow(/https.*did you mean "http"/s)
  })
})

it('can be the global agent', async () => {
  const [a, outside] = await backends('a', 'outside')
  const { globalAgent } = http
  onTestFinished(() => void Object.assign(http, { globalAgent }))
  http.globalAgent = balancerFor([a]).httpAgent
  expect([await textOf(http.get('http://orders/')), await textOf(http.get(outside.url))]).toEqual(['a', 'outside'])
})
