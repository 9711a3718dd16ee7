import { once } from 'node:events'
import { describe, expect, it } from 'vitest'
import { WebSocket } from 'ws'
import { tally } from '../../support/balancer.js'
import { backend, readBody } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { echoService, route } from '../support.js'
import { Browser, loginAt, SECRET } from './provider.js'
import { atCallback, later, provider, sent, site } from './site.js'

describe('a login', () => {
  it("goes by Spring's paths with PKCE, state and nonce, and returns to the first URL", async () => {
    const { url, browser } = await site()
    const first = await browser.send(`${url}/orders?page=2`)
    expect([first.status, first.headers.get('location')]).toEqual([302, '/oauth2/authorization/sso'])
    const toProvider = new URL((await browser.send(first.next)).next)
    const some = expect.stringMatching(/^[\w-]{43}$/)
    expect(Object.fromEntries(toProvider.searchParams)).toMatchObject({
      redirect_uri: `${url}/login/oauth2/code/sso`,
      state: some,
      nonce: some,
      code_challenge: some,
      code_challenge_method: 'S256',
    })
    const callback = await browser.send((await browser.visit(toProvider.href, 'ana', atCallback)).next)
    expect(callback.headers.getSetCookie().at(-1)).toMatch(/^SESSION=[\w-]{43}; Path=\/; HttpOnly; SameSite=Lax$/)
    expect(callback.next).toBe(`${url}/orders?page=2`)
  })

  it("sends the user's token to the service in place of the caller's header, and never its own cookie", async () => {
    const { url, browser } = await site()
    await browser.visit(url)
    browser.cookies = new Map([
      ['theme', 'dark'],
      ['SESSION', browser.cookies.get('SESSION')],
      ['SESSION.return', 'x'],
    ])
    const headers = sent(await browser.send(url, { headers: { authorization: 'Other x' } }))
    expect(headers).toMatchObject({ cookie: 'theme=dark', 'x-evenkeel-user': 'ana' })
    expect(
      await provider.post('/token/introspection', { token: headers.authorization.replace('Bearer ', '') }),
    ).toMatchObject({ active: true, sub: 'ana' })
  })

  it.each([
    [{ accept: 'application/json' }, 'GET'],
    [{ accept: '*/*' }, 'GET'],
    [{ 'x-requested-with': 'XMLHttpRequest' }, 'GET'],
    [{ 'sec-fetch-dest': 'empty' }, 'GET'],
    [{}, 'POST'],
  ])('is not offered to a script: %j %s', async (headers, method) => {
    const { url, browser } = await site()
    expect((await browser.send(url, { method, headers })).status).toBe(401)
  })

  it.each(['//127.0.0.2/a', '/\\127.0.0.2/a', 'http://127.0.0.2/', '/\t/127.0.0.2'])(
    'returns only to a local path, not to %j',
    async (wanted) => {
      const { url, browser } = await site()
      browser.cookies.set('SESSION.return', Buffer.from(wanted).toString('base64url'))
      for (const query of ['', `?continue=${encodeURIComponent(wanted)}`])
        expect((await browser.visit(`${url}/oauth2/authorization/sso${query}`)).url).toBe(`${url}/`)
    },
  )

  it('cannot be finished by another browser, twice, or with another state', async () => {
    const { url, browser, logger } = await site()
    const { next } = await browser.visit(url, 'ana', atCallback)
    const before = new Map(browser.cookies)
    const outcome = async (cookies, target) =>
      (await Object.assign(new Browser(), { cookies: new Map(cookies) }).send(target)).next
    expect(await outcome([], next)).toBe(`${url}/login?error`)
    expect(await outcome(before, next.replace(/(state=[\w-]+)/, '$1x'))).toBe(`${url}/login?error`)
    expect([await outcome(before, next), await outcome(before, next)]).toEqual([`${url}/`, `${url}/login?error`])
    expect(logger.lines.join()).toContain('a login with sso failed')
    expect(logger.lines.join()).not.toContain(new URL(next).searchParams.get('code'))
  })

  it('can be under way in two tabs, and each makes a new session', async () => {
    const { url, browser } = await site()
    const tabs = [
      await browser.visit(`${url}/a`, 'ana', atCallback),
      await browser.visit(`${url}/b`, 'ana', atCallback),
    ]
    expect((await browser.visit(tabs[0].next)).url).toBe(`${url}/a`)
    const earlier = Object.assign(new Browser(), { cookies: new Map(browser.cookies) })
    expect((await browser.visit(tabs[1].next)).url).toBe(`${url}/b`)
    expect((await earlier.send(url)).status).toBe(302)
  })

  it('offers a choice of several, below a base path, and names the user by another claim', async () => {
    const { client } = loginAt(provider, { scope: 'openid,email' }, { userNameAttribute: 'email' })
    client.registration.other = { ...client.registration.sso, provider: 'sso', clientName: '<Other>' }
    const { url, browser } = await site({ oauth2: { client } }, { basePath: '/api' })
    const page = await browser.visit(`${url}/api/a`)
    expect(page.text).toContain('<a href="/api/oauth2/authorization/other">&#60;Other&#62;</a>')
    const end = await browser.visit(`${url}/api/oauth2/authorization/other`)
    expect([end.url, sent(end)['x-evenkeel-user']]).toEqual([`${url}/api/a`, 'ana@shop.test'])
  })

  it('is built on the base URL, not on what a client says, and then has secure cookies', async () => {
    const { get } = await site({ baseUrl: 'https://shop.test' })
    const { headers } = await get('/oauth2/authorization/sso', {
      headers: { host: 'other.test', 'x-forwarded-host': 'other.test' },
    })
    expect(new URL(headers.location).searchParams.get('redirect_uri')).toBe('https://shop.test/login/oauth2/code/sso')
    expect(headers['set-cookie'][0]).toContain('; Secure;')
  })

  it('gets 503 while the provider is down, which does not stop the start', async () => {
    provider.isDown = true
    const { url, browser } = await site()
    expect((await browser.visit(url)).status).toBe(503)
  })
})

