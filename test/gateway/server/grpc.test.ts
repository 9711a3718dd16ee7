import { once } from 'node:events'
import grpc from '@grpc/grpc-js'
import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { get, grpcServer, join, metadataOf, plainClientOf } from '../../grpc/support.js'
import { tally } from '../../support/balancer.js'
import { h2Client } from '../../support/h2.js'
import { recordingLogger } from '../../support/logger.js'
import { backend, freePort } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually } from '../../support/wait.js'
import { gatewayWith, route } from '../support.js'

const { status: Code } = grpc
const codeOf = (call) => call.then(String, ({ code }) => Code[code])

/** A real gRPC client at a gateway whose one route leads to `instances`. */
async function through(instances, { filters = [], orders = {}, clock = undefined, ...options } = {}) {
  const logger = recordingLogger()
  const discovery = staticDiscovery({ orders: instances.map((each) => each.with?.({}) ?? each) })
  const routes = [route('lb://orders', 'Path=/test.Orders/**', ...filters)]
  const started = await gatewayWith(
    { routes, server: { http2: { enabled: true } }, ...options },
    { discovery, services: { orders }, logger, clock },
  )
  return { ...started, client: plainClientOf(started), logger }
}

describe('gRPC through the gateway', () => {
  it('passes in all four shapes, with no option on the service', async () => {
    const { client } = await through([await grpcServer('a')])
    expect([await get(client), await join(client, ['x', 'y'])]).toEqual(['a', 'a xy'])
    expect(await client.list('xy').toArray()).toEqual(['a x', 'a y'])
    const chat = client.chat()
    for (const text of ['one', 'two']) {
      chat.write(text)
      expect(await once(chat, 'data')).toEqual([`a ${text}`])
    }
    expect((await once(chat.end(), 'status'))[0].code).toBe(Code.OK)
  })

  it('is balanced for each call on one connection, to the port in the metadata', async () => {
    const b = await grpcServer('b')
    const described = { host: '127.0.0.1', port: await freePort(), metadata: { gRPC_port: b.port } }
    const { client } = await through([await grpcServer('a'), described])
    expect(await tally(20, () => get(client))).toEqual({ a: 10, b: 10 })
    const large = 'x'.repeat(2_000_000)
    expect(await tally(10, async () => (await join(client, [large])).length, 10)).toEqual({ 2000002: 10 })
  })

  it('does not reach the port in the metadata by a route that rewrites paths', async () => {
    const [inner, site] = [await grpcServer('inner'), await backend('site')]
    const routes = [route('lb://orders', 'Path=/api/**', 'StripPrefix=1')]
    const { url } = await through([site.with({ gRPC_port: inner.port })], { routes })
    const call = { body: Buffer.from([0, 0, 0, 0, 1, 63]), headers: { 'content-type': 'application/grpc' } }
    const { headers } = await h2Client(url).send('/api/test.Orders/Get', call)
    expect([headers['grpc-status'], inner.calls]).toEqual(['14', []])
  })

  it.each([true, false])('keeps metadata, trailers and an error’s details; after headers: %s', async (withHead) => {
    const a = await grpcServer('a', {
      get(call, answer) {
        if (withHead) call.sendMetadata(metadataOf({ head: 'h' }))
        const metadata = metadataOf({ 'why-bin': call.metadata.get('token-bin')[0] })
        answer({ code: Code.FAILED_PRECONDITION, details: 'zu spät', metadata })
      },
    })
    const { client } = await through([a])
    const error = await get(client, '?', metadataOf({ 'token-bin': Buffer.from([0, 255]) })).catch((failure) => failure)
    expect([error.code, error.details, error.metadata.get('why-bin')]).toEqual([9, 'zu spät', [Buffer.from([0, 255])]])
  })

  it('passes on what is left of the deadline, and a cancellation', async () => {
    const [a, clock] = [await grpcServer('a', { get() {} }), virtualClock()]
    const { client } = await through([a], { clock, filters: [{ pre: () => clock.stall(40_000) }] })
    const start = Date.now()
    const call = client.get('?', { deadline: start + 100_000 }, () => {})
    await eventually(() => expect(a.calls).toHaveLength(1))
    expect(Number(a.calls[0].getDeadline())).toBeGreaterThan(start + 59_000)
    expect(Number(a.calls[0].getDeadline())).toBeLessThan(Date.now() + 61_000)
    call.cancel()
    await eventually(() => expect(a.calls[0].cancelled).toBe(true))
  })

  it.each([
    ['before', {}, (answer) => answer.headers],
    ['after', { get: (call) => call.sendMetadata(metadataOf({})) }, (answer) => answer.trailers],
  ])('ends a call at its deadline for a client that does not, %s the head', async (_, handlers, statusIn) => {
    const [a, clock] = [await grpcServer('a', { get() {}, ...handlers }), virtualClock()]
    const { url, logger } = await through([a], { clock })
    const { open } = h2Client(url)
    const headers = { ':method': 'POST', 'content-type': 'application/grpc', 'grpc-timeout': '1H', te: 'trailers' }
    const stream = open('/test.Orders/Get', headers).end(Buffer.from([0, 0, 0, 0, 1, 63]))
    const answer = {}
    stream.on('response', (head) => (answer.headers = head)).on('trailers', (tail) => (answer.trailers = tail))
    await eventually(() => expect([a.calls.length, 'headers' in answer]).toEqual([1, 'get' in handlers]))
    const closed = once(stream.resume(), 'close')
    clock.stall(3_600_000)
    await clock.advance(0)
    await closed
    expect(statusIn(answer)['grpc-status']).toBe('4')
    await eventually(() => expect(a.calls[0].cancelled).toBe(true))
    expect(logger.lines.filter((line) => line.startsWith('error'))).toEqual([])
  })

  it('lets a stream be silent for longer than any built-in timeout, but not than one that is set', async () => {
    const [a, clock] = [await grpcServer('a'), virtualClock()]
    const { client } = await through([a], { clock })
    const chat = client.chat()
    await eventually(() => expect(a.calls).toHaveLength(1))
    for (const text of ['one', 'two']) {
      // Each step leaves room for the answer to a ping.
      for (let step = 0; step < 100; step++) await clock.advance(4000).then(() => get(client))
      chat.write(text)
      expect(await once(chat, 'data')).toEqual([`a ${text}`])
    }
    await once(chat.end(), 'status')
    const hasty = await through([await grpcServer('b', { get() {} })], { orders: { timeout: { attempt: 20 } } })
    expect(await codeOf(get(hasty.client))).toBe('DEADLINE_EXCEEDED')
  })
})

