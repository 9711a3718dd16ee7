import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { compilePathPattern, splitPath } from '../../../src/support/patterns/path-pattern.js'
import { tally } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { seededRandom } from '../../support/random.js'
import { eventually } from '../../support/wait.js'
import { echoService, gatewayWith, idleGateway, route } from '../support.js'

/** A route that answers with its name. */
const named = (id, predicates, more = {}) => ({
  id,
  ...route('no://op', predicates, `SetResponseHeader=Route, ${id}`),
  ...more,
})
const chosen = async (get, ...args) => (await get(...args)).headers.route
const h = (headers) => ({ headers })

describe('predicates', () => {
  const version = { 'header-name': 'V', 'request-param-name': 'v', 'media-type': 'application/json' }
  it.each([
    ['Path=/a/{n:\\d+}', ['/a/1/'], ['/a/x']],
    ['Path=/a, false', ['/a'], ['/a/']],
    ['Host=**.shop.test', ['/', h({ host: 'A.b.SHOP.test' })], ['/', h({ host: 'myshop.test' })]],
    ['Host=Shop.test:81', ['/', h({ host: 'shop.TEST:81' })], ['/', h({ host: 'shop.test' })]],
    ['Method=put,POST', ['/', { method: 'PUT' }], ['/']],
    ['Header=A, \\d', ['/', h({ a: 'x, 1' })], ['/', h({ a: '12' })]],
    ['Header=Constructor', ['/', h({ constructor: '1' })], ['/']],
    ['Query=a, x y', ['/?a=1&a=x+y'], ['/?a=x']],
    ['Cookie=a, 1|2', ['/', h({ cookie: 'b=1; a=2' })], ['/', h({ cookie: 'a=12' })]],
    ['RemoteAddr=::1, 127.0.1.0/24', ['/', { localAddress: '127.0.1.9' }], ['/']],
    [
      'XForwardedRemoteAddr=127.0.2.1',
      ['/', h({ 'x-forwarded-for': 'x, 127.0.2.1' })],
      ['/', h({ 'x-forwarded-for': '127.0.2.1, x' })],
    ],
    ['Version=1.2+', ['/?v=v1.10'], ['/', h({ accept: 'text/html, application/json;version=1.1' })]],
    [{ or: ['Before=2001-01-01T00:00Z', { and: ['After=1000', 'Path=/a'] }] }, ['/a'], ['/b']],
    [{ or: ['Path=/a', async ({ path }) => path === '/b'] }, ['/b'], ['/c']],
    [{ not: { or: ['Path=/a', async () => false] } }, ['/b'], ['/a']],
    ['Tenant=x, y', ['/?tenant=y'], ['/?tenant=z']],
  ])('%j', async (predicate, yes, no) => {
    const Tenant = {
      args: ['names...'],
      create:
        ({ names }) =>
        (exchange) =>
          names.includes(exchange.param('tenant')),
    }
    const { get } = await gatewayWith({
      version,
      trustedProxies: '127\\.0\\.0\\.1',
      predicates: { Tenant },
      routes: [named('r', predicate)],
    })
    expect([(await get(...yes)).status, (await get(...no)).status]).toEqual([200, 404])
  })

  it('splits by weight among the routes that match', async () => {
    const routes = [
      named('a', 'Weight=g, 8'),
      named('b', 'Weight=g, 2'),
      named('c', ['Weight=g, 90', 'Path=/c']),
      named('d', 'Weight=g, 0'),
    ]
    const { get } = await gatewayWith({ routes }, { random: seededRandom() })
    const counts = await tally(300, () => chosen(get, '/'))
    expect(Object.keys(counts).sort()).toEqual(['a', 'b'])
    expect(counts.a / 300).toBeCloseTo(0.8, 1)
  })
})

