// A session ends when its provider says so, and for no trouble of the provider's.
import { once } from 'node:events'
import { decodeJwt } from 'jose'
import { describe, expect, it, onTestFinished } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { route } from '../support.js'
import { Browser, loginAt, signingKey } from './provider.js'
import { loggedIn, provider, site } from './site.js'

const answering = (status, body) => (context) => Object.assign(context, { status, body })
const withIdToken =
  (claims, header = {}) =>
  async ({ body }) => {
    body.id_token = await provider.sign({ ...decodeJwt(body.id_token), ...claims }, header)
  }

describe('on a route without TokenRelay, a refresh', () => {
  it.each([
    [400, { error: 'invalid_grant' }, 401],
    [400, { error: 'unauthorized_client' }, 401],
    [401, { error: 'invalid_client' }, 401],
    [403, { error: 'access_denied' }, 401],
    [200, { error: 'bad_refresh_token' }, 401],
    [400, { error: 'temporarily_unavailable' }, 200],
    [429, { error: 'too_many_requests' }, 200],
    [404, "<p>A proxy's page", 200],
    [500, { error: 'invalid_grant' }, 200],
  ])('that is answered with %i %j leads to %i', async (code, body, expected) => {
    const { pass, status } = await loggedIn()
    provider.tamper = answering(code, body)
    await pass(601)
    expect([await status(), await status()]).toEqual([expected, expected])
  })

  it.each([
    [{}, {}, 200],
    [{ nonce: undefined }, {}, 200],
    [{ sub: 'root' }, {}, 401],
    [{ iss: 'http://127.0.0.1:9' }, {}, 401],
    [{ aud: ['gateway', 'other'], azp: 'gateway' }, {}, 401],
    [{ nonce: 'another' }, {}, 401],
    [{ auth_time: 2 }, {}, 401],
    [{ exp: 1 }, {}, 401],
    [{}, { secret: signingKey('forged').privateKey }, 401],
  ])('with an ID token that has %j (case %#)', async (claims, header, expected) => {
    provider.tamper = withIdToken({ auth_time: 1 })
    const { pass, status } = await loggedIn()
    provider.tamper = withIdToken({ auth_time: 1, ...claims }, header)
    await pass(545)
    expect([await status(), provider.hits['/token']]).toEqual([expected, 2])
  })

  it('takes away a scope that is no longer granted', async () => {
    const { pass, status } = await loggedIn({ rules: [{ path: '/plain/report', scope: 'read' }] })
    expect(await status('/plain/report')).toBe(200)
    provider.tamper = ({ body }) => Object.assign(body, { scope: 'openid' })
    await pass(545)
    expect([await status('/plain/report'), await status()]).toEqual([403, 200])
  })
})

describe('a session', () => {
  it('lives through a new signing key, also while the keys cannot be had', async () => {
    const { url, pass, status } = await loggedIn()
    provider.tamper = withIdToken({}, { key: signingKey('unpublished') })
    const tamper = provider.tamper
    provider.tamper = (context) => tamper(context).then(() => (provider.isDown = true))
    await pass(545)
    expect(await status('/')).toBe(200)

    const next = signingKey('next')
    provider.alsoPublished.push({ ...next.publicKey.export({ format: 'jwk' }), kid: next.kid })
    Object.assign(provider, { isDown: false, tamper: withIdToken({}, { key: next }) })
    await pass(545)
    expect([await status('/'), provider.hits['/token']]).toEqual([200, 3])
    expect((await new Browser().visit(`${url}/orders`, 'ben')).url).toBe(`${url}/orders`)
  })

  it('goes on unconfirmed while its provider is down, for 12 hours at most', async () => {
    const { pass, status, logger } = await loggedIn()
    provider.isDown = true
    await pass(601)
    expect([await status(), await status('/')]).toEqual([200, 503])
    expect(logger.lines.join()).toContain('goes on unconfirmed')
    await pass(12 * 3600)
    expect(await status()).toBe(503)
  })

  it('is served at once while its provider hangs, once that is known', async () => {
    const { pass, status } = await loggedIn()
    provider.isDown = true
    await pass(545)
    await status()
    Object.assign(provider, { isDown: false, isHanging: true })
    await pass(2)
    // A request that waited for the provider's timeout would be followed by another try.
    for (let count = 0; count < 3; count++) await pass(2).then(async () => expect(await status('/')).toBe(200))
    await eventually(() => expect(provider.hits['/token']).toBe(3))
  })

  it('without a refresh token outlives its access token by 12 hours', async () => {
    provider.tamper = ({ body }) => delete body.refresh_token
    const { pass, status } = await loggedIn()
    await pass(12 * 3600)
    expect(await status()).toBe(200)
    await pass(601)
    expect(await status()).toBe(401)
  })

  it('ends at its maxAge, however much it is used', async () => {
    const { pass, status } = await loggedIn({ session: { maxAge: '25m' } })
    const seen = []
    for (let count = 0; count < 3; count++) seen.push(await pass(550).then(() => status()))
    expect(seen).toEqual([200, 200, 401])
  })
})

