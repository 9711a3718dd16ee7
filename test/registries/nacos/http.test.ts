// What Alibaba's server 1 does and r-nacos does not, on a fake written from the former's source.
import { createHash } from 'node:crypto'
import { expect, it } from 'vitest'
import { nacosSource } from '../../../src/config/index.js'
import { HttpServers } from '../../../src/registries/adapter/http-servers.js'
import { NacosLogin } from '../../../src/registries/nacos/login.js'
import { follow } from '../../config/rollout.js'
import { balancer, balancerFor } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'
import { fakeHttpNacos as fakeNacos } from './fake-http.js'

const CREDENTIALS = { username: 'shop', password: 's3cret &=' }
const LOGIN = 'POST /nacos/v1/auth/users/login'

async function loginAgainst(route, otherRoutes = {}) {
  const clock = virtualClock()
  const { url } = await fakeNacos({ [LOGIN]: route, ...otherRoutes })
  const servers = closedAfterTest(
    new HttpServers('Nacos', [{ url: new URL('/nacos', url) }], { timeout: 20_000 }, clock),
  )
  const login = new NacosLogin(servers, CREDENTIALS, clock)
  return { clock, token: (isRefused = (token) => !token) => login.withToken(async (token) => token, isRefused) }
}

it('logs in once for many requests, renews early, and uses the old token while the login is down', async () => {
  let logins = 0
  const { clock, token } = await loginAgainst(() =>
    ++logins > 2 ? [503, ''] : [200, { accessToken: `t${logins}`, tokenTtl: 100 }],
  )
  expect(await Promise.all([token(), token()])).toEqual(['t1', 't1'])
  await clock.advance(79_000)
  expect(await token()).toBe('t1')
  await clock.advance(2000)
  expect(await token()).toBe('t2')
  await clock.advance(90_000)
  expect(await token()).toBe('t2')
  await clock.advance(11_000)
  await expect(token()).rejects.toThrow('status 503')
})

it('replaces a token that the server has forgotten, but only once', async () => {
  let logins = 0
  const { token } = await loginAgainst(() => [200, { accessToken: `t${++logins}`, tokenTtl: 100 }])
  expect(await token(() => true)).toBe('t1')
  expect(await token(() => true)).toBe('t2')
})

it.each([
  [403, 'unknown user!'],
  [500, 'caused: User shop not found;'],
])('takes a login answered %i %s for wrong credentials', async (status, body) => {
  const { token } = await loginAgainst(() => [status, body])
  await expect(token()).rejects.toMatchObject({ code: 'REGISTRY_UNAUTHORIZED' })
})

it('goes on without a token where the login fails and none is needed, until one is', async () => {
  let [logins, authIsOn] = [0, false]
  const { token } = await loginAgainst(() => {
    logins++
    return authIsOn ? [200, { accessToken: 't' }] : [500, 'caused: User shop not found;']
  })
  const isRefused = (token) => authIsOn && !token
  expect([await token(isRefused), await token(isRefused), logins]).toEqual([undefined, undefined, 1])
  authIsOn = true
  expect(await token(isRefused)).toBe('t')
})

it('tries the v1 login when the v3 one is answered with "No static resource"', async () => {
  const { token } = await loginAgainst(() => [200, { accessToken: 't' }], {
    'POST /nacos/v3/auth/user/login': () => [500, 'caused: No static resource v3/auth/user/login.;'],
  })
  expect(await token()).toBe('t')
})

it('never sends a name with @@, which the server would read as another service', async () => {
  const fake = await fakeNacos({
    'GET /nacos/v1/ns/instance/list': () => [200, { hosts: [{ ip: '127.0.0.1', port: 9001 }] }],
  })
  const seen = watching(fake.client(), 'orders@@x')
  await eventually(() => expect(seen.last).toEqual([]))
  await expect(fake.client().register({ serviceId: 'orders@@x', host: '127.0.0.1', port: 9001 })).rejects.toThrow(
    'serviceId must not hold "@@"',
  )
  expect(() => fake.client({ group: 'shop@@orders' })).toThrow('group must not hold "@@"')
  expect(fake.requests).toEqual([])
})