describe('the index', () => {
  it('picks what a scan in order would pick', async () => {
    const { get, lb } = await gatewayWith({})
    const segments = (...parts) =>
      fc.array(fc.constantFrom(...parts), { maxLength: 3 }).map((each) => each.map((part) => `/${part}`).join(''))
    const pattern = fc
      .tuple(segments('a', 'b', '*', '{x}', 'a?', '{x:[^/]}'), fc.constantFrom('', '/', '/**'))
      .map((parts) => parts.join('') || '/**/b')
    const definition = fc.record({
      patterns: fc.array(pattern, { maxLength: 2 }),
      host: fc.constantFrom('', 'one', 'two', 'o*'),
      order: fc.nat(1),
    })
    const request = fc.record({
      path: segments('a', 'b', 'ab').chain((path) => fc.constantFrom(path || '/', `${path}/`)),
      host: fc.constantFrom('one', 'two'),
    })
    const fits = (source, path) =>
      [path, path.replace(/(.)\/$/, '$1')].some((each) => compilePathPattern(source).match(splitPath(each)))
    const property = fc.asyncProperty(
      fc.array(definition, { maxLength: 12 }),
      fc.array(request, { minLength: 5, maxLength: 5 }),
      async (all, requests) => {
        const predicates = ({ patterns, host }) =>
          [patterns.length && `Path=${patterns}`, host && `Host=${host}`].filter(Boolean)
        lb.update({
          gateway: { routes: all.map((each, id) => named(`r${id}`, predicates(each), { order: each.order })) },
        })
        for (const { path, host } of requests) {
          const scanned = all
            .map((each, id) => ({ ...each, id: `r${id}` }))
            .sort((a, b) => a.order - b.order)
            .find(
              (each) =>
                host.startsWith(each.host.replace('*', '')) &&
                (!each.patterns.length || each.patterns.some((source) => fits(source, path))),
            )
          expect(await chosen(get, path, h({ host }))).toBe(scanned?.id)
        }
      },
    )
    await fc.assert(property, { seed: 8, numRuns: 120 })
  })

  it.each(['Path=/api/{v}/s#/**', 'Host=s#'])('tests one route of 2,000 by %s', async (form) => {
    let tested = 0
    const routes = Array.from({ length: 2000 }, (_, n) => named(`r${n}`, [() => ++tested > 0, form.replace('#', n)]))
    const { get } = await gatewayWith({ routes })
    expect([await chosen(get, '/api/1/s1999/x', h({ host: 's1999' })), tested]).toEqual(['r1999', 1])
  })
})

describe('what is refused at load, with the route named', () => {
  const filter = (definition) => ({ filters: [definition] })
  it.each([
    [
      filter('StripPrefx=1'),
      'filters[0] (route "mine") names the unknown filter "StripPrefx" (did you mean "StripPrefix"?',
    ],
    [filter('constructor'), 'unknown filter'],
    [filter('JsonToGrpc='), 'needs Spring'],
    [filter({ name: 'Retry', args: { retrys: 1 } }), 'retrys is not an option (did you mean "retries"?)'],
    [filter('AddRequestHeader=A'), 'value is required'],
    [filter({ name: 'AddRequestHeader', args: { name: 'A', value: 'b\r\nc: d' } }), 'control character'],
    [filter('AddRequestHeader=A, #{T(java.lang.System).getenv()}'), 'never evaluated'],
    [filter('RewritePath=/a++, /'), 'would not read ++ as Java does'],
    [filter('RewritePath=/a, /${b}'), '${b} in the replacement names no group'],
    [filter('RedirectTo=200, /'), '3xx'],
    [filter({ name: 'RequestRateLimiter', args: { keyResolver: '#{@userKey}' } }), 'no bean is called "userKey"'],
    [filter('RequestRateLimiter'), 'replenishRate'],
    [filter({ name: 'CircuitBreaker', args: { fallbackUri: '/x' } }), 'forward:/path'],
    [{ predicates: ['Path=/a/{n:\\h}'] }, 'would not read \\h'],
    [{ predicates: ['Path'] }, 'must not be empty'],
    [{ predicates: ['After=2030-02-30T00:00:00Z'] }, 'is not a time'],
    [{ predicates: ['Between=2, 1'] }, 'must be before'],
    [{ predicates: ['RemoteAddr=localhost'] }, 'must be an IP address'],
    [{ predicates: ['Version=1'] }, 'version.header-name'],
    [{ predicates: [{ not: 'Weight=a, 1' }] }, 'Weight inside'],
    [{ uri: 'orders' }, 'uri (route "mine") is not usable'],
    [{ predicate: [] }, 'did you mean "predicates"'],
    [{ metadata: { cors: { allowedOrigins: '*', allowCredentials: true } } }, 'cannot allow credentials'],
    [{ metadata: { 'response-timeout': 'soon' } }, 'must be a duration'],
  ])('%j', (definition, message) => {
    const create = () => idleGateway({ routes: [{ id: 'mine', uri: 'lb://orders', ...definition }] })
    expect(create).toThrow(message)
    expect(create).toThrow(
      expect.objectContaining({ code: 'INVALID_CONFIG', message: expect.stringContaining('"mine"') }),
    )
  })

  it.each([
    [{ rotes: [] }, 'gateway.rotes is not an option (did you mean "routes"?)'],
    [{ httpclient: { ssl: { 'use-insecure-trust-manager': true } } }, "tls in the balancer's defaults"],
    [{ 'redis-route-definition-repository': { enabled: true } }, 'gateway.redis is required'],
    [
      { discovery: { locator: { enabled: true, 'url-expression': 'T(Runtime).exec()' } } },
      'url-expression is not usable',
    ],
    [
      { redis: { cluster: { nodes: 'a' } }, redisRouteDefinitionRepository: { enabled: true } },
      'cluster.nodes has "a", which is not host:port',
    ],
    [{ 'default-filters': ['Nope'] }, 'unknown filter "Nope"'],
    [{ globalFilters: [() => {}] }, 'must be { pre, post, onError }'],
  ])('and in the settings: %j', (options, message) => {
    expect(() => idleGateway(options)).toThrow(message)
  })

  it("accepts Spring's own tuning keys, and can skip a bad route instead", async () => {
    const logger = recordingLogger()
    const tuning = {
      httpclient: { pool: { type: 'fixed' } },
      filter: { 'set-path': { enabled: 'true' } },
      server: { shutdown: 'graceful' },
    }
    const routes = [named('bad', 'Pth=/'), named('good', [])]
    const { get } = await gatewayWith({ ...tuning, routes, FAIL_ON_ROUTE_DEFINITION_ERROR: 'false' }, { logger })
    expect(await chosen(get, '/')).toBe('good')
    expect(logger.lines.join()).toContain('(route "bad")')
  })
})

