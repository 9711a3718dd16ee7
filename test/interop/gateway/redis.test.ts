import { Redis } from 'ioredis'
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest'
import { echoService, gatewayWith, route } from '../../gateway/support.js'
import { tally } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { eventually } from '../../support/wait.js'
import { startRedis } from './servers.mjs'

const PASSWORD = 'not-for-the-log'
const TOKEN = 'a-token-of-some-length'
let server, client, redis

beforeAll(async () => {
  server = await startRedis('--requirepass', PASSWORD)
  redis = { host: '127.0.0.1', port: server.port, password: PASSWORD, timeout: '10s' }
  client = new Redis({ host: '127.0.0.1', port: server.port, password: PASSWORD }).on('error', () => {})
})

afterAll(async () => {
  client.disconnect()
  await server.stop()
})

const limited = (id, limit, more = {}) => ({
  id,
  uri: 'no://op',
  filters: [
    { name: 'RequestRateLimiter', args: { keyResolver: '#{@routeKeyResolver}', redisRateLimiter: limit, ...more } },
  ],
})
const HOURLY = { replenishRate: 1, replenishPeriod: '1h', burstCapacity: 25 }

it('shares one limit between two gateways, under the keys that Spring uses', async () => {
  const routes = [limited('shared', HOURLY)]
  const url = `redis://:${PASSWORD}@127.0.0.1:${server.port}`
  const both = [await gatewayWith({ redis, routes }), await gatewayWith({ redis: { url, timeout: '10s' }, routes })]
  expect(await tally(100, async (n) => (await both[n % 2].get('/')).status, 20)).toEqual({ 200: 25, 429: 75 })
  expect(Number((await both[0].get('/')).headers['retry-after'])).toBeGreaterThan(3500)
  const key = 'request_rate_limiter.{shared.all}'
  expect((await client.keys('*shared*')).sort()).toEqual([`${key}.timestamp`, `${key}.tokens`])
  expect(await client.ttl(`${key}.tokens`)).toBeGreaterThan(2 * 25 * 3600 - 100)
})

it("refills by Redis's clock, through a client of the user's own", async () => {
  const { get } = await gatewayWith({
    redisClient: client,
    routes: [limited('refill', { ...HOURLY, burstCapacity: 1 })],
  })
  expect([(await get('/')).status, (await get('/')).status]).toEqual([200, 429])
  await client.decrby('request_rate_limiter.{refill.all}.timestamp', 3600)
  expect((await get('/')).status).toBe(200)
})

it.each([
  [undefined, [200, 200], '-1'],
  ['deny', [503, 503], undefined],
  ['local', [200, 429], '0'],
])('with when-redis-is-down %s, answers %j during an outage and then recovers', async (mode, statuses, remaining) => {
  const logger = recordingLogger()
  const options = { redis, filter: { requestRateLimiter: { whenRedisIsDown: mode } } }
  const { get } = await gatewayWith(
    { ...options, routes: [limited(`down-${mode}`, { ...HOURLY, burstCapacity: 1 })] },
    { logger },
  )
  expect([(await get('/')).status, (await get('/')).status]).toEqual([200, 429])
  await server.stop()
  const during = [await get('/'), await get('/')]
  await server.start()
  expect(during.map(({ status }) => status)).toEqual(statuses)
  expect(during[0].headers['x-ratelimit-remaining']).toBe(remaining)
  await eventually(async () => {
    await get('/')
    expect(logger.lines.at(-1)).toContain('Redis answers again')
  })
  expect((await get('/')).status).toBe(429)
  expect(logger.lines.filter((line) => line.includes('Redis does not answer'))).toHaveLength(1)
})

it('stops waiting for a Redis that hangs', async () => {
  const { get } = await gatewayWith({ redis: { ...redis, timeout: '300ms' }, routes: [limited('hang', HOURLY)] })
  server.signal('SIGSTOP')
  onTestFinished(() => void server.signal('SIGCONT'))
  expect((await get('/')).headers['x-ratelimit-remaining']).toBe('-1')
})

it('names a wrong password as the cause, without showing it', async () => {
  const logger = recordingLogger()
  const { get } = await gatewayWith(
    { redis: { ...redis, password: 'mistyped' }, routes: [limited('auth', HOURLY)] },
    { logger },
  )
  await get('/')
  expect(logger.lines.join()).toMatch(/WRONGPASS/)
  expect(logger.lines.join()).not.toContain('mistyped')
})

it('keeps routes in Redis for every gateway, and refuses a bad set whole', async () => {
  const service = await echoService()
  const logger = recordingLogger()
  const options = { redis, redisRouteDefinitionRepository: { enabled: true }, refreshInterval: 20 }
  const writer = await gatewayWith({ ...options, admin: { port: 0, token: TOKEN } })
  const reader = await gatewayWith(options, { logger })
  const post = {
    method: 'POST',
    headers: { authorization: `Bearer ${TOKEN}` },
    body: JSON.stringify(route(service, 'Path=/a')),
  }
  expect((await fetch(`${writer.adminUrl}/actuator/gateway/routes/first`, post)).status).toBe(201)
  await eventually(async () => expect((await reader.get('/a')).status).toBe(200))
  expect(JSON.parse(await client.get('routedefinition_first')).predicates).toEqual([
    { name: 'Path', args: { _genkey_0: '/a' } },
  ])

  const stored = (id, name) =>
    JSON.stringify({ id, uri: service.url, predicates: [{ name, args: { _genkey_0: `/${id}` } }] })
  await client.mset('routedefinition_good', stored('good', 'Path'), 'routedefinition_bad', stored('bad', 'Pth'))
  await eventually(() => expect(logger.lines.join()).toContain('(route "bad") names the unknown predicate "Pth"'))
  expect([(await reader.get('/a')).status, (await reader.get('/good')).status]).toEqual([200, 404])
  await client.del('routedefinition_bad')
  await eventually(async () => expect((await reader.get('/good')).status).toBe(200))

  await server.stop()
  await expect(reader.gateway.refresh()).rejects.toThrow()
  expect((await reader.get('/good')).status).toBe(200)
  await server.start()
})
