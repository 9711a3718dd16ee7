// The global fetch or dispatcher is not the runtime's own: a test has mocked it, or a framework has wrapped it.
import { Readable } from 'node:stream'
import nodeFetch from 'node-fetch'
import { getGlobalDispatcher, MockAgent, setGlobalDispatcher } from 'undici'
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { createClient, get, post } from '../../src/client/index.js'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { backend, backends, readBody } from '../support/servers.js'

const ownFetch = fetch
afterEach(() => vi.unstubAllGlobals())

const clientOf = (lb, options = {}) =>
  createClient(lb, { service: 'orders', endpoints: { list: get('/items'), add: post('/items') }, ...options })

const WAYS = {
  'lb.fetch': (lb) => fetchText(lb, 'http://orders/items'),
  'lb.fetch with a Request': (lb) => fetchText(lb, new Request('lb://orders/items')),
  'the typed client': async (lb) => String(await clientOf(lb).list()),
}

function mockAgent() {
  const before = getGlobalDispatcher()
  const mock = new MockAgent()
  setGlobalDispatcher(mock)
  onTestFinished(() => setGlobalDispatcher(before))
  return mock
}

const cases = Object.keys(WAYS).flatMap((way) => ['before', 'after'].map((when) => [way, when]))

describe.each(cases)('%s, with the change made %s the balancer', (way, when) => {
  const call = WAYS[way]
  const setUp = async (change) => {
    const a = await backend('a', (_, response) => response.setHeader('content-type', 'text/plain').end('a'))
    if (when === 'before') change()
    const lb = balancerFor([a])
    if (when === 'after') {
      await tally(3, () => call(lb))
      a.requests.length = 0
      change()
    }
    return { a, lb }
  }

  it("is answered by a stub, under the service's name, until that is taken away", async () => {
    const stub = async (input) => new Response(input.url ?? String(input))
    const { a, lb } = await setUp(() => vi.stubGlobal('fetch', stub))
    expect(await call(lb)).toBe('http://orders/items')
    expect(a.requests).toEqual([])
    vi.unstubAllGlobals()
    expect(await call(lb)).toBe('a')
  })

  it('fails with a stub that does', async () => {
    const { a, lb } = await setUp(() => vi.stubGlobal('fetch', vi.fn().mockRejectedValue(new Error('off'))))
    await expect(call(lb)).rejects.toThrow('off')
    expect(a.requests).toEqual([])
  })

  it('is refused by a MockAgent that allows no connection, also beneath install()', async () => {
    const { a, lb } = await setUp(() => mockAgent().disableNetConnect())
    const code = () => call(lb).catch((error) => (error.cause ?? error).code)
    expect(await code()).toBe('UND_MOCK_ERR_MOCK_NOT_MATCHED')
    const uninstall = lb.install()
    expect(await code().finally(uninstall)).toBe('UND_MOCK_ERR_MOCK_NOT_MATCHED')
    expect(a.requests).toEqual([])
  })

  it('gets the replies that a MockAgent has for the service', async () => {
    const headers = { 'content-type': 'text/plain' }
    const { a, lb } = await setUp(() =>
      mockAgent().get('http://orders').intercept({ path: '/items' }).reply(200, 'mock', { headers }).persist(),
    )
    expect(await tally(3, () => call(lb))).toEqual({ mock: 3 })
    expect(a.requests).toEqual([])
  })

  it('reaches the instance through a MockAgent that lets it', async () => {
    expect(await call((await setUp(mockAgent)).lb)).toBe('a')
  })

  it.each([
    ['passes it on', (input, init) => ownFetch(input, init)],
    [
      'drops the dispatcher',
      async (input, init) => {
        await new Promise(setImmediate)
        const { url, method, headers } = new Request(input, init)
        return ownFetch(url, { method, headers })
      },
    ],
    ['is node-fetch', (input, init) => nodeFetch(input.url ?? input, init)],
  ])('is balanced behind a wrapper that %s', async (_name, wrapper) => {
    const dispatcher = getGlobalDispatcher()
    const spy = vi.fn(wrapper)
    const { lb } = await setUp(() => vi.stubGlobal('fetch', spy))
    expect(await tally(12, () => call(lb), 5)).toEqual({ a: 12 })
    expect(spy).toHaveBeenCalledTimes(12)
    expect(getGlobalDispatcher()).toBe(dispatcher)
  })
})