describe('a gRPC status', () => {
  const failing = (code, withHead) =>
    grpcServer('bad', {
      get(call, answer) {
        if (withHead) call.sendMetadata(metadataOf({}))
        answer({ code })
      },
    })

  it.each([
    ['UNAVAILABLE', false, true],
    ['INTERNAL', true, true],
    ['NOT_FOUND', false, false],
    ['UNIMPLEMENTED', true, false],
  ])('of %s (after headers: %s) ejects: %s', async (name, withHead, ejects) => {
    const instances = [await failing(Code[name], withHead), await grpcServer('good')]
    const { client, lb } = await through(instances, { orders: { circuitBreaker: { consecutiveFailures: 1 } } })
    expect(await tally(2, () => codeOf(get(client)))).toEqual({ good: 1, [name]: 1 })
    expect(lb.snapshot().services[0].instances[0].breaker).toBe(ejects ? 'open' : 'closed')
  })

  it('of UNAVAILABLE is retried for a method that may be repeated', async () => {
    const instances = [await failing(Code.UNAVAILABLE), await grpcServer('good')]
    const { client } = await through(instances, { orders: { retry: { paths: ['/test.Orders/Get'] } } })
    expect(await tally(6, () => codeOf(get(client)))).toEqual({ good: 6 })
  })

  it('counts for a route’s CircuitBreaker as the HTTP status that stands for it', async () => {
    const bad = await failing(Code.INTERNAL, true)
    const filters = [{ name: 'CircuitBreaker', args: { statusCodes: [500], consecutiveFailures: 2 } }]
    const { client } = await through([bad], { filters })
    await eventually(async () => expect(await codeOf(get(client))).toBe('UNAVAILABLE'))
    expect(bad.calls.length).toBeLessThan(4)
  })

  it('is UNAVAILABLE when the instance dies in a stream, and a dead one costs no new call', async () => {
    const servers = { a: await grpcServer('a'), b: await grpcServer('b') }
    const { client } = await through(Object.values(servers))
    const chat = client.chat()
    chat.write('x')
    const [[name]] = await once(chat, 'data')
    servers[name].stop()
    expect(Code[(await once(chat, 'error'))[0].code]).toBe('UNAVAILABLE')
    expect(await tally(10, () => codeOf(get(client)))).toEqual({ [name === 'a' ? 'b' : 'a']: 10 })
  })
})

describe('a refusal reaches a gRPC client as a status', () => {
  const basic = { security: { user: { name: 'ann', password: 'a-long-password' } } }
  const limiter = {
    name: 'RequestRateLimiter',
    args: { 'redis-rate-limiter.replenishRate': 1, 'redis-rate-limiter.burstCapacity': 0 },
  }
  it.each([
    ['no route', { routes: [] }, 'UNIMPLEMENTED', 404],
    ['no login', basic, 'UNAUTHENTICATED', 401],
    ['a filter’s own answer', { filters: [{ pre: () => ({ status: 403, body: 'no' }) }] }, 'PERMISSION_DENIED', 403],
    [
      'a rate limit',
      { filters: [{ pre: (exchange) => void (exchange.principal = 'a') }, limiter] },
      'RESOURCE_EXHAUSTED',
      429,
    ],
    ['a filter that throws', { filters: [{ pre: () => Promise.reject(new Error('secret')) }] }, 'INTERNAL', 500],
    ['no instance', {}, 'UNAVAILABLE', 503],
  ])('for %s', async (_, options, name, status) => {
    const { client } = await through([], options)
    const { code, details } = await get(client).catch((error) => error)
    expect(Code[code]).toBe(name)
    expect(details).toMatch(new RegExp(`^HTTP ${status} [\\w ]+ at the gateway, request \\w{8}$`))
  })

  it('for an instance without HTTP/2, which the log explains', async () => {
    const { client, logger, lb } = await through([await backend('old')])
    expect(await tally(10, () => codeOf(get(client)))).toEqual({ UNAVAILABLE: 10 })
    expect(lb.snapshot().services[0].instances[0]).toMatchObject({ failures: 0, breaker: 'closed' })
    expect(logger.lines.join()).toContain('did not answer in HTTP/2')
  })
})
