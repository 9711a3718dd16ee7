import { createHash, generateKeyPairSync, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import https from 'node:https'
import fc from 'fast-check'
import { SignJWT } from 'jose'
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { staticDiscovery } from '../../../src/index.js'
import { tally } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { recordingLogger } from '../../support/logger.js'
import { backend, backends } from '../../support/servers.js'
import { echoService, gatewayWith, idleGateway, route } from '../support.js'
import { BAD_TOKENS } from './bad-tokens.js'
import { API, SECRET, signingKey, startProvider } from './provider.js'

let provider
beforeEach(async () => {
  provider = await startProvider()
})
afterEach(() => {
  vi.useRealTimers()
  provider.stop()
})

const bearer = (token, more = {}) => ({ ...more, headers: { authorization: `Bearer ${token}`, ...more.headers } })
const jwt = (settings = {}) => ({
  resourceserver: { jwt: { issuerUri: provider.issuer, audiences: API, ...settings } },
})

/** `later` moves both the balancer's clock and the date. */
async function guarded(security = {}, options = {}, balancerOptions = {}) {
  const service = await echoService()
  const logger = recordingLogger()
  let ahead = 0
  const after = (delay, run) => {
    const timer = setTimeout(run, delay).unref()
    return { cancel: () => clearTimeout(timer) }
  }
  const clock = { now: () => performance.now() + ahead, after, background: after }
  const later = (time) => {
    ahead += time
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + time })
  }
  const all = { routes: [route(service, 'Path=/**')], security: security && { oauth2: jwt(), ...security }, ...options }
  const gateway = await gatewayWith(all, { logger, clock, ...balancerOptions })
  const status = async (...args) => (await gateway.get(...args)).status
  return { ...gateway, service, logger, later, status }
}