describe.each(Object.keys(WAYS))('%s', (way) => {
  it.each([
    ['is lb.fetch', (lb) => lb.fetch],
    ["is another balancer's", () => balancerFor([]).fetch],
    ['wraps lb.fetch', (lb) => async (input, init) => lb.fetch(await input, { ...init })],
    ['wraps it and drops its options', (lb) => (input) => lb.fetch(input.url ?? input)],
  ])('makes one request when the global fetch %s', async (_name, replacement) => {
    const a = await backend('a', (_, response) => response.setHeader('content-type', 'text/plain').end('a'))
    const lb = balancerFor([a])
    vi.stubGlobal('fetch', replacement(lb))
    expect(await tally(4, () => WAYS[way](lb), 2)).toEqual({ a: 4 })
    expect(await fetchText(lb, a.url)).toBe('a')
    expect(a.requests).toHaveLength(5)
    expect(lb.snapshot().services[0].instances[0].attempts).toBe(4)
  })
})

it('keeps the options of a call whose dispatcher was dropped, and leaves other hosts alone meanwhile', async () => {
  const [a, outside] = await backends('a', 'outside')
  a.handler = (_, response) => response.writeHead(503).end()
  const lb = balancerFor([a])
  vi.stubGlobal('fetch', async (input) => {
    expect(await (await ownFetch(outside.url)).text()).toBe('outside')
    return ownFetch(input)
  })
  await lb.fetch('http://orders/', { evenkeel: { retry: { maxAttempts: 2 } } })
  expect(a.requests).toHaveLength(2)
})

describe('the typed client behind a wrapper', () => {
  const wrap = () => vi.stubGlobal('fetch', (input, init) => ownFetch(input, init))

  it('sends what it sends without one', async () => {
    const a = await backend('a', async (request, response) => response.end(await readBody(request)))
    const { add } = clientOf(balancerFor([a]))
    const send = async () => [await add({ body: { id: 1 } }), await add({ body: Readable.from([Buffer.from('x')]) })]
    const direct = await send()
    wrap()
    expect(await send()).toEqual(direct)
    expect(a.requests.slice(2)).toEqual(a.requests.slice(0, 2))
  })

  it('sends what the wrapper adds', async () => {
    const a = await backend('a')
    vi.stubGlobal('fetch', (url, init) =>
      ownFetch(`${url}?key=1`, { ...init, headers: { ...init.headers, token: 't' } }),
    )
    await clientOf(balancerFor([a])).list()
    expect(a.requests[0]).toMatchObject({ url: '/items?key=1', headers: { token: 't' } })
  })

  it('gives each caller their own answer when it drops the dispatcher, reorders calls and repeats them', async () => {
    const a = await backend('a', ({ headers }, response) => response.end(headers.user))
    let queue = Promise.resolve()
    vi.stubGlobal('fetch', async (url, { headers }) => {
      if (headers.user === 'ana') await new Promise(setImmediate)
      await (await ownFetch(url, { headers })).text()
      return (queue = queue.then(() => ownFetch(url, { headers })))
    })
    const { list } = clientOf(balancerFor([a]))
    const users = ['ana', 'ben', 'cy']
    expect(await Promise.all(users.map(async (user) => String(await list({ headers: { user } }))))).toEqual(users)
  })

  it('fails as it does without one', async () => {
    wrap()
    const large = await backend('a', (_, response) => response.end(Buffer.alloc(5000)))
    const codeOf = (call) => call.catch(({ code, name }) => (typeof code === 'string' ? code : name))
    expect(await codeOf(clientOf(balancerFor([])).list())).toBe('NO_INSTANCE')
    expect(await codeOf(clientOf(balancerFor([large]), { maxResponseBytes: 100 }).list())).toBe('INVALID_RESPONSE')
    const mute = clientOf(balancerFor([await backend('a', () => {})]))
    expect(await codeOf(mute.list({ signal: AbortSignal.timeout(20) }))).toBe('TimeoutError')
  })

  it('names a stub that gives no Response', async () => {
    vi.stubGlobal('fetch', vi.fn())
    await expect(clientOf(balancerFor([])).list()).rejects.toThrow('gave no Response')
  })
})
