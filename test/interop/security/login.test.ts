import { Redis } from 'ioredis'
import { expect, it, onTestFinished } from 'vitest'
import { Browser, startProvider } from '../../gateway/security/provider.js'
import { echoService, send as sendRaw } from '../../gateway/support.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { startOurGateway, startRedis } from '../gateway/servers.mjs'
import { launchBrowser } from '../status/browser.mjs'
import { gatewayFile, loginKeys } from './support.js'

const SLOW = 1_800_000

async function started(starting) {
  const server = await starting
  onTestFinished(() => server.stop())
  return server
}

it(
  'logs in and out in Chromium, and refuses the form of another origin',
  async () => {
    const provider = await started(startProvider())
    const service = await backend('shop', ({ method, headers }, response) =>
      response.setHeader('content-type', 'text/html').end(`<p>${method} for ${headers['x-evenkeel-user']}</p>`),
    )
    const { url } = await started(startOurGateway(gatewayFile(service, ['TokenRelay='], loginKeys(provider))))
    // Another port is the same site, so the browser does send the cookie.
    const other = await backend('other', (_, response) =>
      response
        .setHeader('content-type', 'text/html')
        .end(`<form method="post" action="${url}/pay"><button>Win</button></form>`),
    )
    const browser = await launchBrowser()
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    const byScript = (method) =>
      page.evaluate((method) => fetch('/orders', { method }).then(({ status }) => status), method)

    await page.goto(`${url}/orders?page=2`)
    await page.getByLabel('User').fill('ana')
    await page.getByRole('button', { name: 'Sign in' }).click()
    await page.getByText('GET for ana').waitFor()
    expect([page.url(), await byScript('POST')]).toEqual([`${url}/orders?page=2`, 200])
    expect(await page.evaluate(() => document.cookie)).not.toContain('SESSION')

    await page.goto(other.url)
    const [forged] = await Promise.all([page.waitForResponse(`${url}/pay`), page.getByRole('button').click()])
    expect(forged.status()).toBe(403)

    await page.goto(`${url}/logout`)
    await page.getByRole('button', { name: 'Log out' }).click()
    await page.getByText('You are logged out.').waitFor()
    expect((await page.request.get(`${url}/orders`)).status()).toBe(401)
    expect(
      service.requests.filter(({ url, headers }) => url === '/pay' || headers.cookie?.includes('SESSION')),
    ).toEqual([])
  },
  SLOW,
)

it(
  'shares a session between two replicas on Redis, and refreshes its token once for both',
  async () => {
    const [provider, redis] = [await started(startProvider({ lifetime: 4 })), await started(startRedis())]
    const file = gatewayFile(await echoService(), ['TokenRelay='], {
      ...loginKeys(provider),
      'data.redis': { host: '127.0.0.1', port: redis.port },
    })
    const replicas = [await started(startOurGateway(file)), await started(startOurGateway(file))]
    const browser = new Browser()
    const send = (index, path = '/', init = {}) => browser.send(replicas[index % 2].url + path, init)

    // The login begins at one and ends at the other, behind one name.
    const { next } = await browser.visit(replicas[0].url, 'ana', (url) => url.includes('/code/'))
    const { pathname, search, host } = new URL(next)
    const cookie = [...browser.cookies].map((pair) => pair.join('=')).join('; ')
    const finished = await sendRaw(replicas[1].port, pathname + search, { headers: { host, cookie } })
    browser.cookies.set('SESSION', /^SESSION=([^;]+)/.exec(finished.headers['set-cookie'].at(-1))[1])

    const tokens = new Set()
    const caller = async (index) => {
      while (tokens.size < 4) {
        const { status, text } = await send(index)
        expect(status).toBe(200)
        tokens.add(JSON.parse(text).headers.authorization)
      }
    }
    await Promise.all(Array.from({ length: 20 }, (_, index) => caller(index)))
    expect(provider.hits['/token']).toBe(4)

    const client = new Redis({ host: '127.0.0.1', port: redis.port })
    const keys = await client.keys('*').finally(() => client.disconnect())
    expect(keys).toEqual([expect.stringMatching(/^evenkeel:session:/)])
    expect(keys[0]).not.toContain(browser.cookies.get('SESSION'))

    redis.signal('SIGSTOP')
    expect((await send(0)).status).toBe(503)
    redis.signal('SIGCONT')
    await eventually(async () => expect((await send(0)).status).toBe(200))
    const copy = Object.assign(new Browser(), { cookies: new Map(browser.cookies) })
    await send(0, '/logout', { method: 'POST' })
    expect((await copy.send(replicas[1].url)).status).toBe(302)
    for (const token of tokens) expect(replicas.map((each) => each.output()).join()).not.toContain(token.slice(7))
  },
  SLOW,
)