describe('the roles of a login', () => {
  const rules = [{ path: '/plain/admin', authority: 'ROLE_ADMIN' }]
  const admin = { realm_access: { roles: ['ADMIN'] } }
  const mapping = { authoritiesClaimName: 'realm_access.roles', authorityPrefix: 'ROLE_' }
  const inAccessToken =
    (claims) =>
    async ({ body }) =>
      Object.assign(body, { access_token: await provider.sign(claims) })
  const likeBearers = (issuerUri) => ({ ...loginAt(provider), resourceserver: { jwt: { issuerUri, ...mapping } } })

  it.each([
    ['the access token', inAccessToken, () => likeBearers(provider.issuer)],
    ['the ID token', withIdToken, () => likeBearers(provider.issuer)],
    [
      "the ID token, by the provider's own key",
      withIdToken,
      () => loginAt(provider, {}, { authoritiesClaimName: 'realm_access.roles' }),
    ],
  ])('come from %s, and follow each refresh', async (_, carrying, oauth2) => {
    provider.tamper = carrying(admin)
    const { pass, status } = await loggedIn({ oauth2: oauth2(), rules })
    expect(await status('/plain/admin')).toBe(200)
    provider.tamper = carrying({})
    await pass(545)
    expect([await status('/plain/admin'), await status()]).toEqual([403, 200])
  })

  it("come from the user's info", async () => {
    const oauth2 = loginAt(provider, { scope: 'openid,email' }, { authoritiesClaimName: 'email' })
    const { status } = await loggedIn({ oauth2, rules: [{ path: '/plain', authority: 'ROLE_ana@shop.test' }] })
    expect(await status()).toBe(200)
  })

  it("are not read as another issuer's are", async () => {
    provider.tamper = withIdToken(admin)
    const { status } = await loggedIn({ oauth2: likeBearers('http://127.0.0.1:9'), rules })
    expect(await status('/plain/admin')).toBe(403)
  })
})

describe('a logout', () => {
  const events = { 'http://schemas.openid.net/event/backchannel-logout': {} }
  const report = async (url, claims, header = {}) => {
    const usual = { aud: 'gateway', iat: Math.floor(Date.now() / 1000), jti: 'one', scope: undefined, events }
    const body = new URLSearchParams({ logout_token: await provider.sign({ ...usual, ...claims }, header) })
    return (await fetch(`${url}/logout/connect/back-channel/sso`, { method: 'POST', body })).status
  }

  it('that the provider reports ends that session, or all of a user, and none that begins later', async () => {
    provider.tamper = withIdToken({ sid: 'laptop' })
    const { url, status, pass, browser } = await loggedIn()
    provider.tamper = withIdToken({ sid: 'phone' })
    const [phone, ben] = [new Browser(), new Browser()]
    await phone.visit(url)
    await ben.visit(url, 'ben')
    const statuses = () => Promise.all([browser, phone, ben].map((each) => status('/plain', each)))
    expect([await report(url, { sid: 'laptop' }), await statuses()]).toEqual([200, [401, 200, 200]])
    expect([await report(url, { jti: 'two' }), await statuses()]).toEqual([200, [401, 401, 200]])
    await pass(1)
    await browser.visit(url)
    expect([await report(url, { jti: 'two' }), await statuses()]).toEqual([200, [200, 401, 200]])
  })

  it.each([
    [{ events: undefined }, {}],
    [{ nonce: 'a' }, {}],
    [{ aud: 'other' }, {}],
    [{ iss: 'http://127.0.0.1:9' }, {}],
    [{ sub: undefined }, {}],
    [{ jti: undefined }, {}],
    [{ iat: 1 }, {}],
    [{}, { secret: signingKey('forged').privateKey }],
  ])('is not believed from a token with %o (case %#)', async (claims, header) => {
    const { url, status } = await loggedIn()
    expect([await report(url, claims, header), await status()]).toEqual([400, 200])
  })

  it('goes on to the provider if the settings say so', async () => {
    const { url, browser, status } = await loggedIn({ logout: { atProvider: true, redirectUri: '{baseUrl}/bye' } })
    const next = new URL((await browser.send(`${url}/logout`, { method: 'POST' })).next)
    expect([next.origin + next.pathname, await status()]).toEqual([`${provider.issuer}/session/end`, 401])
    expect(next.searchParams.get('post_logout_redirect_uri')).toBe(`${url}/bye`)
    expect(decodeJwt(next.searchParams.get('id_token_hint')).sub).toBe('ana')
  })
})