describe('changes', () => {
  it("swaps routes with the balancer's options, under load, and refuses a bad set whole", async () => {
    const version = (id) => ({ routes: [named(id, 'Path=/a')] })
    const { get, lb } = await gatewayWith({ routes: [named('code', 'Path=/code')] }, { gateway: version('v0') })
    const swap = (n) => void lb.update({ gateway: version(`v${n % 2}`) }) ?? chosen(get, '/a')
    expect(Object.keys(await tally(100, swap, 8)).sort()).toEqual(['v0', 'v1'])
    expect(() =>
      lb.update({ zone: 'new', gateway: { routes: [named('fine', 'Path=/a'), named('bad', 'Pth=/')] } }),
    ).toThrow('"bad"')
    expect([await chosen(get, '/a'), await chosen(get, '/code'), lb.snapshot().zone]).toEqual(['v1', 'code', undefined])
  })

  it('locates services as they come and go', async () => {
    const { url } = await echoService()
    const discovery = staticDiscovery({
      'SHOP.ORDERS': [url],
      empty: [],
      odd: [{ url, metadata: { 'response-timeout': 'soon' } }],
    })
    const locator = { enabled: true, 'lower-case-service-id': true }
    const { get } = await gatewayWith({ discovery: { locator }, refreshInterval: 10 }, { discovery })
    expect((await get('/shop.orders/a/shop.orders?b')).json.url).toBe('/a/shop.orders?b')
    expect([(await get('/empty/a')).status, (await get('/odd')).status]).toEqual([404, 404])
    discovery.set('empty', [url])
    discovery.set('SHOP.ORDERS', [])
    await eventually(async () =>
      expect([(await get('/empty')).status, (await get('/shop.orders')).status]).toEqual([200, 404]),
    )
  })

  it('says once which services the locator leaves without a route, and why', async () => {
    const { url } = await echoService()
    const logger = recordingLogger()
    const discovery = staticDiscovery(Object.fromEntries(['a', 'b', 'c', 'd', 'odd:one'].map((name) => [name, [url]])))
    const { get, gateway } = await gatewayWith(
      { discovery: { locator: { enabled: true } } },
      { discovery, logger, limits: { maxServices: 2 } },
    )
    await gateway.refresh()
    expect(logger.lines.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringMatching(/gives 1 service\(s\) no route, such as "odd:one": a name may hold only/),
      expect.stringMatching(/gives 2 service\(s\) no route, such as "c", "d": raise limits\.maxServices$/),
    ])
    expect([(await get('/a/1')).status, (await get('/d/1')).status]).toEqual([200, 404])
  })

  it("reads each item of a list among the locator's arguments as an expression", async () => {
    const discovery = staticDiscovery({ shop: [(await echoService()).url] })
    const predicates = [
      { name: 'Path', args: { patterns: ["'/' + serviceId + '/**'", "'/old-' + serviceId + '/**'"] } },
      { name: 'Method', args: { methods: ["'GET'", "'PUT'"] } },
    ]
    const { get } = await gatewayWith({ discovery: { locator: { enabled: true, predicates } } }, { discovery })
    const statusOf = async (method, path) => (await get(path, { method })).status
    expect([
      await statusOf('GET', '/shop/1'),
      await statusOf('PUT', '/old-shop/1'),
      await statusOf('DELETE', '/shop/1'),
    ]).toEqual([200, 200, 404])
  })

  it("reads the locator's expressions, and keeps its routes while the registry is down", async () => {
    const { url } = await echoService()
    const discovery = staticDiscovery({ Orders: [{ url, metadata: { edge: 'true' } }], hidden: [url] })
    const locator = {
      enabled: true,
      includeExpression: "metadata['edge'] == 'true'",
      predicates: [{ name: 'Path', args: { pattern: "'/api/' + serviceId.toLowerCase() + '/**'" } }],
      filters: ['StripPrefix=2'],
    }
    const { get, gateway } = await gatewayWith({ discovery: { locator } }, { discovery })
    discovery.services = () => Promise.reject(new Error('registry down'))
    await expect(gateway.refresh()).rejects.toThrow('registry down')
    expect([(await get('/api/orders/a')).json.url, (await get('/api/hidden/a')).status]).toEqual(['/a', 404])
  })
})
