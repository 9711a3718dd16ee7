import { expect, it } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { tally } from '../../support/balancer.js'
import { seededRandom } from '../../support/random.js'
import { backend, backends } from '../../support/servers.js'
import { gatewayWith, route } from '../support.js'

const toGray = { to: { version: 'gray' } }
const byHeader = { canary: { rules: [{ when: { headers: { gray: 'true' } }, ...toGray }] } }

async function twoLanes(service, ...laterFilters) {
  const [prod, gray] = await backends('prod', 'gray')
  const metadata = [
    { hint: 'default', API_VERSION: '1' },
    { version: 'gray', hint: 'true', API_VERSION: '2' },
  ]
  const discovery = staticDiscovery({ shop: [prod.with(metadata[0]), gray.with(metadata[1])] })
  const routes = [route('lb://shop', [], 'LocalResponseCache', ...laterFilters)]
  const { get } = await gatewayWith({ routes }, { discovery, defaults: service, random: seededRandom() })
  return { prod, gray, text: async (headers = {}) => (await get('/', { headers })).text }
}

it.each([
  ['a rule', byHeader],
  ['a function', { canary: { rules: [{ when: (request) => request.header('gray') === 'true', ...toGray }] } }],
  ['a hint', { hint: { header: 'gray' } }],
  ['an API version', { apiVersion: { header: 'v', default: '1' } }],
  [
    'a later filter',
    { canary: { header: 'version', default: { version: null } } },
    { pre: ({ headers }) => void (headers.gray && (headers.version = 'gray')) },
  ],
])('keeps a response in the lane that %s picks', async (_, service, ...filters) => {
  const { prod, gray, text } = await twoLanes(service, ...filters)
  const marked = { gray: 'true', v: '2' }
  expect([await text(marked), await text(), await text(marked), await text()]).toEqual(['gray', 'prod', 'gray', 'prod'])
  expect([prod.requests.length, gray.requests.length]).toEqual([1, 1])
})

it('keeps a percentage, also when only one lane can be cached', async () => {
  const { prod, gray, text } = await twoLanes({ canary: { rules: [{ percent: 30, ...toGray }] } })
  gray.handler = (_, response) => response.setHeader('cache-control', 'no-store').end('gray')
  const answers = await tally(200, () => text())
  expect(answers.gray).toBeGreaterThan(45)
  expect(answers.gray).toBeLessThan(75)
  expect(prod.requests).toHaveLength(1)
})

it('does not keep what another lane answered in a dead one’s place', async () => {
  const { gray, text } = await twoLanes(byHeader)
  await gray.stop()
  expect(await text({ gray: 'true' })).toBe('prod')
  await gray.restart()
  expect(await text({ gray: 'true' })).toBe('gray')
})

async function counting(responseHeaders, ...laterFilters) {
  const service = await backend('counter', (_, response) =>
    response.writeHead(200, responseHeaders).end(String(service.requests.length)),
  )
  const { get } = await gatewayWith({ routes: [route(service, [], 'LocalResponseCache', ...laterFilters)] })
  return async (headers = {}) => (await get('/', { headers })).text
}

const logIn = {
  pre({ headers }) {
    if (headers.ticket === 'forged') return { status: 401, body: 'refused' }
    headers['x-who'] = headers.ticket
    delete headers.ticket
  },
}

it.each([
  ['x-api-key', [], '2'],
  ['x-user-id', [], '2'],
  ['x-tenant', [], '2'],
  ['ticket', [logIn], '2'],
  ['user-agent', [], '1'],
  ['x-request-id', [], '1'],
])('answers a caller with another %s, under %j, with response %s', async (name, filters, expected) => {
  const text = await counting({}, ...filters)
  expect([await text({ [name]: 'ann' }), await text({ [name]: 'bob' }), await text({ [name]: 'ann' })]).toEqual([
    '1',
    expected,
    '1',
  ])
})

it('serves nobody past a check that is listed after it', async () => {
  const text = await counting({}, logIn)
  expect([await text({ ticket: 'ann' }), await text({ ticket: 'forged' })]).toEqual(['1', 'refused'])
})

it.each([
  [{ 'cache-control': 'no-cache' }, {}],
  [{ 'cache-control': 'public, Max-Age=0' }, {}],
  [{ pragma: 'no-cache' }, {}],
  [{}, { 'cache-control': 'max-age=0' }],
  [{}, { pragma: 'no-cache' }],
  [{}, {}, 'SetResponseHeader=Cache-Control, private'],
])('asks again after a response with %j, for a request with %j', async (responseHeaders, headers, ...filters) => {
  const text = await counting(responseHeaders, ...filters)
  expect([await text(), await text(headers)]).toEqual(['1', '2'])
})

it.each([
  [{ vary: 'X-Forwarded-For' }, [], { localAddress: '127.0.2.1' }],
  [{}, ['AddResponseHeader=Vary, X-Who'], { headers: { 'x-who': 'bob' } }],
])('tells callers apart by Vary in %j or from %j', async (headers, filters, other) => {
  const service = await backend('a', (_, response) =>
    response.writeHead(200, headers).end(String(service.requests.length)),
  )
  const { get } = await gatewayWith({
    routes: [route(service, [], 'LocalResponseCache', ...filters)],
    trustedProxies: 'none',
  })
  expect([await get('/'), await get('/', other), await get('/')].map(({ text }) => text)).toEqual(['1', '2', '1'])
})
