import { gzipSync } from 'node:zlib'
import { describe, expect, it } from 'vitest'
import { GatewayError } from '../../../src/gateway/index.js'
import { staticDiscovery } from '../../../src/index.js'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { echoService, gatewayWith, route } from '../support.js'

const full = (name, args) => ({ name, args })
const statuses = async (get, count, ...args) => {
  const all = []
  while (all.length < count) all.push((await get(...args)).status)
  return all
}

describe('on the request', () => {
  it.each([
    ['StripPrefix=2', '/a/b/c/?q', '/c/?q'],
    ['StripPrefix=9', '/a/b/', '/'],
    ['PrefixPath=/p/{x}', '/a/b', '/p/a/a/b'],
    ['SetPath=/café{rest}', '/a/b/c%20d', '/caf%C3%A9/b/c%20d'],
    ['RewritePath=/a/(?<r>.*), /$\\{r}/$1', '/a/b', '/b/b'],
    ['RewritePath=^/a, ?', '/a/b', '/%3F/b'],
    ['AddRequestParameter=k, a b', '/a?k=1&z', '/a?k=1&k=a%20b&z'],
    ['RemoveRequestParameter=k k', '/a?k+k=1&z=%7e&k%20k', '/a?z=%7e'],
    ['RewriteRequestParameter=k, new', '/a?k=1&k=2', '/a?k=new'],
  ])('%s turns %s into %s', async (filter, path, expected) => {
    const { get } = await gatewayWith({ routes: [route(await echoService(), 'Path=/{x}/{*rest}', filter)] })
    expect((await get(path)).json.url).toBe(expected)
  })

  it('sets, adds, maps and removes headers', async () => {
    const filters = [
      'AddRequestHeader=A, 2',
      'SetRequestHeader=B, é',
      'MapRequestHeader=A, C',
      'RemoveRequestHeader=D',
      'AddRequestHeadersIfNotPresent=A:no,E:http://x',
      'PreserveHostHeader',
    ]
    const { get } = await gatewayWith({ routes: [route(await echoService(), [], ...filters)] })
    const { headers } = (await get('/', { headers: { host: 'shop.test', a: '1', b: '1', d: '1' } })).json
    expect(headers).toEqual({
      host: 'shop.test',
      connection: 'keep-alive',
      a: '1, 2',
      b: 'Ã©',
      c: '1, 2',
      e: 'http://x',
    })
  })

  it("takes a target from a filter's header, but not from a client's", async () => {
    const [usual, other] = [await backend('usual'), await backend('other')]
    const routes = [
      route(usual, 'Path=/set', 'RequestHeaderToRequestUri=To', `SetRequestHeader=To, ${other.url}/x`),
      route(usual, 'Path=/uri/{x}', `SetRequestUri=${other.url}/files/{x}`),
      route(usual, [], 'RequestHeaderToRequestUri=To'),
    ]
    const { get } = await gatewayWith({ routes })
    expect((await get('/set')).text).toBe('other')
    expect((await get('/', { headers: { to: other.url } })).text).toBe('usual')
    await get('/uri/a%3Fb')
    expect(other.requests.map(({ url }) => url)).toEqual(['/x', '/files/a%3Fb'])
  })

  it('answers for redirects and large headers', async () => {
    const { get } = await gatewayWith({
      routes: [route('no://op', [], 'RequestHeaderSize=40B', 'RedirectTo=FOUND, /new#top, true')],
    })
    expect(await get('/?a=1')).toMatchObject({ status: 302, headers: { location: '/new?a=1#top' } })
    expect((await get('/', { headers: { large: 'x'.repeat(36) } })).status).toBe(431)
  })
})

