import { expect, it, onTestFinished } from 'vitest'
import { loadConfig } from '../../../src/config/index.js'
import { createGateway } from '../../../src/gateway/index.js'
import { readSettings } from '../../../src/gateway/routes/loader.js'
import { evenkeel } from '../../config/command.js'
import { folderWith } from '../../config/support.js'
import { balancer } from '../../support/balancer.js'
import { send } from '../support.js'

const ROUTES = 'spring.cloud.gateway.routes: [{ uri: "no://op" }]\n'
const USER = 'spring.security.user: { name: clerk, password: hunter2 }\n'
const CLIENT = 'spring.security.oauth2.client.'

async function serve(file, options = {}, env = {}) {
  const lb = balancer(
    await loadConfig(folderWith({ 'application.yml': file })('application.yml'), { env, onUnsupported() {} }),
  )
  const gateway = createGateway(lb, { server: { address: '127.0.0.1', port: 0 }, ...options })
  onTestFinished(() => gateway.close({ grace: 0 }))
  const { port } = new URL((await gateway.listen()).url)
  return async (path = '/', more = {}) => (await send(port, path, more)).status
}

it.each([
  ['the file has a user', ROUTES + USER, {}, {}],
  ['the routes are given in code', USER, { routes: [{ uri: 'no://op' }] }, {}],
  [
    'only the environment has one',
    ROUTES,
    {},
    { SPRING_SECURITY_USER_NAME: 'clerk', SPRING_SECURITY_USER_PASSWORD: 'hunter2' },
  ],
])('is closed when %s', async (_when, file, options, env) => {
  const status = await serve(file, options, env)
  expect([await status(), await status('/', { auth: 'clerk:hunter2' })]).toEqual([401, 200])
})

it.each([
  ['evenkeel.gateway.security.permit: [/open/**]', {}, {}, 401],
  ['', { security: { permit: ['/open/**'] } }, {}, 401],
  ['evenkeel.gateway.security: false', {}, { SPRING_SECURITY_USER_NAME: 'other' }, 200],
  ['', { security: false }, {}, 200],
  ['', {}, { EVENKEEL_GATEWAY_SECURITY: 'false' }, 200],
])('opens what %j, %j or %j asks', async (line, options, env, elsewhere) => {
  const status = await serve(ROUTES + USER + line, options, env)
  expect([await status('/open/a'), await status('/other')]).toEqual([200, elsewhere])
})

it.each([
  ['spring.security.saml2.relyingparty.registration.a.entity-id: a', /spring\.security\.saml2 is not an option/],
  ['spring.security:', /has no value/],
  ['spring.security: {}', /gives nobody a way in/],
  ['evenkeel.gateway.security:', /has no value/],
  ['spring.security.user.password:', /password must not be empty/],
  ['spring.security.user.name:', /password is required/],
  ['spring.security.oauth2.resourceserver.jwt.issuer-uri:', /issuer-uri has no value/],
  [
    'spring.security.oauth2.resourceserver.jwt: { issuer-uri: "http://127.0.0.1:9", audiences: }',
    /audiences has no value/,
  ],
  [
    'spring.security.oauth2.resourceserver.jwt: { issuer-uri: "http://127.0.0.1:9", audiences: "${NOT_SET:}" }',
    /audiences has no value/,
  ],
  [`${USER}evenkeel.gateway.security.rules: [{ path: /admin, authority: }]`, /authority has no value/],
  [`${USER}evenkeel.gateway.security.rules:`, /rules has no value/],
  ['spring.security.user.name: clerk', /password is required/],
  ['spring.security.user.password: "{bcrypt}hunter2"', /password is hashed/],
  ['spring.security.user.password: ${NOT_SET}', /password needs "NOT_SET"/],
  ['spring.security.user.password: "{cipher}hunter2"', /password is encrypted/],
  ['spring.security.oauth2.resourceserver.jwt.audiences: a', /jwt needs issuer-uri/],
  [
    'spring.security.oauth2.resourceserver.jwt: { issuer-uri: "http://127.0.0.1:9", jws-algorithms: HS256 }',
    /must be one of RS256/,
  ],
  [
    'spring.security.oauth2.resourceserver.jwt: { issuer-uri: "http://127.0.0.1:9", authorities-claim-expressions: a }',
    /never evaluated/,
  ],
  ['spring.security.oauth2.resourceserver.jwt.public-key-location: classpath:gone.pem', /not a public key.*gone\.pem/],
  [`${CLIENT}registration.github: { client-id: a, client-secret: hunter2 }`, /"github", which has no provider/],
  [
    `${CLIENT}registration.a: { client-id: a, authorization-grant-type: password }`,
    /must be one of authorization_code/,
  ],
  [
    `${CLIENT}registration.a.client-id: a\n${CLIENT}provider.a.issuer-uri: http://127.0.0.1:9\nspring.session.store-type: redis`,
    /is required to keep sessions/,
  ],
  ['evenkeel.gateway.security.permit: [/a]', /gives nobody a way in/],
  [`${USER}spring.cloud.gateway.default-filters: [TokenRelay=sso]`, /no client registration "sso"/],
])('neither starts nor passes the check with %s', async (line, message) => {
  await expect(serve(ROUTES + line)).rejects.toMatchObject({ code: 'INVALID_CONFIG' })
  const { code, stdout } = await evenkeel(folderWith({ 'application.yml': ROUTES + line })(), 'check')
  expect([code, stdout]).toEqual([1, expect.stringMatching(message)])
  expect(stdout).not.toContain('hunter2')
})

