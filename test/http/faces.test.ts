import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import * as undici from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, tally } from '../support/balancer.js'
import { backend, backends } from '../support/servers.js'

const FACES = {
  'lb.fetch': (lb, url) => lb.fetch(url).then((response) => response.text()),
  'lb.fetch, unbound, with lb://': ({ fetch }, url) =>
    fetch(url.replace('http://orders', 'lb://ORDERS')).then((response) => response.text()),
  'lb.fetch with a Request': (lb, url) => lb.fetch(new Request(url)).then((response) => response.text()),
  'fetch with the dispatcher': ({ dispatcher }, url) => fetch(url, { dispatcher }).then((response) => response.text()),
  'undici.fetch': ({ dispatcher }, url) => undici.fetch(url, { dispatcher }).then((response) => response.text()),
  'undici.request': ({ dispatcher }, url) => undici.request(url, { dispatcher }).then(({ body }) => body.text()),
  'the dispatcher under an interceptor': (lb, url) =>
    undici
      .request(url, { dispatcher: lb.dispatcher.compose(undici.interceptors.responseError()) })
      .then(({ body }) => body.text()),
  'the interceptor': (lb, url) =>
    fetch(url, { dispatcher: new undici.Agent().compose(lb.interceptor) }).then((response) => response.text()),
  async 'install()'(lb, url) {
    const uninstall = lb.install()
    return fetch(url)
      .then((response) => response.text())
      .finally(uninstall)
  },
}

describe.each(Object.entries(FACES))('%s', (_name, get) => {
  it('spreads calls over the instances', async () => {
    const lb = balancerFor(await backends('a', 'b'))
    expect(await tally(10, () => get(lb, 'http://orders/items'))).toEqual({ a: 5, b: 5 })
  })

  it('moves on from an instance that is down', async () => {
    const [a, b] = await backends('a', 'b')
    await b.stop()
    const lb = balancerFor([a, b])
    expect(await tally(10, () => get(lb, 'http://orders/items'))).toEqual({ a: 10 })
  })

  it('sends the path and query byte for byte', async () => {
    const a = await backend('a')
    const target = '/a%2Fb/%e4%b8%ad//x;v=1/[y]?q=%20+%2B&ids[]=1&&empty=&bare&%zz'
    await get(balancerFor([a]), `http://orders${target}`)
    expect(a.requests[0].url).toBe(target)
    expect(a.requests[0].headers.host).toBe(`127.0.0.1:${a.port}`)
  })

  it('leaves an ordinary host alone', async () => {
    const [a, outside] = await backends('a', 'outside')
    const lb = balancerFor([a], { transformers: ({ headers }) => void Object.assign(headers, { 'x-extra': '1' }) })
    expect(await get(lb, `${outside.url}/x`)).toBe('outside')
    expect(outside.requests[0].headers).not.toHaveProperty('x-extra')
    expect(lb.snapshot().services).toEqual([])
  })

  it('fails with NO_INSTANCE for an unknown service', async () => {
    const error = await get(balancerFor([]), 'http://orders/').catch((error) => error)
    expect(error.cause ?? error).toMatchObject({ code: 'NO_INSTANCE', serviceId: 'orders' })
  })
})

describe('which host is a service', () => {
  const lb = createLoadBalancer({
    discovery: staticDiscovery({ 'Static.Name': [] }),
    services: { 'declared.name': {} },
    passthrough: ['Intranet'],
  })

  it.each([
    ['http://orders/', 'orders'],
    ['https://ORDERS/', 'orders'],
    ['http://order_service/', 'order_service'],
    ['http://static.name/', 'static.name'],
    ['http://DECLARED.name:8080/', 'declared.name'],
    ['lb://any.name/', 'any.name'],
    ['lb://intranet/', 'intranet'],
    ['http://intranet/', undefined],
    ['http://orders:8080/', undefined],
    ['http://other.test/', undefined],
    ['http://localhost/', undefined],
    ['http://127.0.0.1/', undefined],
    ['http://2130706433/', undefined],
    ['http://[::1]/', undefined],
  ])('%s', async (url, serviceId) => {
    expect((await lb.explain(url)).serviceId).toBe(serviceId)
  })
})