describe('on the response', () => {
  it('edits headers and the status', async () => {
    const headers = { a: ['1', '1', '2'], b: 'key=1', c: 'x', location: 'http://inner:81/v2/x' }
    const service = await backend('body', (_, response) => response.writeHead(200, headers).end('body'))
    const filters = [
      'DedupeResponseHeader=A, retain_unique',
      'RewriteResponseHeader=B, \\d, *',
      'RemoveResponseHeader=C',
      'RewriteLocationResponseHeader',
      'SecureHeaders',
      'SetStatus=NO_CONTENT',
    ]
    const { get } = await gatewayWith({
      routes: [route(service, [], ...filters)],
      filter: { 'secure-headers.disable': 'X-Frame-Options' },
    })
    const seen = await get('/', { headers: { host: 'shop.test' } })
    expect(seen).toMatchObject({ status: 204, text: '' })
    expect(seen.headers).toMatchObject({
      a: '1, 2',
      b: 'key=*',
      location: 'http://shop.test/x',
      'referrer-policy': 'no-referrer',
    })
    expect(['c', 'x-frame-options', 'content-length'].filter((name) => name in seen.headers)).toEqual([])
  })
})

describe('on bodies', () => {
  const beans = { wrap: (body) => ({ wrapped: body }), isLarge: (order) => order.total > 100 }

  it('routes by the body, rewrites it both ways, and still sends it on', async () => {
    const service = await echoService()
    const modify = (side) => full(`Modify${side}Body`, { inClass: 'java.util.Map', rewriteFunction: '#{@wrap}' })
    const routes = [
      route(service, 'ReadBody=Order, #{@isLarge}', modify('Request'), modify('Response')),
      route(service),
    ]
    const { get } = await gatewayWith({ beans, routes })
    expect((await get('/', { body: ['{"total"', ':200}'] })).json.wrapped.body).toBe('{"wrapped":{"total":200}}')
    expect((await get('/', { body: '{"total":1}' })).json.body).toBe('{"total":1}')
    expect((await get('/', { body: 'no JSON' })).json.body).toBe('no JSON')
  })

  it('cleans compressed JSON without rounding its numbers, within the limit', async () => {
    const bodies = {
      '/small': '{"secret":1, "id": 9007199254740993}',
      '/large': JSON.stringify({ secret: 'x'.repeat(5000) }),
      '/broken': '{"secret":',
    }
    const service = await backend('json', ({ url, headers: { plain } }, response) => {
      response.writeHead(200, { 'content-type': 'application/json', ...(!plain && { 'content-encoding': 'gzip' }) })
      response.end(plain ? bodies[url] : gzipSync(bodies[url]))
    })
    const routes = [route(service, [], 'CacheRequestBody', 'RemoveJsonAttributesResponseBody=secret')]
    const { get } = await gatewayWith({ routes, limits: { maxBufferedBody: '1KB' } })
    expect((await get('/small')).text).toBe('{"id":9007199254740993}')
    const refused = [
      get('/large'),
      get('/large', { headers: { plain: 1 } }),
      get('/broken'),
      get('/small', { body: ['x'.repeat(1025)] }),
    ]
    expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([502, 502, 502, 413])
  })
})

describe('LocalResponseCache', () => {
  it('keeps a response for its time, apart for each user and variant', async () => {
    const clock = virtualClock()
    const service = await backend('counter', ({ url }, response) =>
      response
        .writeHead(200, { vary: 'X-Language', ...(url === '/login' && { 'set-cookie': 'a=1' }) })
        .end(String(service.requests.length)),
    )
    const routes = [route(service, [], 'RemoveRequestHeader=Authorization')]
    const { get } = await gatewayWith(
      { routes, filter: { localResponseCache: { enabled: true, timeToLive: '10s' } } },
      { clock },
    )
    const text = async (headers, path = '/') => (await get(path, { headers })).text
    expect([await text(), await text({ 'x-language': 'de' }), await text({ authorization: 'ann' })]).toEqual([
      '1',
      '2',
      '3',
    ])
    await clock.advance(4000)
    expect(await get('/')).toMatchObject({ text: '1', headers: { 'cache-control': 'max-age=6' } })
    expect([await text({ 'x-language': 'de' }), await text({ 'cache-control': 'no-cache' })]).toEqual(['2', '4'])
    expect([await text({}, '/login'), await text({}, '/login')]).toEqual(['5', '6'])
    await clock.advance(6000)
    expect(await text()).toBe('7')
  })
})