describe('a session', () => {
  it.each([
    [{ origin: 'own' }, 200],
    [{ 'sec-fetch-site': 'same-origin' }, 200],
    [{ origin: 'http://127.0.0.2' }, 403],
    [{ origin: 'null' }, 403],
    [{ 'sec-fetch-site': 'same-site' }, 403],
    [{ 'sec-fetch-site': 'cross-site', origin: 'own' }, 403],
  ])('answers a POST with %j with %i', async (given, status) => {
    const { url, browser } = await site()
    await browser.visit(url)
    const headers = given.origin === 'own' ? { ...given, origin: url } : given
    expect((await browser.send(url, { method: 'POST', headers })).status).toBe(status)
    expect((await browser.send(`${url}/logout`, { method: 'POST', headers })).status).toBe(status === 200 ? 302 : 403)
  })

  it('opens no WebSocket for another site, but serves one that CORS trusts with credentials', async () => {
    const trusted = 'http://127.0.0.3'
    const globalcors = {
      corsConfigurations: { '/shared': { allowedOrigins: trusted, allowedMethods: '*', allowCredentials: true } },
    }
    const { url, browser } = await site({}, { globalcors })
    await browser.visit(url)
    const headers = { cookie: `SESSION=${browser.cookies.get('SESSION')}` }
    await expect(once(new WebSocket(url, { headers, origin: trusted }), 'open')).rejects.toThrow('403')
    expect((await browser.send(`${url}/shared`, { method: 'POST', headers: { origin: trusted } })).status).toBe(200)
  })

  it('ends on the server at a logout, which a GET only offers', async () => {
    const { url, browser } = await site()
    await browser.visit(url)
    const copy = Object.assign(new Browser(), { cookies: new Map(browser.cookies) })
    expect([(await browser.send(`${url}/logout`)).text, (await copy.send(url)).status]).toEqual([
      expect.stringContaining('<form'),
      200,
    ])
    expect((await browser.send(`${url}/logout`, { method: 'POST' })).next).toBe(`${url}/login?logout`)
    expect([browser.cookies.has('SESSION'), (await copy.send(url)).status]).toEqual([false, 302])
  })

  it('ends when it is unused, outlives a change of rules, and makes room with a warning', async () => {
    const clock = virtualClock()
    const security = { oauth2: loginAt(provider), session: { timeout: '10m', maxSessions: 2 } }
    const { url, lb, logger } = await site({}, { security: undefined }, { clock, gateway: { security } })
    const browsers = [new Browser(), new Browser(), new Browser()]
    const statuses = async () => Promise.all(browsers.map(async (each) => (await each.send(url)).status))
    for (const each of browsers) await each.visit(url)
    lb.update({ gateway: { security: { ...security, permit: ['/open'] } } })
    expect([await statuses(), logger.lines.join()]).toEqual([[302, 200, 200], expect.stringContaining('to make room')])
    await clock.advance(400_000)
    await browsers[2].send(url)
    await clock.advance(400_000)
    expect(await statuses()).toEqual([302, 302, 200])
  })
})

