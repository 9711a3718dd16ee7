// A Spring application's files, from `bootstrap` to a served request.
import { expect, it, onTestFinished } from 'vitest'
import { bootstrap } from '../../src/config/index.js'
import { createGateway } from '../../src/gateway/index.js'
import { staticDiscovery } from '../../src/index.js'
import { evenkeel } from '../config/command.js'
import { dataOf, folderWith } from '../config/support.js'
import { tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { recordingLogger } from '../support/logger.js'
import { backend, backends } from '../support/servers.js'
import { echoService, gatewayWith, send } from './support.js'

async function serve(files, options = {}) {
  const logger = recordingLogger()
  const folder = folderWith(typeof files === 'string' ? { 'application.yml': files } : files)()
  const { lb, close } = await bootstrap({
    folder,
    logger,
    watch: false,
    env: { SERVER_ADDRESS: '127.0.0.1', SERVER_PORT: '0' },
  })
  const gateway = createGateway(lb, options)
  onTestFinished(() => gateway.close({ grace: 0 }).then(close))
  const { url } = await gateway.listen()
  const warnings = () => logger.lines.filter((line) => line.startsWith('warn'))
  return { url, warnings, get: (path, more) => send(new URL(url).port, path, more) }
}

const routeTo = (uri, filters = []) => JSON.stringify([{ id: 'shop', uri, predicates: ['Path=/shop/**'], filters }])
const routes = (...args) => `spring.cloud.gateway.routes: ${routeTo(...args)}\n`

it.each([
  ['under the new prefix of MVC', (url) => `spring.cloud.gateway.server.webmvc.routes: ${routeTo(url)}`],
  ['under its old one, as a map', (url) => `spring.cloud.gateway.mvc.routes-map.shop: ${routeTo(url).slice(1, -1)}`],
  ['on one line', (url) => `spring.cloud.gateway.routes: ["shop=${url},Path=/shop/**,Method=GET"]`],
  ['in an imported list', (url) => ({ 'application.yml': 'spring.config.import: r.json', 'r.json': routeTo(url) })],
])('serves a route %s', async (_where, filesFor) => {
  const { get, warnings } = await serve(filesFor((await backend('a')).url))
  expect([(await get('/shop/1')).text, (await get('/other')).status, warnings()]).toEqual(['a', 404, []])
})

it("takes MVC's names for filters and their arguments", async () => {
  let calls = 0
  const flaky = await backend('a', ({ headers }, response) => response.writeHead(calls++ ? 500 : 404).end(headers.host))
  const filters = [
    'preserveHost',
    'Retry=1,CLIENT_ERROR,GET',
    { name: 'CircuitBreaker', args: { id: 'a', fallbackPath: '/spare', statusCodes: 500 } },
  ]
  const handlers = { '/spare': () => ({ status: 200, body: 'spare' }) }
  const { get, warnings } = await serve(`spring.cloud.gateway.mvc.routes: ${routeTo(flaky.url, filters)}`, { handlers })
  expect([(await get('/shop/1', { headers: { host: 'front' } })).text, warnings()]).toEqual(['spare', []])
  expect(flaky.requests.map(({ headers }) => headers.host)).toEqual(['front', 'front'])
})

it('serves below the base path only', async () => {
  const { get } = await serve(`${routes((await echoService()).url)}spring.webflux.base-path: api/`)
  expect([(await get('/api/shop/1')).json.url, (await get('/shop/1')).status]).toEqual(['/api/shop/1', 404])
})

it('serves nothing when it is switched off', async () => {
  const { get } = await serve(`${routes((await backend('a')).url)}spring.cloud.gateway.enabled: false`)
  expect((await get('/shop/1')).status).toBe(404)
})

it('loads what Spring tolerates, with a warning for each', async () => {
  const { url } = await echoService()
  const file = routes(url.replace('//', '//clerk:hunter2@'), ['AddRequestHeader=A, b, c'])
  const { get, warnings } = await serve(`${file}spring.cloud.gateway.auditLog: true`)
  const { headers } = (await get('/shop/1')).json
  expect([headers.a, headers.authorization]).toEqual(['b', undefined])
  expect(warnings()).toEqual(
    [/auditLog is not used/, /credentials in its URI/, /surplus arguments/].map((each) => expect.stringMatching(each)),
  )
  expect(warnings().join()).not.toContain('hunter2')
})

it("balances a scheme of one's own, by a version header and else by weight", async () => {
  const [old, next] = await backends('old', 'next')
  const instances = [old.with({ version: '1', weight: 3 }), next.with({ version: '2' })]
  const own = { gateway: { 'balanced-schemes': ['grayLb'] }, discovery: { static: { shop: instances } } }
  const defaults = { strategy: 'weighted', canary: { header: 'version' } }
  const { get } = await serve(`${routes('grayLb://shop')}evenkeel: ${JSON.stringify({ ...own, defaults })}`)
  const answers = (headers) => tally(8, async () => (await get('/shop/1', { headers })).text)
  expect([await answers({ version: '2' }), await answers({})]).toEqual([{ next: 8 }, { old: 6, next: 2 }])
})

it('finds a certificate on the classpath, which is beside the file', async () => {
  const { cert, key } = certificateAuthority().issue('127.0.0.1')
  const ssl = 'server.ssl: { certificate: "classpath:tls/cert.pem", certificate-private-key: "classpath:/tls/key.pem" }'
  const { url } = await serve({ 'application.yml': routes('no://op') + ssl, 'tls/cert.pem': cert, 'tls/key.pem': key })
  expect(url).toMatch(/^https:/)
})

it("ends a call at Resilience4j's time limit, and opens the breaker as its settings say", async () => {
  const mute = await backend('a', () => {})
  const { get, warnings } = await serve(`${routes(mute.url, ['CircuitBreaker=shop'])}resilience4j:
  timelimiter.configs.default.timeout-duration: 50ms
  circuitbreaker:
    configs.small: { sliding-window-size: 8, failure-rate-threshold: 100 }
    instances.shop: { base-config: small, minimum-number-of-calls: 7 }`)
  expect(warnings()).toEqual([])
  expect(await tally(9, async () => (await get('/shop/1')).status)).toEqual({ 504: 7, 503: 2 })
})

it("resolves Resilience4j's inheritance and defaults", async () => {
  const { gateway } = await dataOf(`${routes('no://op', ['CircuitBreaker=slow', 'CircuitBreaker=shop'])}resilience4j:
  timelimiter: { configs.default.timeout-duration: 2s, instances.slow.timeout-duration: 9s }
  circuitbreaker: { configs.default.wait-duration-in-open-state: 10s, instances.slow.slidingWindowSize: 10 }
spring.cloud.circuitbreaker.resilience4j.disable-time-limiter-map.shop: true`)
  const usual = {
    consecutiveFailures: 'false',
    failureRate: '0.5',
    ejectionTime: '10s',
    maxEjectionTime: '10s',
    trials: '10',
  }
  expect(gateway.circuitBreakers).toEqual({
    default: { ...usual, timeout: '2s', window: '100', minimumCalls: '100' },
    slow: { ...usual, timeout: '9s', window: '10', minimumCalls: '10' },
    shop: { ...usual, timeout: 'false', window: '100', minimumCalls: '100' },
  })
})

it("serves Eureka's services under both spellings, and heeds an exclusion in upper case", async () => {
  const { gateway } = await dataOf(`eureka.client.enabled: true
spring.cloud.gateway.discovery.locator: { enabled: true, include-expression: "serviceId != 'ADMIN'" }`)
  const { url } = await echoService()
  const discovery = staticDiscovery({ shop: [url], admin: [url] })
  const { get } = await gatewayWith(gateway, { discovery })
  const paths = ['/SHOP/1', '/shop/1', '/ADMIN/1', '/admin/1']
  expect(await Promise.all(paths.map(async (path) => (await get(path)).json.url))).toEqual([
    '/1',
    '/1',
    undefined,
    undefined,
  ])
})

const LIMITER = { name: 'RequestRateLimiter', args: { 'redis-rate-limiter.replenishRate': 5 } }

it.each([
  [routes('no://op', [LIMITER]), /:1: .*filters\[0\] .*every request gets 403\. Set key-resolver/],
  [routes('lb://shop'), /routes\[0\]\.uri names a service, but the configuration has no source of discovery/],
  ['spring.cloud.gateway.discovery.locator.enabled: true', /locator\.enabled asks for a route to each service/],
  [`${routes('no://op')}server.ssl.key-store: classpath:edge.p12`, /:2: server\.ssl is not usable: ENOENT.*edge\.p12/],
  [`${routes('no://op')}server.ssl.key-store-password: "{cipher}00"`, /key-store-password is encrypted/],
  [routes('grayLb://shop'), /list "grayLb" in evenkeel\.gateway\.balancedSchemes/],
  ['spring.config.import: gone.yml', /imports gone\.yml, which does not exist/],
  ['', /application\.yml: is empty/],
])('fails the check of %s', async (file, message) => {
  const { code, stdout } = await evenkeel(folderWith({ 'application.yml': file })(), 'check')
  expect([code, stdout]).toEqual([1, expect.stringMatching(message)])
})

it('checks a Config server only when it is told to', async () => {
  const source = { 'spring.cloud.gateway.routes[0].uri': 'lb://shop' }
  const fake = await backend('config', (_, response) =>
    response.end(JSON.stringify({ propertySources: [{ name: 'a.yml', source }] })),
  )
  const folder = folderWith({ 'application.yml': `spring.config.import: configserver:${fake.url}` })()
  expect([
    (await evenkeel(folder, 'check')).code,
    (await evenkeel(folder, 'check', '--strict')).code,
    fake.requests,
  ]).toEqual([0, 1, []])
  expect(await evenkeel(folder, 'check', '--remote')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^config-server:a\.yml: .*no source of discovery/),
  })
})