describe('a JWT', () => {
  it('lets its caller in, as the provider issues it, and goes on to the service', async () => {
    const token = await provider.token({ resource: API })
    const { get } = await guarded()
    const { json } = await get('/', {
      headers: { authorization: `bEARER  ${token}`, 'x-evenkeel-user': 'root', x_evenkeel_user: 'root' },
    })
    expect(json.headers).toMatchObject({ authorization: `bEARER  ${token}`, 'x-evenkeel-user': 'gateway' })
    expect(json.headers).not.toHaveProperty('x_evenkeel_user')
  })

  it.each([...Object.keys(BAD_TOKENS), 'without an end'])('is refused: %s', async (name) => {
    const token = await (BAD_TOKENS[name] ?? (({ sign }) => sign({ exp: undefined })))(provider)
    const { get, service } = await guarded({ permit: ['/open'] })
    for (const path of ['/', '/open']) {
      const { status, headers } = await get(path, bearer(token))
      expect([status, headers['www-authenticate']]).toEqual([
        401,
        expect.stringMatching(/^Bearer error="invalid_token", error_description="[^"]+", error_uri="[^"]+"$/),
      ])
    }
    expect(service.requests).toEqual([])
  })

  it.each([
    [{}, { typ: 'logout+jwt' }, 401],
    [{}, { typ: 'secevent+jwt' }, 401],
    [{ events: {} }, {}, 401],
    [{ typ: 'ID' }, {}, 401],
    [{ typ: 'Refresh' }, {}, 401],
    [{ token_use: 'id' }, {}, 401],
    [{ at_hash: 'a' }, {}, 401],
    [{ nonce: 'a', scope: undefined }, {}, 401],
    [{ cnf: { jkt: 'a' } }, {}, 401],
    [{ cnf: { 'x5t#S256': 'a' } }, {}, 401],
    [{ typ: 'Bearer', nonce: 'a' }, { typ: 'JWT' }, 200],
    [{ token_use: 'access' }, { typ: 'application/AT+JWT' }, 200],
  ])('with the claims %j and the header %j gets %i', async (claims, header, expected) => {
    const { status } = await guarded()
    expect(await status('/', bearer(await provider.sign(claims, header)))).toBe(expected)
  })

  it('that is bound to a certificate is good only with that certificate', async () => {
    const { ca, issue } = certificateAuthority()
    const [own, mine, other] = [issue('127.0.0.1'), issue('127.0.0.1'), issue('127.0.0.1')]
    const ssl = {
      certificate: String(own.cert),
      certificatePrivateKey: String(own.key),
      trustCertificate: String(ca),
      clientAuth: 'want',
    }
    const { url } = await guarded({}, { server: { ssl } })
    const thumbprint = createHash('sha256').update(new X509Certificate(mine.cert).raw).digest('base64url')
    const token = bearer(await provider.sign({ cnf: { 'x5t#S256': thumbprint } }))
    const statuses = []
    for (const shown of [mine, other, {}])
      statuses.push(
        (await once(https.get(url, { ...token, ...shown, ca, agent: false }), 'response'))[0].resume().statusCode,
      )
    expect(statuses).toEqual([200, 401, 401])
  })

  it('is checked with the known keys for a day while the provider is down, also after a change of rules', async () => {
    const { status, later, lb } = await guarded(
      false,
      { security: undefined },
      { gateway: { security: { oauth2: jwt() } } },
    )
    const ask = async () => status('/', bearer(await provider.sign()))
    expect(await ask()).toBe(200)
    provider.isDown = true
    lb.update({ gateway: { security: { oauth2: jwt(), rules: [{ path: '/admin', scope: 'admin' }] } } })
    later(23 * 3_600_000)
    expect(await ask()).toBe(200)
    later(2 * 3_600_000)
    expect(await ask()).toBe(503)
  })

  it('is refused ten minutes after its key was withdrawn', async () => {
    const { status, later } = await guarded()
    expect(await status('/', bearer(await provider.sign()))).toBe(200)
    provider.useKeys(signingKey('next'))
    later(600_001)
    expect(await status('/', bearer(await provider.sign()))).toBe(401)
  })

  it('is asked for, whatever the method or the path', async () => {
    const { get, service } = await guarded({}, { routes: [route('http://127.0.0.1:9', 'Path=/a')] })
    for (const [method, path] of [
      ['GET', '/a'],
      ['POST', '/a'],
      ['OPTIONS', '/a'],
      ['GET', '/no-route'],
    ]) {
      const { status, headers } = await get(path, { method })
      expect([status, headers['www-authenticate']]).toEqual([401, 'Bearer'])
    }
    const twice = await get('/a', { headers: { authorization: [`Bearer ${await provider.sign()}`, 'Bearer b'] } })
    expect([twice.status, twice.headers['www-authenticate'], service.requests]).toEqual([
      400,
      expect.stringContaining('invalid_request'),
      [],
    ])
  })

  it('that was seen before runs out all the same', async () => {
    const { status, later } = await guarded()
    const token = bearer(await provider.sign({ exp: Math.floor(Date.now() / 1000) - 30 }))
    expect(await status('/', token)).toBe(200)
    later(31_000)
    expect(await status('/', token)).toBe(401)
  })

  it.each([
    ['a key set', () => ({ jwkSetUri: `${provider.issuer}/jwks` })],
    ['a public key', () => ({ publicKeyLocation: provider.key.publicKey.export({ type: 'spki', format: 'pem' }) })],
  ])('is checked with %s alone', async (_name, keys) => {
    const { status } = await guarded({ oauth2: { resourceserver: { jwt: keys() } } })
    const forged = await BAD_TOKENS['of an unknown key'](provider)
    expect([await status('/', bearer(await provider.sign())), await status('/', bearer(forged))]).toEqual([200, 401])
  })

  it.each([
    ['ES384', 'ec', { namedCurve: 'P-384' }],
    ['EdDSA', 'ed25519', {}],
  ])('of %s needs no list of algorithms beside its public key', async (alg, type, options) => {
    const { publicKey, privateKey } = generateKeyPairSync(type, options)
    const publicKeyLocation = publicKey.export({ type: 'spki', format: 'pem' })
    const { status } = await guarded({ oauth2: { resourceserver: { jwt: { publicKeyLocation } } } })
    const token = await new SignJWT({ sub: 'ana' }).setProtectedHeader({ alg }).setExpirationTime('1h').sign(privateKey)
    expect([await status('/', bearer(token)), await status('/', bearer(await provider.sign()))]).toEqual([200, 401])
  })

  it.each([
    ['a discovered issuer', 200, () => ({})],
    ['a list without it', 401, () => ({ jwsAlgorithms: 'RS256,ES256' })],
    ['a key set', 401, () => ({ jwkSetUri: `${provider.issuer}/jwks` })],
  ])('of PS256 gets from %s a %i', async (_name, expected, settings) => {
    const { status } = await guarded({ oauth2: jwt(settings()) })
    expect(await status('/', bearer(await provider.sign({}, { alg: 'PS256' })))).toBe(expected)
  })

  it('may be of a new key after a cooldown, which a flood of unknown ones cannot shorten', async () => {
    const { status, later } = await guarded()
    const next = signingKey('next')
    const tokens = await Promise.all(
      Array.from({ length: 30 }, (_, jti) => provider.sign({ jti: String(jti) }, { key: next })),
    )
    expect(await tally(30, (index) => status('/', bearer(tokens[index])), 10)).toEqual({ 401: 30 })
    provider.useKeys(next, provider.key)
    expect([await status('/', bearer(tokens[0])), provider.hits['/jwks']]).toEqual([401, 1])
    later(31_000)
    expect(await tally(30, (index) => status('/', bearer(tokens[index])), 10)).toEqual({ 200: 30 })
    expect(await status('/', bearer(await provider.sign({}, { key: next, kid: undefined })))).toBe(200)
    expect(provider.hits['/jwks']).toBe(2)
  })

  it('gets 503 while the keys cannot be had, without a flood at the provider or a token in the log', async () => {
    provider.isDown = true
    const { status, later, logger } = await guarded()
    const token = await provider.sign()
    expect(await tally(20, () => status('/', bearer(token)), 5)).toEqual({ 503: 20 })
    expect(provider.hits['/.well-known/openid-configuration']).toBeLessThan(4)
    expect(logger.lines.at(-1)).toMatch(/keys cannot be had.*answered 503/)
    expect(logger.lines.join()).not.toContain(token.split('.')[2])
    provider.isDown = false
    later(1001)
    expect(await status('/', bearer(token))).toBe(200)
  })
})