describe('TokenRelay', () => {
  const tokenOf = async (browser, url) => sent(await browser.send(url)).authorization

  it('refreshes once, however many requests wait', async () => {
    const { url, browser } = await site()
    const tokens = [sent(await browser.visit(url)).authorization]
    for (const round of [2, 3]) {
      later(545)
      const seen = Object.keys(await tally(30, () => tokenOf(browser, url), 30))
      expect([seen.length, tokens.includes(seen[0]), provider.hits['/token']]).toEqual([1, false, round])
      tokens.push(...seen)
    }
  })

  it('uses a token on while the provider is down, and keeps the session when the token has run out', async () => {
    const clock = virtualClock()
    const { url, browser } = await site({}, {}, { clock })
    const first = sent(await browser.visit(url)).authorization
    provider.isDown = true
    later(545)
    expect(await tokenOf(browser, url)).toBe(first)
    later(60)
    expect((await browser.send(url)).status).toBe(503)
    provider.isDown = false
    await clock.advance(1001)
    expect(await tokenOf(browser, url)).not.toBe(first)
  })

  it('ends the session when the provider no longer knows it', async () => {
    const { url, browser } = await site({ session: { timeout: '1d' } })
    await browser.visit(url)
    later(4000)
    expect((await browser.send(url, { headers: { accept: 'application/json' } })).status).toBe(401)
    expect((await browser.send(url)).next).toBe(`${url}/oauth2/authorization/sso`)
  })

  it("sends the gateway's own token for a named registration", async () => {
    const { client } = loginAt(provider, { authorizationGrantType: 'client_credentials', scope: 'read' })
    const routes = [route(await echoService(), 'Path=/**', 'TokenRelay=sso')]
    const { get } = await site({ oauth2: { client }, user: { password: 'p' } }, { routes })
    const seen = Object.keys(
      await tally(10, async () => (await get('/', { auth: 'user:p' })).json.headers.authorization, 10),
    )
    expect([seen, provider.hits['/token']]).toEqual([[expect.stringMatching(/^Bearer /)], 1])
  })

  it.each([
    [600, 1],
    [undefined, 2],
    [1, 2],
  ])(
    'sends its own token for a stranger too, and with a lifetime of %s s asks %i times in 61 s',
    async (lifetime, asks) => {
      provider.tamper = ({ body }) => Object.assign(body, { expires_in: lifetime })
      const oauth2 = loginAt(provider, { authorizationGrantType: 'client_credentials', scope: 'read' })
      const routes = [route(await echoService(), 'Path=/**', 'TokenRelay=sso')]
      const { get } = await site({ oauth2, permit: '/**' }, { routes })
      expect((await get('/')).json.headers.authorization).toMatch(/^Bearer /)
      later(61)
      await get('/')
      expect(provider.hits['/token']).toBe(asks)
    },
  )

  it("gives way to a plugin's filter of that name", async () => {
    const own = { create: () => ({ pre: ({ headers }) => void Object.assign(headers, { authorization: 'own' }) }) }
    const { url, browser } = await site({}, { filters: { TokenRelay: own } })
    expect(sent(await browser.visit(url)).authorization).toBe('own')
  })
})

it.each([
  [undefined, ['client_secret_post'], 'shop-gate_way.1 and a+b c in the form'],
  [undefined, undefined, 'shop-gate_way.1:a%2Bb+c'],
  ['client_secret_basic', ['client_secret_post'], 'shop-gate_way.1:a%2Bb+c'],
])(
  'with the method %s, authenticates at a provider that offers %j as Spring does',
  async (method, offered, expected) => {
    const fake = await backend('provider', async (request, response) => {
      const form = new URLSearchParams(String(await readBody(request)))
      const basic = request.headers.authorization?.slice(6)
      const seen = basic ? atob(basic) : `${form.get('client_id')} and ${form.get('client_secret')} in the form`
      const metadata = {
        issuer: fake.url,
        token_endpoint: `${fake.url}/token`,
        token_endpoint_auth_methods_supported: offered,
      }
      const answer = request.url === '/token' ? { token_type: 'Bearer', access_token: seen } : metadata
      response.setHeader('content-type', 'application/json').end(JSON.stringify(answer))
    })
    const client = { clientId: 'shop-gate_way.1', clientSecret: 'a+b c', clientAuthenticationMethod: method }
    const oauth2 = loginAt({ issuer: fake.url }, { ...client, authorizationGrantType: 'client_credentials' })
    const { get } = await site(
      { oauth2, permit: '/**' },
      { routes: [route(await echoService(), [], 'TokenRelay=sso')] },
    )
    expect((await get('/')).json.headers.authorization).toBe(`Bearer ${expected}`)
  },
)

it('shows no secret on the admin listener', async () => {
  const { url, adminUrl, browser } = await site({}, { admin: { port: 0 } })
  const token = sent(await browser.visit(url)).authorization.slice(7)
  const paths = ['routes', 'routedefinitions', 'globalfilters'].map((name) => `/actuator/gateway/${name}`)
  const pages = await Promise.all(
    [...paths, '/actuator/prometheus'].map(async (path) => (await fetch(adminUrl + path)).text()),
  )
  expect(pages[0]).toContain('TokenRelay')
  for (const secret of [SECRET, token, browser.cookies.get('SESSION')]) expect(pages.join()).not.toContain(secret)
})
