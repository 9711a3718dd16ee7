import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import axios from 'axios'
import { afterEach, beforeEach, expect, it, onTestFinished, vi } from 'vitest'
import { createClient, get, post } from '../../src/client/index.js'
import { staticDiscovery } from '../../src/index.js'
import { createTestBalancer } from '../../src/testing/index.js'
import { gate } from '../support/wait.js'

const sockets = []
const noteSocket = (socket) => sockets.push(socket)
beforeEach(() => subscribe('net.client.socket', noteSocket))
afterEach(() => {
  unsubscribe('net.client.socket', noteSocket)
  vi.unstubAllGlobals()
  expect(sockets).toEqual([])
})

function testBalancer(...args) {
  const lb = createTestBalancer(...args)
  onTestFinished(() => lb.close({ grace: 0 }))
  return lb
}

const echo = async (request) => ({ url: request.url, method: request.method, body: await request.text() })

it.each(['in place', 'stubbed'])('answers every way of calling, with fetch %s', async (state) => {
  if (state === 'stubbed') vi.stubGlobal('fetch', () => Promise.reject(new Error('The network is off.')))
  const lb = testBalancer({ Orders: echo }, { defaults: { healthCheck: true } })
  const client = createClient(lb, { service: 'orders', endpoints: { add: post('/items') } })
  const expected = { url: 'http://orders/items', method: 'POST', body: '{"id":1}' }
  expect(await (await lb.fetch(expected.url, { method: 'POST', body: expected.body })).json()).toEqual(expected)
  expect(await (await lb.fetch(new Request(expected.url, expected))).json()).toEqual(expected)
  expect(await client.add({ body: { id: 1 } })).toEqual(expected)
  expect((await axios.post(expected.url, { id: 1 }, { httpAgent: lb.httpAgent, proxy: false })).data).toEqual(expected)
})

it('retries, and falls back, as the options say', async () => {
  const statuses = [503, 201]
  const lb = testBalancer(
    {
      orders: () => new Response('late', { status: statuses.shift() }),
      search: () => Promise.reject(new Error('down')),
    },
    { services: { search: { fallback: ({ message }) => [message] } } },
  )
  expect((await lb.fetch('http://orders/')).status).toBe(201)
  expect(await (await lb.fetch('http://search/')).json()).toEqual(['down'])
})

it('answers nothing with a 204, and fails a service without a handler', async () => {
  const discovery = staticDiscovery({ orders: ['a'], search: ['b'] })
  const lb = testBalancer({ orders() {} }, { discovery })
  expect((await lb.fetch('http://orders/')).status).toBe(204)
  const find = createClient(lb, { service: 'search', endpoints: { find: get('/') } }).find
  await expect(find()).rejects.toThrow('"search" has no handler')
  await expect(lb.fetch('http://billing/')).rejects.toMatchObject({ cause: { code: 'NO_INSTANCE' } })
})

it('shows the handler the instance and the marks', async () => {
  const discovery = staticDiscovery({ orders: ['prod', { host: 'gray', metadata: { version: 'gray' } }] })
  const handler = (request, { host }) => [host, request.headers.get('version')]
  const lb = testBalancer({ orders: handler }, { discovery, defaults: { canary: { header: 'version' } } })
  const response = await lb.withContext({ headers: { version: 'gray' } }, () => lb.fetch('http://orders/'))
  expect(await response.json()).toEqual(['gray', 'gray'])
})

it('tells a handler that its call has timed out', async () => {
  const aborted = gate()
  const hang = ({ signal }) => new Promise(() => signal.addEventListener('abort', aborted.open))
  const lb = testBalancer({ orders: hang }, { defaults: { timeout: { total: 20 } } })
  await expect(lb.fetch('http://orders/')).rejects.toMatchObject({ cause: { code: 'TIMEOUT' } })
  await aborted
})

it('refuses a handler that is no function', () => {
  expect(() => createTestBalancer({ orders: {} })).toThrow(/orders must be a function/)
})
