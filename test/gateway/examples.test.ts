import { createHmac, randomBytes } from 'node:crypto'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { seal, unseal } from '../../examples/gateway/body-encryption.mjs'
import { ROOT } from '../support/docs.js'
import { serveGateway } from './command.js'
import { echoService } from './support.js'

const cwd = join(ROOT, 'examples/gateway')
const SECRET = randomBytes(20).toString('hex')
const KEY = randomBytes(32)

async function example() {
  const [orders, canary, reviews] = [await echoService(), await echoService(), await echoService()]
  const env = {
    ORDERS: orders.url,
    ORDERS_CANARY: canary.url,
    REVIEWS: reviews.url,
    TOKEN_SECRET: SECRET,
    BODY_KEY: KEY.toString('hex'),
  }
  const plugins = readdirSync(cwd).flatMap((file) => (file.endsWith('.mjs') ? ['--plugin', file] : []))
  return {
    orders,
    canary,
    reviews,
    ...(await serveGateway(['-c', 'evenkeel.yml', '--port', '0', ...plugins], { cwd, env })),
  }
}

function as(sub, { secret = SECRET, exp = Date.now() / 1000 + 600, ...headers } = {}) {
  const signed = [{ alg: 'HS256' }, { sub, exp }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  return {
    headers: {
      authorization: `Bearer ${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`,
      ...headers,
    },
  }
}

it('checks a token', async () => {
  const { get, orders } = await example()
  for (const bad of [{}, as('user-1', { secret: 'other' }), as('user-1', { exp: 1 })])
    expect((await get('/orders', bad)).status).toBe(401)
  expect(orders.requests).toEqual([])
  const { headers } = (await get('/orders', as('user-1', { 'x-user': 'forged' }))).json
  expect([headers['x-user'], headers.authorization]).toEqual(['user-1', undefined])
})

it('allows only listed addresses', async () => {
  const { get } = await example()
  expect((await get('/internal', { localAddress: '127.0.1.5' })).status).toBe(200)
  expect(
    (await get('/internal', { localAddress: '127.0.2.5', headers: { 'x-forwarded-for': '127.0.1.5' } })).status,
  ).toBe(403)
})

it('decrypts and encrypts bodies', async () => {
  const { get, port } = await example()
  const response = await fetch(`http://127.0.0.1:${port}/payments`, { method: 'POST', body: seal(KEY, '{"sum":5}') })
  expect(JSON.parse(unseal(KEY, Buffer.from(await response.arrayBuffer()))).body).toBe('{"sum":5}')
  expect((await get('/payments', { body: '{"sum":5}' })).status).toBe(400)
})

it("joins several services' replies, also when one is down", async () => {
  const { get, reviews } = await example()
  const part = { url: '/users/a%20b' }
  expect((await get('/users/a%20b/overview')).json).toMatchObject({ orders: part, reviews: part })
  await reviews.stop()
  expect((await get('/users/a%20b/overview')).json).toMatchObject({ orders: part, reviews: null })
})

it('marks canary users at the edge, and nobody else', async () => {
  const { get, orders, canary } = await example()
  await get('/orders', as('tester-1'))
  await get('/orders', as('user-1', { gray: 'true' }))
  expect([canary, orders].map(({ requests }) => requests.map(({ headers }) => headers.gray))).toEqual([
    ['true'],
    [undefined],
  ])
})