describe('an opaque token', () => {
  const introspection = (clientSecret = SECRET) => ({
    oauth2: {
      resourceserver: {
        opaquetoken: { introspectionUri: `${provider.issuer}/token/introspection`, clientId: 'gateway', clientSecret },
      },
    },
  })

  it('is asked about once for many requests, and again after a minute', async () => {
    const { status, later } = await guarded({
      ...introspection(),
      rules: [
        { path: '/write', scope: 'write' },
        { path: '/', scope: 'read' },
      ],
    })
    const token = await provider.token()
    expect(await tally(20, () => status('/', bearer(token)), 10)).toEqual({ 200: 20 })
    expect([provider.hits['/token/introspection'], await status('/write', bearer(token))]).toEqual([1, 403])
    await provider.post('/token/revocation', { token })
    later(60_001)
    expect([await status('/', bearer(token)), await status('/', bearer('unknown'))]).toEqual([401, 401])
  })

  it('that upsets the provider keeps nobody else out', async () => {
    const { status } = await guarded(introspection())
    provider.tamper = (context) => context.oidc.params.token === 'odd' && Object.assign(context, { status: 500 })
    const tokens = ['odd', await provider.token(), 'odd', await provider.token()]
    const statuses = []
    for (const token of tokens) statuses.push(await status('/', bearer(token)))
    expect(statuses).toEqual([503, 200, 503, 200])
  })

  it.each([{ token_type: 'refresh_token' }, { token_type: 'DPoP' }, { cnf: { jkt: 'a' } }])(
    'is refused with %j',
    async (claims) => {
      const { status } = await guarded(introspection())
      const token = await provider.token()
      provider.tamper = ({ body }) => Object.assign(body, claims)
      expect(await status('/', bearer(token))).toBe(401)
    },
  )

  it('gets 503 if the provider refuses the gateway, whose secret stays out of the log', async () => {
    const { status, logger } = await guarded(introspection('hunter2'))
    expect(await status('/', bearer(await provider.token()))).toBe(503)
    expect(logger.lines.join()).toContain('cannot be introspected')
    expect(logger.lines.join()).not.toContain('hunter2')
  })
})

