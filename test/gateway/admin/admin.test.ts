import { expect, it } from 'vitest'
import { echoService, gatewayWith, route, send } from '../support.js'

const TOKEN = 'a-token-of-some-length'

async function withAdmin(options = {}, admin = { token: TOKEN }) {
  const running = await gatewayWith({ ...options, admin: { port: 0, ...admin } })
  const ask = (path, more) => send(new URL(running.adminUrl).port, path, more)
  const call = (method, path, body = undefined, token = TOKEN) =>
    ask(`/actuator/gateway${path}`, {
      method,
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${token}` },
    })
  return { ...running, ask, call }
}

it('is off by default, and never on the public port', async () => {
  expect((await gatewayWith({})).adminUrl).toBeUndefined()
  const { get, adminUrl } = await withAdmin()
  expect(adminUrl).toMatch('http://127.0.0.1:')
  expect((await get('/actuator/gateway/routes')).status).toBe(404)
})

it('needs a token to write, a local name to read, and a token to leave loopback', async () => {
  const { call, ask } = await withAdmin()
  expect((await call('POST', '/refresh', undefined, 'wrong')).status).toBe(401)
  expect((await ask('/actuator/gateway/routes', { headers: { host: 'rebound.test' } })).status).toBe(403)
  expect((await (await withAdmin({}, {})).call('POST', '/refresh')).status).toBe(403)
  await expect(withAdmin({}, { address: 'admin.invalid' })).rejects.toThrow('admin.token is required')
})

it('adds and deletes routes, which take effect together on refresh', async () => {
  const { url } = await echoService()
  const { call, get } = await withAdmin({ routes: [{ id: 'fixed', ...route(url, 'Path=/fixed') }] })
  const spring = { uri: url, predicates: [{ name: 'Path', args: { _genkey_7: '/a/**' } }], filters: ['StripPrefix=1'] }
  expect(await call('POST', '/routes/a%20b', spring)).toMatchObject({
    status: 201,
    headers: { location: '/routes/a%20b' },
  })
  expect((await call('POST', '/routes', [{ id: 'c', ...route(url, 'Path=/c') }])).status).toBe(200)
  expect((await get('/a/x')).status).toBe(404)
  await call('POST', '/refresh')
  expect([(await get('/a/x')).json.url, (await get('/c')).status]).toEqual(['/x', 200])
  expect((await call('GET', '/routes/a%20b')).json).toEqual({
    route_id: 'a b',
    uri: url,
    order: 0,
    predicate: 'Path=/a/**',
    filters: ['StripPrefix=1'],
  })
  expect((await call('GET', '/routedefinitions')).json[1].filters).toEqual([
    { name: 'StripPrefix', args: { _genkey_0: '1' } },
  ])
  expect((await call('GET', '/routes/a%20b/combinedfilters')).json).toEqual({ '1. StripPrefix=1': 1 })

  expect([(await call('DELETE', '/routes/c')).status, (await call('DELETE', '/routes/fixed')).status]).toEqual([
    200, 404,
  ])
  await call('POST', '/refresh')
  expect((await call('GET', '/routes')).json.map((each) => each.route_id)).toEqual(['fixed', 'a b'])
})

it('stores nothing of a set with a bad route', async () => {
  const { call, ask } = await withAdmin()
  const refused = await call('POST', '/routes', [
    { id: 'good', uri: 'no://op' },
    { id: 'bad', ...route('no://op', [], 'SetStatus=MAYBE') },
  ])
  expect(refused).toMatchObject({ status: 400, json: { message: expect.stringContaining('(route "bad")') } })
  const notJson = await ask('/actuator/gateway/routes', { body: '{', headers: { authorization: `Bearer ${TOKEN}` } })
  const others = [
    await call('POST', '/routes', [null]),
    await call('POST', '/routes/x', []),
    await call('PUT', '/routes'),
    await call('GET', '/nope'),
  ]
  expect([notJson, ...others].map(({ status }) => status)).toEqual([400, 400, 400, 405, 404])
  await call('POST', '/refresh')
  expect((await call('GET', '/routes')).json).toEqual([])
})

it('lists what it offers, and shows no secret', async () => {
  const filters = [
    'AddRequestHeader=Authorization, Bearer hush',
    'AddRequestHeadersIfNotPresent=X-Api-Key:hush',
    'Sign=hush',
    { pre() {} },
  ]
  const routes = [
    {
      ...route('no://op', [{ or: ['Header=X-Token, hush', 'Path=/auth/**'] }], ...filters),
      metadata: { password: 'hush' },
    },
  ]
  const { call } = await withAdmin({
    routes,
    filters: { Sign: { args: ['secret'], create: () => ({ pre() {} }) } },
    globalFilters: [{ order: -5, pre() {} }],
  })
  const texts = await Promise.all(
    ['/routes', '/routedefinitions', '/routes/route-0/combinedfilters'].map(
      async (path) => (await call('GET', path)).text,
    ),
  )
  expect(texts[0]).toContain('or(Header=X-Token, [redacted]; Path=/auth/**)')
  expect(texts.filter((text) => text.includes('hush') || !text.includes('Authorization'))).toEqual([])
  expect((await call('GET', '/routefilters')).json).toMatchObject({ Sign: null, Retry: null })
  expect((await call('GET', '/routepredicates')).json).toHaveProperty('Path')
  expect((await call('GET', '/globalfilters')).json).toEqual({ '1. [code]': -5 })
  expect((await call('GET', '/')).json).toContainEqual({ href: '/actuator/gateway/refresh', methods: ['POST'] })
})

it.each([
  { filters: ['AddRequestHeader=X-Gateway, my-secret-hush'] },
  { filters: [{ name: 'SetRequestHeader', args: { value: 'token-hush', name: 'Authorization' } }] },
  { filters: ['AddRequestHeader=X-Upstream, Bearer hush'] },
  { filters: ['SetRequestUri=http://127.0.0.1/?page=1&access_token=hush'] },
  { metadata: { password: 987654 } },
  { metadata: { credentials: { value: 'hush' } } },
  { metadata: { database: 'mysql://user:hush@127.0.0.1/orders' } },
  { uri: 'no://op?key=hush' },
])('shows no secret of %j', async (keys) => {
  const { call, ask, get } = await withAdmin({ routes: [{ id: 'one', uri: 'no://op', ...keys }] })
  if (keys.uri) await get('/')
  const { text: metrics } = await ask('/actuator/prometheus')
  expect(metrics).not.toContain('hush')
  for (const path of ['/routes', '/routedefinitions']) {
    const { text } = await call('GET', path)
    expect(text).toContain('"one"')
    expect(text).not.toMatch(/hush|987654/)
  }
})

it('shows what only sounds like a secret', async () => {
  const limit = { 'redis-rate-limiter.replenishRate': 9, 'redis-rate-limiter.requestedTokens': 2 }
  const filters = [{ name: 'RequestRateLimiter', args: limit }]
  const metadata = { cors: { allowCredentials: true } }
  const { call } = await withAdmin({ routes: [{ uri: 'no://op', filters, metadata }] })
  expect((await call('GET', '/routedefinitions')).json).toMatchObject([{ filters, metadata }])
})

it("serves health, the status page and Spring's timer", async () => {
  const { url } = await echoService()
  const { get, ask } = await withAdmin({ routes: [{ id: 'orders', ...route(url) }] })
  await get('/')
  expect((await ask('/actuator/health')).json).toEqual({ status: 'UP' })
  expect((await ask('/status')).text).toContain('evenkeel gateway')
  expect((await ask('/actuator/prometheus')).text).toContain(
    `spring_cloud_gateway_requests_seconds_count{routeId="orders",routeUri="${url}",outcome="SUCCESS",status="OK",httpStatusCode="200",httpMethod="GET"} 1`,
  )
})