it('does not trouble a program that runs no gateway', async () => {
  const file =
    'spring.security: { user.password: "${NOT_SET}", saml2.a: b }\nevenkeel.discovery.static.orders: [127.0.0.1:9]'
  const path = folderWith({ 'application.yml': file })
  const lb = balancer(await loadConfig(path('application.yml'), { onUnsupported: expect.unreachable }))
  expect((await lb.choose('orders')).port).toBe(9)
  expect(await evenkeel(path(), 'check', '--strict')).toMatchObject({ code: 0 })
})

it('loads TokenRelay and SaveSession without a login, and says that there is no token', async () => {
  const file = 'spring.cloud.gateway.routes: [{ uri: "no://op", filters: ["TokenRelay=", SaveSession] }]'
  expect(await (await serve(file))()).toBe(200)
  expect((await evenkeel(folderWith({ 'application.yml': file })(), 'check')).stdout).toContain(
    'TokenRelay has no token to send',
  )
})

it("does not start with a blank security key in evenkeel's own file", async () => {
  const file = folderWith({ 'evenkeel.yml': 'gateway:\n  routes: [{ uri: "no://op" }]\n  security:\n' })
  expect(await evenkeel(file(), 'check')).toMatchObject({ code: 1, stdout: expect.stringContaining('has no value') })
})

const LOGIN = `${CLIENT}provider.a: { issuer-uri: "http://127.0.0.1:9", jwk-set-uri: }\n${CLIENT}registration.a: { client-id: a, client-secret: , client-name: }\n`

it('passes over a blank key whose lack opens nothing', async () => {
  expect(await (await serve(ROUTES + LOGIN))()).toBe(401)
})

it("lists an authorization server's keys, and starts", async () => {
  const file = `${ROUTES + USER}spring.security.oauth2.authorizationserver.client.a.registration.client-id: a`
  expect(await (await serve(file))()).toBe(401)
  const { code, stdout } = await evenkeel(folderWith({ 'application.yml': file })(), 'check')
  expect([code, stdout]).toEqual([
    0,
    expect.stringMatching(/authorizationserver.* is not used: the gateway is no authorization server/),
  ])
})

it.each([
  [`${ROUTES}server.reactive.session.cookie`],
  ['spring.cloud.gateway.mvc.routes: [{ uri: "no://op" }]\nserver.servlet.session.cookie'],
])("reads Spring's keys for the session cookie from %j", async (start) => {
  const file = `${LOGIN + start}: { name: ID, domain: shop.test, same-site: strict, http-only: false, max-age: 90 }`
  const env = { SERVER_REACTIVE_SESSION_COOKIE_SECURE: 'true' }
  const { gateway } = await loadConfig(folderWith({ 'application.yml': file })('application.yml'), {
    env,
    onUnsupported: expect.unreachable,
  })
  expect(readSettings(gateway, {}).security.session).toMatchObject({
    cookie: 'ID',
    cookieAttributes: { domain: 'shop.test', sameSite: 'Strict', httpOnly: false, maxAge: 90_000, secure: true },
  })
})