it('sends through the user’s mock agent', async () => {
  const mock = new undici.MockAgent()
  mock.disableNetConnect()
  mock.get('http://127.0.1.1:8080').intercept({ path: '/items' }).reply(200, 'mocked')
  const lb = balancerFor(['http://127.0.1.1:8080'])
  const { body } = await undici.request('http://orders/items', { dispatcher: mock.compose(lb.interceptor) })
  expect(await body.text()).toBe('mocked')
})

it('balances once when an instance’s host is the name of a service', async () => {
  const a = await backend('a')
  const lb = balancer({ discovery: staticDiscovery({ '127.0.0.1': [a.url] }) })
  const dispatcher = new undici.Agent().compose(lb.interceptor)
  expect(await fetchText(lb, 'http://127.0.0.1:8/', { dispatcher })).toBe('a')
})

describe('install()', () => {
  it('gives the previous dispatcher back, on uninstall and on close', async () => {
    const before = undici.getGlobalDispatcher()
    const lb = balancerFor([])
    const uninstall = lb.install()
    expect(undici.getGlobalDispatcher()).toBe(lb.dispatcher)
    uninstall()
    expect(undici.getGlobalDispatcher()).toBe(before)
    lb.install()
    await lb.close()
    expect(undici.getGlobalDispatcher()).toBe(before)
  })

  it.each([
    [0, 1],
    [1, 0],
  ])('can be undone in any order: %i, then %i', async (first, second) => {
    const before = undici.getGlobalDispatcher()
    const mock = new undici.MockAgent()
    mock.get('http://127.0.2.1').intercept({ path: '/' }).reply(200, 'mocked')
    mock.disableNetConnect()
    undici.setGlobalDispatcher(mock)
    onTestFinished(() => undici.setGlobalDispatcher(before))
    const uninstalls = [balancerFor([]).install(), balancerFor([]).install()]
    uninstalls[first]()
    expect(await (await undici.request('http://127.0.2.1/')).body.text()).toBe('mocked')
    uninstalls[second]()
    expect(undici.getGlobalDispatcher()).toBe(mock)
  })

  it('is not needed to make the dispatcher global', async () => {
    const [a, outside] = await backends('a', 'outside')
    const before = undici.getGlobalDispatcher()
    onTestFinished(() => undici.setGlobalDispatcher(before))
    undici.setGlobalDispatcher(balancerFor([a]).dispatcher.compose(undici.interceptors.responseError()))
    const get = async (url) => (await undici.request(url)).body.text()
    expect([await get('http://orders/'), await get(outside.url)]).toEqual(['a', 'outside'])
  })
})

it('lets rules read undici’s `query` option, and headers given as an iterator', async () => {
  const [a, b] = await backends('a', 'b')
  const rules = [{ when: { query: { beta: 1 }, headers: { gray: true } }, to: { version: 'v2' } }]
  const { dispatcher } = balancerFor([a, b.with({ version: 'v2' })], { canary: { rules } })
  const headers = new Map([['Gray', 'true']]).entries()
  const { body } = await undici.request('http://orders/x', { dispatcher, query: { beta: 1 }, headers })
  expect(await body.text()).toBe('b')
  expect(b.requests[0]).toMatchObject({ url: '/x?beta=1', headers: { gray: 'true' } })
})

it('does not repeat a POST that the user’s agent failed without announcing it', async () => {
  const mock = new undici.MockAgent()
  mock.disableNetConnect()
  const reset = Object.assign(new Error('reset'), { code: 'ECONNRESET' })
  mock.get('http://127.0.1.1:8080').intercept({ path: '/', method: 'POST' }).replyWithError(reset).persist()
  const lb = balancerFor(['http://127.0.1.1:8080'])
  await expect(
    undici.request('http://orders/', { method: 'POST', dispatcher: mock.compose(lb.interceptor) }),
  ).rejects.toBe(reset)
  expect(lb.snapshot().services[0].instances[0].attempts).toBe(1)
})

it('passes an ordinary host on to the runtime’s own global dispatcher', async () => {
  const program = `await fetch(process.argv[1])
    const [{ createLoadBalancer, staticDiscovery }, { request }] = [await import('evenkeel'), await import('undici')]
    const { dispatcher } = createLoadBalancer({ discovery: staticDiscovery() })
    console.log(await (await request(process.argv[1], { dispatcher })).body.text())`
  const args = ['--input-type=module', '--eval', program, (await backend('outside')).url]
  expect((await promisify(execFile)(process.execPath, args)).stdout).toBe('outside\n')
})