it('takes the name and password of a user, with their roles, but not from another site', async () => {
  const user = { name: 'clerk', password: '{noop}päss:word', roles: 'STAFF' }
  const { get, status } = await guarded({
    oauth2: {},
    user,
    rules: [
      { path: '/boss', authority: 'ROLE_BOSS' },
      { path: '/', authority: 'ROLE_STAFF' },
    ],
  })
  const auth = 'clerk:päss:word'
  expect((await get('/')).headers['www-authenticate']).toMatch(/^Basic realm=/)
  expect([
    await status('/', { auth }),
    await status('/boss', { auth }),
    await status('/', { auth: 'clerk:päss' }),
  ]).toEqual([200, 403, 401])
  expect(await status('/', { auth, method: 'POST', headers: { origin: 'http://127.0.0.2' } })).toBe(403)
})

describe('rules', () => {
  const security = {
    permit: ['/public/**', 'GET /items/**'],
    rules: [
      { path: '/public/secret' },
      { path: '/admin/**', scope: 'admin' },
      { path: '/items/**', method: 'DELETE', scope: 'write, admin' },
      { path: '/report', method: 'GET', scope: 'admin' },
    ],
  }

  it.each([
    ['GET /public/a', 200, 200],
    ['GET /public/secret', 401, 200],
    ['GET /public/secret/', 401, 200],
    ['GET /PUBLIC/a', 401, 200],
    ['GET /items/1', 200, 200],
    ['POST /items/1', 401, 200],
    ['DELETE /items/1', 401, 403],
    ['GET /Admin/a', 401, 403],
    ['HEAD /report', 401, 403],
  ])('answer %s with %i, and with a token for reading %i', async (request, anonymous, reader) => {
    const [method, path] = request.split(' ')
    const { get, status } = await guarded(security)
    const answer = await get(path, bearer(await provider.sign(), { method }))
    expect([await status(path, { method }), answer.status]).toEqual([anonymous, reader])
    if (reader === 403) expect(answer.headers['www-authenticate']).toContain('error="insufficient_scope"')
  })

  it('hold for every spelling of a path', async () => {
    const { status } = await guarded(security)
    const token = bearer(await provider.sign())
    const slash = fc.constantFrom('/', '//', '%2f', '%2F', '\\', '%5c', ';a/', '%3ba/', '/./', '/x/../')
    const spelled = (word) =>
      fc
        .tuple(
          ...[...word].map((letter) =>
            fc.constantFrom(letter, letter.toUpperCase(), `%${letter.charCodeAt(0).toString(16)}`),
          ),
        )
        .map((parts) => parts.join(''))
    const property = fc.asyncProperty(
      fc.constantFrom('/', '//', '/%2f', '/public/../'),
      spelled('admin'),
      slash,
      spelled('secret'),
      async (start, admin, middle, secret) => {
        expect([400, 403]).toContain(await status(`${start}${admin}${middle}a`, token))
        expect([400, 401]).toContain(await status(`/public${middle}${secret}`))
      },
    )
    await fc.assert(property, { seed: 17, numRuns: 200 })
  })

  it('read authorities from a nested claim', async () => {
    const oauth2 = jwt({ authoritiesClaimName: 'realm_access.roles', authorityPrefix: 'ROLE_' })
    const { status } = await guarded({ oauth2, rules: [{ path: '/**', authority: 'ROLE_boss' }] })
    const holding = async (...roles) => status('/', bearer(await provider.sign({ realm_access: { roles } })))
    expect([await holding('boss'), await holding('clerk')]).toEqual([200, 403])
  })

  it('cover WebSockets and forwards, and come after a preflight', async () => {
    const chat = await backend('chat')
    new WebSocketServer({ server: chat.server })
    const handlers = { '/local/**': () => ({ status: 200 }) }
    const routes = [
      route(chat, 'Path=/chat'),
      route('forward:/local/a', 'Path=/own,/public/in'),
      route('forward:/chat', 'Path=/public/chat'),
    ]
    const globalcors = { corsConfigurations: { '/**': { allowedOrigins: 'http://127.0.0.2' } } }
    const { url, get, status } = await guarded(security, { routes, handlers, globalcors })
    const token = bearer(await provider.sign())
    await expect(once(new WebSocket(`${url}/chat`), 'open')).rejects.toThrow('401')
    const socket = new WebSocket(`${url}/chat`, token)
    await once(socket, 'open').finally(() => socket.terminate())
    for (const path of ['/own', '/public/in', '/public/chat'])
      expect([await status(path), await status(path, token)]).toEqual([401, 200])
    const origin = 'http://127.0.0.2'
    expect(
      await status('/chat', { method: 'OPTIONS', headers: { origin, 'access-control-request-method': 'GET' } }),
    ).toBe(200)
    expect((await get('/chat', { headers: { origin } })).headers['access-control-allow-origin']).toBe(origin)
  })

  it('leave a request without a route to the application that mounts the gateway', async () => {
    const { gateway } = idleGateway({ security: { oauth2: jwt() }, routes: [route('no://op', 'Path=/a')] })
    const { url } = await backend('app', (request, response) =>
      gateway.handler(request, response, () => response.end()),
    )
    expect([(await fetch(`${url}/a`)).status, (await fetch(`${url}/b`)).status]).toEqual([401, 200])
  })
})