it('registers again when a beat is answered with 20404, and puts no secret in a URL', async () => {
  let registrations = 0
  const fake = await fakeNacos({
    [LOGIN]: (form) => (form.password === CREDENTIALS.password ? [200, { accessToken: 's3cret-token' }] : [403, '']),
    'POST /nacos/v1/ns/instance': () => [200, `ok ${++registrations}`],
    'PUT /nacos/v1/ns/instance/beat': () => [200, { code: registrations < 2 ? 20404 : 10200 }],
  })
  await fake
    .client({ ...CREDENTIALS, heartbeat: 10 })
    .register({ serviceId: 'orders', host: '127.0.0.1', port: 9001, weight: 0 })
  await eventually(() => expect(fake.requests.length).toBeGreaterThan(8))
  expect(registrations).toBe(2)
  expect(fake.requests[2]).toMatchObject({
    url: expect.stringContaining('&weight=0&'),
    headers: { authorization: 'Bearer s3cret-token' },
  })
  expect(fake.requests.map(({ url }) => url).join()).not.toContain('s3cret')
})

it('tells an old server\'s "service not found" from a wrong context path, and asks for no UDP push', async () => {
  const fake = await fakeNacos({
    'GET /nacos/v1/ns/instance/list': () => [404, 'service not found: DEFAULT_GROUP@@orders'],
    'GET /nacos/v1/ns/service/list': () => [200, { count: 0, doms: [] }],
  })
  await watching(fake.client(), 'orders').ports()
  expect(fake.requests[0].url).toContain('udpPort=0')
  expect((await watching(fake.client({ contextPath: '/other' }), 'orders').failed()).message).toContain('status 404')
})

it('beats often enough for the time after which the server gives up on an instance', async () => {
  let beats = 0
  const fake = await fakeNacos({
    'POST /nacos/v1/ns/instance': () => [200, 'ok'],
    'PUT /nacos/v1/ns/instance/beat': () => [200, { code: 10200, beats: ++beats }],
  })
  const logger = recordingLogger()
  const metadata = { 'preserved.heart.beat.timeout': 90 }
  await fake
    .client({ heartbeat: '1m', logger })
    .register({ serviceId: 'orders', host: '127.0.0.1', port: 9001, metadata })
  await eventually(() => expect(beats).toBeGreaterThan(5))
  expect(logger.lines[0]).toContain('the server waits only 15s')
})

it('reads a config entry only when its listener says that it has changed', async () => {
  const listened = []
  const fake = await fakeNacos({
    'GET /nacos/v1/cs/configs': () => [200, 'zone: a'],
    'POST /nacos/v1/cs/configs/listener': (form) => [
      200,
      listened.push(form['Listening-Configs']) === 3 ? 'a.yml' : '',
    ],
  })
  balancer({ discovery: fake.client() }).follow(
    nacosSource({ serverAddr: fake.url, protocol: 'http', dataId: 'a.yml', interval: 10 }),
  )
  await eventually(() => expect(listened.length).toBeGreaterThan(5))
  expect(listened[0]).toBe(`a.yml\x02DEFAULT_GROUP\x02${createHash('md5').update('zone: a').digest('hex')}\x01`)
  expect(fake.requests.filter(({ method }) => method === 'GET')).toHaveLength(2)
})

it('follows a config entry for a user whose rights end at one namespace', async () => {
  let [zone, listens] = ['a', 0]
  // The server authorises by the parameter, and does not look into Listening-Configs.
  const inDev = (answer) => (_, query) => (query.tenant === 'dev' ? [200, answer()] : [403, 'authorization failed!'])
  const fake = await fakeNacos({
    'GET /nacos/v1/cs/configs': inDev(() => `zone: ${zone}`),
    'POST /nacos/v1/cs/configs/listener': inDev(() => ++listens && 'a.yml'),
  })
  const options = { serverAddr: fake.url, protocol: 'http', dataId: 'a.yml', namespace: 'dev', interval: 10 }
  const seen = follow(balancerFor([]), nacosSource(options))
  await seen.takes('a')
  zone = 'b'
  await seen.takes('b')
  expect(listens).toBeGreaterThan(0)
  expect(seen.refusals).toEqual([])
})