describe('Retry', () => {
  it('sets the one attempt loop, which moves to another instance with the same body', async () => {
    const fail = (_, response) => response.writeHead(500).end()
    const all = [await backend('a', fail), await backend('b', fail), await echoService()]
    const discovery = staticDiscovery({ orders: all.map(({ url }) => url), broken: [all[0].url] })
    const retry = (retries) => full('Retry', { retries, methods: 'POST', statuses: 'BAD_GATEWAY' })
    const routes = [route('lb://broken', 'Path=/broken', retry(3)), route('lb://orders', [], retry(2))]
    const { get } = await gatewayWith({ routes }, { discovery })
    expect((await get('/broken', { body: 'x' })).status).toBe(500)
    expect(all[0].requests).toHaveLength(4)
    for (let count = 0; count < 3; count++) expect((await get('/', { body: ['a', 'b'] })).json.body).toBe('ab')
  })
})

describe('CircuitBreaker', () => {
  const handlers = {
    '/fallback/{x}': ({ failure, variables }) => ({ status: 200, body: `${variables.x}: ${failure.message}` }),
  }

  it('falls back, opens for every route of its name, and closes after a good trial', async () => {
    const clock = virtualClock()
    const service = await backend('well', (_, response) => response.writeHead(500).end())
    const breaker = (name) =>
      full(name, { name: 'one', fallbackUri: 'forward:/fallback/{x}', statusCodes: 500, consecutiveFailures: 2 })
    const routes = [
      route(service, 'Path=/a/{x}', breaker('CircuitBreaker')),
      route(service, 'Path=/b/{x}', breaker('Hystrix')),
      route(service, [], 'CircuitBreaker=one'),
    ]
    const { get } = await gatewayWith({ routes, handlers }, { clock })
    expect((await get('/a/1')).text).toBe('1: The service answered 500.')
    await get('/a/2')
    expect((await get('/b/3')).text).toBe('3: The circuit breaker "one" is open.')
    expect((await get('/other')).status).toBe(503)
    expect(service.requests).toHaveLength(2)
    service.handler = undefined
    await clock.advance(6000)
    expect([(await get('/a/4')).text, (await get('/b/5')).text]).toEqual(['well', 'well'])
  })

  it('falls back to a route after its timeout, with the cause and a kept body', async () => {
    const routes = [
      route(await echoService(), 'Path=/spare', 'FallbackHeaders'),
      route(
        await backend('silent', () => {}),
        [],
        'CacheRequestBody',
        full('CircuitBreaker', { timeout: 50, fallbackUri: 'forward:/spare' }),
      ),
    ]
    const { json } = await (await gatewayWith({ routes })).get('/', { body: 'kept' })
    expect(json).toMatchObject({ url: '/spare', body: 'kept', headers: { 'execution-exception-type': 'TIMEOUT' } })
  })

  it('gives the status of the failure, and logs why, if nothing serves the fallback', async () => {
    const logger = recordingLogger()
    const routes = [route('lb://nobody', 'Path=/a', full('CircuitBreaker', { fallbackUri: 'forward:/controller' }))]
    const { get } = await gatewayWith({ routes }, { logger })
    expect((await get('/a')).status).toBe(503)
    expect(JSON.stringify(logger)).toMatch(/No handler or route serves.*controller.*nobody/)
  })

  it('does not take the query of a fallback for a part of its path', async () => {
    const routes = [route('lb://nobody', [], full('CircuitBreaker', { fallbackUri: 'forward:/fallback/a?b=c' }))]
    expect((await (await gatewayWith({ routes, handlers })).get('/')).text).toMatch(/^a: /)
  })

  it("does not hold a client's fault against the service", async () => {
    const routes = [
      route(await echoService(), [], full('CircuitBreaker', { consecutiveFailures: 1 }), 'RequestSize=1B'),
    ]
    const { get } = await gatewayWith({ routes })
    expect([(await get('/', { body: ['too long'] })).status, (await get('/')).status]).toEqual([413, 200])
  })
})