describe('who is calling', () => {
  const as = async (sub, more) => bearer(await provider.sign({ sub }), more)

  it('is known to filters, the rate limiter and the cache', async () => {
    const limiter = { name: 'RequestRateLimiter', args: { bucket4jRateLimiter: { capacity: 2, refillPeriod: '1h' } } }
    const tell = {
      pre: ({ headers, caller }) => void Object.assign(headers, { told: `${caller.claims.iss} ${caller.authorities}` }),
    }
    const service = await echoService()
    const { get, logger } = await guarded(
      {},
      { routes: [route(service, 'Path=/**', limiter, tell, 'LocalResponseCache')] },
    )
    const [ana, zoe] = [await as('ana'), await as('Zoë')]
    const answers = [await get('/', ana), await get('/', zoe), await get('/', ana), await get('/', ana)]
    expect(answers.map(({ status, json }) => json?.headers['x-evenkeel-user'] ?? status)).toEqual([
      'ana',
      'Zo%C3%AB',
      'ana',
      429,
    ])
    expect([answers[0].json.headers.told, service.requests.length]).toEqual([`${provider.issuer} SCOPE_read`, 2])
    expect(logger.lines.filter((line) => line.startsWith('warn'))).toEqual([])
  })

  it('picks a lane, which no header can', async () => {
    const [prod, gray] = await backends('prod', 'gray')
    const discovery = staticDiscovery({ orders: [prod.url, gray.with({ version: 'gray' })] })
    const canary = { rules: [{ when: { headers: { 'x-evenkeel-user': 'ana' } }, to: { version: 'gray' } }] }
    const { get } = await guarded(
      { permit: ['/**'] },
      { routes: [route('lb://orders')] },
      { discovery, defaults: { canary } },
    )
    const claim = { headers: { 'x-evenkeel-user': 'ana' } }
    const answers = [await get('/', await as('ana')), await get('/', await as('ben', claim)), await get('/', claim)]
    expect(answers.map(({ text }) => text)).toEqual(['gray', 'prod', 'prod'])
  })
})

it.each([
  [false, 'callers are no longer checked at all'],
  [{ permit: 'GET /a' }, 'GET /a is open'],
  [{ rules: [] }, 'the rule for /admin is changed or gone'],
  [{ rules: [{ path: '/**' }, { path: '/admin', scope: 'admin' }] }, 'another rule now comes before that for /admin'],
  [
    { oauth2: { resourceserver: { jwt: { jwkSetUri: 'http://127.0.0.1:9' } } } },
    "a token's issuer is not checked; a token's audience is not checked",
  ],
  [
    {
      rules: [
        { path: '/admin', scope: 'admin' },
        { path: '/b', scope: 'b' },
      ],
    },
    undefined,
  ],
])('says of a live change to %j: %s', (change, warning) => {
  const security = { oauth2: jwt(), rules: [{ path: '/admin', scope: 'admin' }] }
  const logger = recordingLogger()
  const { lb } = idleGateway({}, { logger, gateway: { security } })
  lb.update({ gateway: { security: change && { ...security, ...change } } })
  const warnings = logger.lines.filter((line) => line.startsWith('warn'))
  expect(warnings).toEqual(warning ? [expect.stringContaining(`the new options remove checks: ${warning}`)] : [])
})