describe('a WebSocket', () => {
  const reply = (socket) =>
    new Promise((resolve) => socket.once('message', (text) => resolve(String(text))).send('there?', () => {}))

  async function chatting(security) {
    const chat = await backend('chat')
    new WebSocketServer({ server: chat.server }).on('connection', (socket) =>
      socket.on('message', () => socket.send('here')),
    )
    const oauth2 = { ...loginAt(provider), resourceserver: { jwt: { issuerUri: provider.issuer } } }
    const made = await loggedIn({ oauth2, ...security }, { routes: [route(chat)] })
    const connect = async (headers = { cookie: `SESSION=${made.browser.cookies.get('SESSION')}` }) => {
      const socket = new WebSocket(made.url, { headers })
      onTestFinished(() => socket.terminate())
      await once(socket, 'open')
      const closed = once(socket, 'close').then(([code]) => code)
      return () => Promise.race([closed, reply(socket)])
    }
    return { ...made, connect }
  }

  it('is closed when its session or its token ends, if the settings say so', async () => {
    const { url, browser, connect, pass } = await chatting({ closeWebSockets: true })
    const [bySession, byToken] = [await connect(), await connect({ authorization: `Bearer ${await provider.sign()}` })]
    await pass(6)
    expect([await bySession(), await byToken()]).toEqual(['here', 'here'])
    await browser.send(`${url}/logout`, { method: 'POST' })
    await eventually(async () => expect(await pass(1).then(bySession)).toBe(1008))
    expect(await byToken()).toBe('here')
    await pass(700)
    await eventually(async () => expect(await pass(1).then(byToken)).toBe(1008))
  })

  it('otherwise outlives it', async () => {
    const { url, browser, connect, pass } = await chatting({})
    const ask = await connect()
    await browser.send(`${url}/logout`, { method: 'POST' })
    await pass(60)
    expect(await ask()).toBe('here')
  })
})

it.each([
  [{}, 200, 'no-store'],
  [{ 'cache-control': 'max-age=60' }, 200, 'max-age=60, private'],
  [{ 'cache-control': 'private="x-a"' }, 200, 'private="x-a", private'],
  [{ expires: 'Fri, 01 Jan 2100 00:00:00 GMT' }, 200, 'private'],
  [{ 'cache-control': 'Public, max-age=60' }, 200, 'Public, max-age=60'],
  [{ 'cache-control': 's-maxage=5' }, 200, 's-maxage=5'],
  [{}, 304, null],
])('gives a known caller an answer that has %j and %i with Cache-Control %s', async (headers, code, expected) => {
  const service = await backend('a', (_, response) => response.writeHead(code, headers).end())
  const { url, browser } = await site({ permit: '/open' }, { routes: [route(service)] })
  expect((await browser.send(`${url}/open`)).headers.get('cache-control')).toBe(headers['cache-control'] ?? null)
  expect((await browser.visit(url)).headers.get('cache-control')).toBe(expected)
})

it("keeps an answer from the gateway's own cache private too", async () => {
  const service = await backend('a', (_, response) => response.end('{}'))
  const { url, browser } = await site({}, { routes: [route(service, [], 'LocalResponseCache')] })
  for (const answer of [await browser.visit(url), await browser.send(url)])
    expect(answer.headers.get('cache-control')).toMatch(/private/)
  expect(service.requests).toHaveLength(1)
})
