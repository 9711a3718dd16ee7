// The example of the docs, as it stands there, beside a real Keycloak and in Chromium.
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { decodeProtectedHeader } from 'jose'
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest'
import { codeBlocks } from '../../support/docs.js'
import { eventually } from '../../support/wait.js'
import { startOurGateway } from '../gateway/servers.mjs'
import { launchBrowser } from '../status/browser.mjs'
import { freePort, scratchFolder } from '../support/server.mjs'
import { startKeycloak } from './keycloak.mjs'

const SECRET = 'a-secret'
const USERS = { ana: ['ADMIN'], ben: [], cy: ['ADMIN'], dee: [], eli: [], fay: [] }
let keycloak, gateway, browser, service, url

async function startGateway(more = '') {
  const example = codeBlocks('docs/gateway/logins.md').find(({ title }) => title === 'application.yml').code
  const file = join(scratchFolder('keycloak-gateway'), 'application.yml')
  const local = example
    .replaceAll('https://login.example/realms/shop', keycloak.issuer)
    .replace('8081', service.address().port)
  writeFileSync(file, local + more)
  return startOurGateway(file, { env: { SSO_SECRET: SECRET } })
}

beforeAll(async () => {
  service = createServer((request, response) =>
    response
      .setHeader('content-type', 'text/html')
      .end(
        `<p>${request.url} for ${request.headers['x-evenkeel-user']}</p><pre>${request.headers.authorization}</pre>`,
      ),
  ).listen(await freePort(), '127.0.0.1')
  const audience = {
    name: 'audience',
    protocol: 'openid-connect',
    protocolMapper: 'oidc-audience-mapper',
    config: { 'included.client.audience': 'gateway', 'access.token.claim': 'true' },
  }
  keycloak = await startKeycloak({
    realm: 'shop',
    enabled: true,
    accessTokenLifespan: 4,
    revokeRefreshToken: true,
    roles: { realm: [{ name: 'ADMIN' }] },
    clients: [
      {
        id: 'gateway',
        clientId: 'gateway',
        secret: SECRET,
        directAccessGrantsEnabled: true,
        redirectUris: ['*'],
        protocolMappers: [audience],
      },
    ],
    users: Object.entries(USERS).map(([name, realmRoles]) => ({
      ...{ id: name, username: name, firstName: name, lastName: name, email: `${name}@shop.test`, enabled: true },
      realmRoles,
      credentials: [{ type: 'password', value: name }],
    })),
  })
  gateway = await startGateway()
  url = gateway.url
  browser = await launchBrowser()
})

afterAll(async () => {
  await browser?.close()
  await Promise.all([gateway?.stop(), keycloak?.stop()])
  service.close()
})

async function signIn(page, name) {
  await page.locator('#username').fill(name)
  await page.locator('#password').fill(name)
  await page.locator('#kc-login').click()
  await page.getByText(`for ${name}`).waitFor()
}

async function loggedIn(name, at = url) {
  const context = await browser.newContext()
  onTestFinished(() => context.close())
  const page = await context.newPage()
  await page.goto(`${at}/orders`)
  await signIn(page, name)
  const ask = (path) =>
    page.evaluate((path) => fetch(path).then(async (answer) => [answer.status, await answer.text()]), path)
  return {
    page,
    status: async (path = '/orders') => (await ask(path))[0],
    token: async () => /Bearer ([^<]+)/.exec((await ask('/orders'))[1])[1],
  }
}

it('gives a user the same roles by token and by login, and takes no other token of theirs', async () => {
  const byToken = async (token) =>
    (await fetch(`${url}/admin/users`, { headers: { authorization: `Bearer ${token}` } })).status
  for (const [name, expected] of Object.entries({ ana: 200, ben: 403 })) {
    const tokens = await keycloak.grant({
      grant_type: 'password',
      client_id: 'gateway',
      client_secret: SECRET,
      username: name,
      password: name,
      scope: 'openid',
    })
    expect([await byToken(tokens.access_token), await (await loggedIn(name)).status('/admin/users')]).toEqual([
      expected,
      expected,
    ])
    expect([await byToken(tokens.id_token), await byToken(tokens.refresh_token)]).toEqual([401, 401])
  }
})

it('takes away a role, and then the session of a disabled user', async () => {
  const { status } = await loggedIn('cy')
  expect(await status('/admin/users')).toBe(200)
  await keycloak.admin('DELETE', '/users/cy/role-mappings/realm', [await keycloak.admin('GET', '/roles/ADMIN')])
  await eventually(async () => expect(await status('/admin/users')).toBe(403))
  await keycloak.admin('PUT', '/users/cy', { enabled: false })
  await eventually(async () => expect(await status()).toBe(401))
})

it('keeps a session through a new signing key', async () => {
  const { token, status } = await loggedIn('dee')
  const first = decodeProtectedHeader(await token()).kid
  const key = {
    name: 'next',
    providerId: 'rsa-generated',
    providerType: 'org.keycloak.keys.KeyProvider',
    config: { priority: ['500'] },
  }
  await keycloak.admin('POST', '/components', key)
  await eventually(async () => expect(decodeProtectedHeader(await token()).kid).not.toBe(first))
  expect([await status(), await (await loggedIn('ben')).status()]).toEqual([200, 200])
})

it('logs out at Keycloak too, so that the next page asks for the password', async () => {
  const { page } = await loggedIn('eli')
  await page.goto(`${url}/logout`)
  await page.getByRole('button', { name: 'Log out' }).click()
  await page.getByText('You are logged out.').waitFor()
  await page.goto(`${url}/orders`)
  expect(await page.locator('#password').count()).toBe(1)
})

it('returns restored tabs to their own pages, survives the Back button, and works with a strict cookie', async () => {
  const strict = await startGateway('server.reactive.session.cookie.same-site: strict\n')
  onTestFinished(() => strict.stop())
  const { page } = await loggedIn('ben', strict.url)
  await page.context().clearCookies({ name: 'SESSION' })
  const tabs = await Promise.all([1, 2, 3, 4].map(() => page.context().newPage()))
  await Promise.all(tabs.map((tab, index) => tab.goto(`${strict.url}/orders/${index}`, { waitUntil: 'commit' })))
  for (const [index, tab] of tabs.entries()) await tab.getByText(`/orders/${index} for ben`).waitFor()
  await page.goBack()
  await page.getByText('for ben').waitFor()
  expect(strict.output()).not.toContain('failed')
})

it('ends a session at once when Keycloak reports a logout', async () => {
  await keycloak.admin('PUT', '', { accessTokenLifespan: 600 })
  await keycloak.admin('PUT', '/clients/gateway', {
    attributes: { 'backchannel.logout.url': `${url}/logout/connect/back-channel/sso` },
  })
  const [fay, ben] = [await loggedIn('fay'), await loggedIn('ben')]
  await keycloak.admin('POST', '/users/fay/logout')
  expect([await fay.status(), await ben.status()]).toEqual([401, 200])
})
