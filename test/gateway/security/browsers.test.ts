// Logins in browsers as people use them.
import { describe, expect, it } from 'vitest'
import { freePort } from '../../support/servers.js'
import { idleGateway } from '../support.js'
import { Browser, loginAt } from './provider.js'
import { atCallback, provider, site } from './site.js'

/** Node's fetch does not let `Sec-Fetch-Mode` be set. */
const AS_BROWSER = { headers: { 'upgrade-insecure-requests': '1' } }
const cookieSize = ({ cookies }) => [...cookies].join().length

it.each([
  ['at the same moment', (browser, urls) => Promise.all(urls.map((url) => browser.send(url, AS_BROWSER)))],
  ['in turn', async (browser, [first, second]) => [await browser.send(first), await browser.send(second)]],
])('returns each of the tabs that are restored %s to its own page', async (_, restore) => {
  const { url, browser } = await site()
  const pages = [`${url}/orders/1?a=b%26c&d=e+f`, `${url}/orders/2`]
  const ends = []
  for (const { next } of await restore(browser, pages)) ends.push((await browser.visit(next)).url)
  expect(ends).toEqual(pages)
})

it('keeps the page through the choice of a provider', async () => {
  const { client } = loginAt(provider)
  client.registration.other = { ...client.registration.sso, provider: 'sso' }
  const { url, browser } = await site({ oauth2: { client } })
  const { text } = await browser.send((await browser.send(`${url}/orders/1`, AS_BROWSER)).next)
  expect((await browser.visit(url + /href="([^"]*other[^"]*)"/.exec(text)[1])).url).toBe(`${url}/orders/1`)
})

it.each([10, 300, 1800])(
  'logs in after 60 abandoned tries at a URL of %i characters, made in turn or at once',
  async (length) => {
    const { url, browser } = await site()
    const page = `${url}/report?view=${'a'.repeat(length)}`
    const abandon = async () => browser.send((await browser.send(page, AS_BROWSER)).next)
    await Promise.all(Array.from({ length: 10 }, abandon))
    for (let count = 0; count < 50; count++) {
      expect(cookieSize(browser)).toBeLessThan(7000)
      await abandon()
    }
    expect((await browser.visit(page)).url).toBe(page)
  },
)

it('takes a user who goes back to the callback to the site, not to an error', async () => {
  const { url, browser } = await site()
  const { next } = await browser.visit(`${url}/orders`, 'ana', atCallback)
  await browser.visit(next)
  expect(await browser.visit(next)).toMatchObject({ url: `${url}/`, status: 200 })
})

it.each([
  [{ 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'empty' }, 302],
  [{ 'sec-fetch-mode': 'navigate', 'x-requested-with': 'app' }, 302],
  [{ 'x-requested-with': 'test.shop.app' }, 302],
  [{ 'sec-fetch-mode': 'cors', 'sec-fetch-dest': 'empty' }, 401],
])('answers a request for a page with %j with %i', async (headers, status) => {
  const { get } = await site()
  expect((await get('/', { headers: { accept: 'text/html', ...headers } })).status).toBe(status)
})

it('finds the session behind a stale cookie of the same name', async () => {
  const { url, browser, get } = await site()
  await browser.visit(url)
  const cookie = `SESSION=${'a'.repeat(43)}; SESSION=${browser.cookies.get('SESSION')}`
  expect((await get('/', { headers: { cookie } })).status).toBe(200)
})

describe('the session cookie', () => {
  it.each([
    [{ cookie: '__Host-id' }, 'Path=/; Secure; HttpOnly; SameSite=Lax'],
    [{ cookie: '__Secure-id' }, 'Path=/api; Secure; HttpOnly; SameSite=Lax'],
    [
      { cookieAttributes: { sameSite: 'none', partitioned: true } },
      'Path=/api; Secure; HttpOnly; SameSite=None; Partitioned',
    ],
    [
      { cookieAttributes: { domain: 'shop.test', path: '/', maxAge: '1h', httpOnly: false } },
      'Path=/; Domain=shop.test; Max-Age=3600; SameSite=Lax',
    ],
  ])('with %j has %s', async (session, attributes) => {
    const { url, browser } = await site({ session }, { basePath: '/api' })
    const { headers } = await browser.send((await browser.visit(`${url}/api/a`, 'ana', atCallback)).next)
    expect(
      headers
        .getSetCookie()
        .at(-1)
        .replace(/^[^;]*; /, ''),
    ).toBe(attributes)
    expect((await browser.send(`${url}/api/a`)).status).toBe(200)
  })

  it('is refused at the start if no browser would keep it', () => {
    const session = { cookie: '__Host-id', cookieAttributes: { domain: 'shop.test' } }
    expect(() => idleGateway({ security: { oauth2: loginAt(provider), session } })).toThrow('which browsers refuse')
  })
})

describe('a gateway that a proxy publishes under a path', () => {
  /** Takes the prefix off, as that proxy does. */
  class BehindProxy extends Browser {
    send(url, init = {}) {
      const isPublished = new URL(url).pathname.startsWith('/api/')
      if (!isPublished && !url.startsWith(provider.issuer)) throw new Error(`${url} is not published`)
      return super.send(url.replace('/api/', '/'), { ...init, headers: { 'x-forwarded-prefix': '/api' } })
    }
  }

  it.each([undefined, 'http://127.0.0.1:{port}/api/login/oauth2/code/sso'])(
    'logs in and out there, with the redirect-uri %s',
    async (template) => {
      const port = await freePort()
      const oauth2 = loginAt(provider, { redirectUri: template?.replace('{port}', port) })
      const { url } = await site({ oauth2 }, { trustedProxies: '127\\.0\\.0\\.1', server: { port } })
      const browser = new BehindProxy()
      const callback = await browser.send((await browser.visit(`${url}/api/orders`, 'ana', atCallback)).next)
      expect([callback.next, callback.headers.getSetCookie().at(-1)]).toEqual([
        `${url}/api/orders`,
        expect.stringContaining('Path=/api;'),
      ])
      expect((await browser.send(`${url}/api/logout`)).text).toContain('action="/api/logout"')
      expect((await browser.send(`${url}/api/logout`, { method: 'POST' })).next).toBe(`${url}/api/login?logout`)
    },
  )

  it.each([
    [{ baseUrl: 'https://shop.test/shop/' }, {}, '/', '/shop'],
    [{ baseUrl: 'https://shop.test/api' }, { basePath: '/api' }, '/api/', '/api'],
    [{}, {}, '/', ''],
    [{}, { trustedProxies: '.*' }, '/', ''],
  ])('with %j and %j sends a browser from %s to log in below "%s"', async (security, options, path, base) => {
    const { get } = await site(security, options)
    const prefix = options.trustedProxies ? '//127.0.0.2' : '/untrusted'
    const { headers } = await get(path, { headers: { accept: 'text/html', 'x-forwarded-prefix': prefix } })
    expect(headers.location).toBe(`${base}/oauth2/authorization/sso`)
  })
})