describe('RequestRateLimiter', () => {
  const beans = { userKey: (exchange) => exchange.header('X-User') }
  const limiter = (limit, more) =>
    full('RequestRateLimiter', { 'key-resolver': '#{@userKey}', 'redis-rate-limiter': limit, ...more })
  const as = (user) => ({ headers: { 'x-user': user } })

  it('gives each key a bucket that refills, and keeps it when routes change', async () => {
    const clock = virtualClock()
    const routes = [
      { id: 'r', ...route('no://op', [], limiter({ replenishRate: 1, replenishPeriod: '1m', burstCapacity: 2 })) },
    ]
    const { get, lb } = await gatewayWith({ beans }, { clock, gateway: { routes } })
    expect(await statuses(get, 3, '/', as('ann'))).toEqual([200, 200, 429])
    expect([(await get('/', as('x'.repeat(300)))).status, (await get('/')).status]).toEqual([200, 403])
    lb.update({ gateway: { routes, 'default-filters': ['SecureHeaders'] } })
    await clock.advance(45_000)
    expect((await get('/', as('ann'))).headers).toMatchObject({
      'retry-after': '15',
      'x-ratelimit-remaining': '0',
      'x-ratelimit-replenish-rate': '1',
      'x-ratelimit-burst-capacity': '2',
      'x-ratelimit-requested-tokens': '1',
    })
    await clock.advance(15_000)
    expect(await statuses(get, 2, '/', as('ann'))).toEqual([200, 429])
  })

  it('lets two limits stand on one route', async () => {
    const clock = virtualClock()
    const daily = full('RequestRateLimiter', {
      'bucket4j-rate-limiter.capacity': 3,
      'bucket4j-rate-limiter.refillPeriod': '1d',
      statusCode: 402,
      throwOnLimit: true,
    })
    const login = { pre: (exchange) => void (exchange.principal = exchange.header('x-user')) }
    const { get } = await gatewayWith(
      { beans, routes: [route('no://op', [], login, limiter({ replenishRate: 2 }), daily)] },
      { clock },
    )
    expect(await statuses(get, 3, '/', as('ann'))).toEqual([200, 200, 429])
    await clock.advance(1000)
    expect((await get('/', as('ann'))).status).toBe(200)
    expect((await get('/', as('ann'))).json.status).toBe(402)
  })
})

describe("users' own", () => {
  it('runs global, default and route filters in order, and back out in reverse', async () => {
    const trace = []
    const step = (name, order) => ({
      order,
      pre: async () => void trace.push(name),
      post: () => void trace.push(`/${name}`),
    })
    const { get } = await gatewayWith({
      filters: { Step: { args: ['name'], create: ({ name }) => step(name) } },
      globalFilters: [step('late', 99), step('g')],
      defaultFilters: ['Step=d1', 'Step=d2'],
      routes: [route(await echoService(), [], 'Step=r1', full('Step', { NAME: 'r2' }), step('early', -1))],
    })
    await get('/')
    expect(trace.join(' ')).toBe('early g d1 r1 d2 r2 late /late /r2 /d2 /r1 /d1 /g /early')
  })

  it.each([
    ['an answer', () => ({ status: 401, body: { no: 1 } }), 401],
    ['a Response', async () => new Response('gone', { status: 410 }), 410],
    ['a GatewayError', () => Promise.reject(new GatewayError(403)), 403],
    ['a throw', () => JSON.parse('{'), 500],
    ['false', () => false, 500],
    ['a bad status', () => ({ status: 42 }), 500],
    ['an interim status', () => ({ status: 100 }), 500],
    ['a bad header', ({ responseHeaders }) => void (responseHeaders.a = '\n') ?? { status: 200 }, 500],
  ])('stops at %s from a filter', async (_, pre, status) => {
    const service = await echoService()
    expect((await (await gatewayWith({ routes: [route(service, [], { pre })] })).get('/')).status).toBe(status)
    expect(service.requests).toEqual([])
  })

  it('lets an error handler answer, and survives one that fails', async () => {
    const logger = recordingLogger()
    const onError = ({ path }, _error, status) =>
      path === '/throw' ? JSON.parse('{') : { status, body: { code: status } }
    const { get } = await gatewayWith({ onError }, { logger })
    expect((await get('/')).json).toEqual({ code: 404 })
    expect((await get('/throw')).json.error).toBe('Not Found')
    expect(logger.lines.join()).toContain('error handler failed')
  })

  it('ends a forward that goes round in a circle', async () => {
    expect((await (await gatewayWith({ routes: [route('forward:/again')] })).get('/')).status).toBe(500)
  })
})
