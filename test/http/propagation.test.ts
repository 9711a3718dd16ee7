import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { Agent, request as nodeRequest } from 'node:http'
import express from 'express'
import * as undici from 'undici'
import { describe, expect, it } from 'vitest'
import { pollingDiscovery, staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, named, tally } from '../support/balancer.js'
import { backend, backends, readBody } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const canary = {
  rules: [
    { when: { headers: { gray: 'true' } }, to: { version: 'gray' } },
    { when: { cookies: { beta: '1' } }, to: { version: 'gray' } },
  ],
}

async function setUp(options = {}) {
  const [prod, gray] = await backends('prod', 'gray')
  return { prod, gray, lb: balancerFor([prod, gray.with({ version: 'gray' })], { canary }, options) }
}

describe('withContext', () => {
  const headers = { Gray: 'true', 'x-trace': 't', authorization: 'secret', cookie: 'session=secret; beta=1' }

  it('carries only marks and listed headers, and only to services', async () => {
    const { lb, gray } = await setUp({ propagate: ['X-Trace'] })
    const outside = await backend('outside')
    await lb.withContext({ headers }, () =>
      Promise.all([fetchText(lb, 'http://orders/', { headers: { cookie: 'own=1' } }), fetchText(lb, outside.url)]),
    )
    expect(gray.requests[0].headers).toMatchObject({ gray: 'true', 'x-trace': 't', cookie: 'own=1; beta=1' })
    expect(JSON.stringify(gray.requests)).not.toContain('secret')
    expect(Object.keys(outside.requests[0].headers).filter((name) => /gray|trace|cookie/.test(name))).toEqual([])
  })

  it('steers choose and execute, yields to the call’s own header, and nests', async () => {
    const { lb } = await setUp()
    const idOf = ({ instanceId }) => instanceId
    const answers = await lb.withContext({ headers: { gray: 'true' } }, () =>
      Promise.all([
        lb.choose('orders').then(idOf),
        lb.execute('orders', idOf),
        fetchText(lb, 'http://orders/', { headers: { gray: 'false' } }),
        lb.withContext({}, () => fetchText(lb)),
        lb.withContext({ headers: { gray: 'no' } }, () => fetchText(lb)),
      ]),
    )
    expect([...answers, await fetchText(lb)]).toEqual(['gray', 'gray', 'prod', 'gray', 'prod', 'prod'])
  })

  it('does not leak through a pooled connection or a queue', async () => {
    const slow = await backend('slow', (_, response) => response.write('a') && setImmediate(() => response.end('b')))
    const fleet = [named('prod'), named('gray', { version: 'gray' })]
    const lb = balancer({
      discovery: staticDiscovery({ slow: [slow.url], orders: fleet }),
      services: { orders: { canary }, slow: { maxConnections: 1, bulkhead: { maxConcurrent: 1 } } },
    })
    const lane = async () => (await lb.choose('orders')).instanceId
    const laneAtEnd = async () => {
      const { body } = await undici.request('http://slow/', { dispatcher: lb.dispatcher })
      return new Promise((resolve) => body.resume().on('end', () => resolve(lane())))
    }
    const marked = (run) => lb.withContext({ headers: { gray: 'true' } }, run)
    expect(await Promise.all([marked(laneAtEnd), lb.execute('slow', lane), laneAtEnd(), marked(laneAtEnd)])).toEqual([
      'gray',
      'prod',
      'prod',
      'gray',
    ])
  })
})

describe('middleware', () => {
  /** Posts on one connection, with the body sent only after the server has begun. */
  function oneConnection(server) {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    return async (headers) => {
      const seen = server.requests.length
      const request = nodeRequest(server.url, {
        method: 'POST',
        agent,
        headers: { 'content-type': 'application/json', ...headers },
      })
      request.write('{')
      await eventually(() => expect(server.requests).toHaveLength(seen + 1))
      const [response] = await once(request.end('}'), 'response')
      return String(await readBody(response))
    }
  }

  const plain = (lb, options) => (request, response) =>
    lb.middleware(options)(request, response, () =>
      request.resume().on('end', async () => response.end(await fetchText(lb))),
    )
  const withExpress = (lb) =>
    express().use(lb.middleware(), express.json(), async (_, response) => response.end(await fetchText(lb)))

  it.each([
    ['node:http', plain],
    ['Express', withExpress],
  ])('keeps the mark through the body in %s, and off the next request', async (_name, handlerFor) => {
    const { lb } = await setUp()
    const post = oneConnection(await backend('edge', handlerFor(lb)))
    expect([await post({ gray: 'true' }), await post({}), await post({ cookie: 'beta=1' }), await post({})]).toEqual([
      'gray',
      'prod',
      'gray',
      'prod',
    ])
  })

  it('drops the marks of callers that it does not trust', async () => {
    const { lb, prod } = await setUp()
    const edge = await backend('edge', plain(lb, { trust: ({ headers }) => headers.pass === 'ok' }))
    const post = oneConnection(edge)
    const marks = { gray: 'true', cookie: 'a=1; beta=1; b=2', 'x-evenkeel-bucket': '1' }
    expect([await post(marks), await post({ ...marks, pass: 'ok' })]).toEqual(['prod', 'gray'])
    expect(edge.requests[0].headers.cookie).toBe('a=1; b=2')
    expect(
      Object.keys({ ...edge.requests[0].headers, ...prod.requests[0].headers }).filter((name) =>
        /gray|bucket/.test(name),
      ),
    ).toEqual([])
  })
})

it.each([[undefined], [{ query: 'user' }]])('makes every hop agree on a percentage by %j', async (by) => {
  const options = { canary: { rules: [{ percent: 50, by, to: { version: 'gray' } }] } }
  const lanes = (pair) => [pair[0], pair[1].with({ version: 'gray' })]
  const last = balancerFor(lanes(await backends('prod', 'gray')), options)
  const middle = await backends('prod', 'gray')
  for (const server of middle) {
    server.handler = (request, response) =>
      last.middleware()(request, response, async () =>
        response.end(`${server.name} ${await fetchText(last)} ${await fetchText(last)}`),
      )
  }
  const first = balancerFor(lanes(middle), options)
  const journeys = await tally(60, (user) => fetchText(first, `http://orders/?user=${user}`), 4)
  expect(Object.keys(journeys).sort()).toEqual(['gray gray gray', 'prod prod prod'])
})

describe('a mark', () => {
  it('does not stick to the watch or the events that its request set off', async () => {
    const [registry, a] = await backends('registry', 'a')
    const lookup = async (name) =>
      name === 'registry' ? [registry.url] : fetchText(lb, 'http://registry/').then(() => [a.url])
    const lb = balancer({ discovery: pollingDiscovery(lookup), propagate: ['authorization'] })
    const heard = []
    lb.events.subscribe(({ serviceId }) => serviceId === 'orders' && heard.push(fetchText(lb, 'http://registry/')))
    await lb.withContext({ headers: { authorization: 'ana' } }, () => fetchText(lb))
    await Promise.all(heard)
    expect([...registry.requests, ...a.requests].map(({ headers }) => headers.authorization)).toEqual([
      undefined,
      undefined,
      'ana',
    ])
  })

  it('wins over what fetch fills in, but Host never travels', async () => {
    const [prod, gray] = await backends('prod', 'gray')
    const rules = [{ host: 'beta.test' }, { 'accept-language': 'fr' }].map((headers) => ({
      when: { headers },
      to: { version: 'gray' },
    }))
    const lb = balancerFor([prod, gray.with({ version: 'gray' })], { canary: { rules } })
    const headers = { 'accept-language': 'fr', host: 'shop.test' }
    expect(await tally(3, () => lb.withContext({ headers }, () => fetchText(lb)))).toEqual({ gray: 3 })
    expect(gray.requests[2].headers).toMatchObject({ 'accept-language': 'fr', host: `127.0.0.1:${gray.port}` })
  })

  it('is gone from every view of an outsider’s request, while the user’s key stays', async () => {
    const [prod, gray] = await backends('prod', 'gray')
    const rules = [...canary.rules, { percent: 50, by: { cookie: 'session' }, to: { version: 'gray' } }]
    const lb = balancerFor([prod, gray.with({ version: 'gray' })], { canary: { rules } }, { propagate: ['x-lane'] })
    const views = []
    const edge = await backend('edge', (request, response) =>
      lb.middleware({ trust: false })(request, response, async () => {
        views.push(JSON.stringify([request.headers, request.rawHeaders, request.headersDistinct]))
        response.end(await fetchText(lb))
      }),
    )
    const sidesOf = async (user) => {
      const headers = { Gray: 'true', 'x-lane': 'gray', cookie: `beta=1; session=user${user}` }
      return Object.keys(await tally(4, () => fetchText(lb, edge.url, { headers }))).join()
    }
    expect(Object.keys(await tally(12, sidesOf)).sort()).toEqual(['gray', 'prod'])
    expect(views[0].match(/session=user0|beta|"gray":|Gray/g)).toEqual(Array(3).fill('session=user0'))
    expect(JSON.stringify([prod.requests, gray.requests])).not.toMatch(/session|x-lane/)
  })
})

describe('the stamp', () => {
  it('agrees with the lane of a key, whatever was called before', async () => {
    const [prod, gray] = await backends('prod', 'gray')
    const rules = [{ percent: 50, by: { query: 'user' }, to: { version: 'gray' } }]
    const lb = balancerFor([prod, gray.with({ version: 'gray' })], { canary: { rules } })
    await tally(30, (user) =>
      lb.withContext({}, () => fetchText(lb).then(() => fetchText(lb, `http://orders/?user=${user}`))),
    )
    const halves = ({ requests }) => new Set(requests.map(({ headers }) => headers['x-evenkeel-bucket'] < 5000))
    expect([halves(gray), halves(prod)]).toEqual([new Set([true]), new Set([false])])
  })

  it('is one for nested contexts, whose cookies add up', async () => {
    const a = await backend('a')
    const rules = [{ when: { cookies: { x: 2, y: 2 } }, percent: 50, to: { version: 'gray' } }]
    const lb = balancerFor([a], { canary: { rules } })
    await lb.withContext({ headers: { cookie: 'x=1' } }, () =>
      tally(5, () => lb.withContext({ headers: { cookie: 'y=1' } }, () => fetchText(lb))),
    )
    expect([...new Set(a.requests.map(({ headers }) => `${headers.cookie} ${headers['x-evenkeel-bucket']}`))]).toEqual([
      expect.stringMatching(/^y=1; x=1 \d+$/),
    ])
  })
})

describe('a call that has to wait', () => {
  const fleet = [named('prod'), named('gray', { version: 'gray' })]

  it('is routed in its own async context', async () => {
    const tier = new AsyncLocalStorage()
    const defaults = {
      canary: { rules: [{ when: () => tier.getStore() === 'gray', to: { version: 'gray' } }] },
      bulkhead: { maxConcurrent: 1 },
    }
    const lb = balancer({ discovery: pollingDiscovery(async () => fleet), defaults })
    const lanes = ['gray', 'prod', 'gray', 'prod']
    const both = () => Promise.all([lb.execute('orders', async (instance) => instance), lb.choose('orders')])
    const reached = await Promise.all(lanes.map((lane) => tier.run(lane, both)))
    expect(reached.map((pair) => pair.map(({ instanceId }) => instanceId))).toEqual(lanes.map((lane) => [lane, lane]))
  })

  it('keeps the headers that it was made with', async () => {
    const [prod, gray] = await backends('prod', 'gray')
    const lb = balancer({
      discovery: pollingDiscovery(async () => [prod.with({}), gray.with({ version: 'gray' })]),
      defaults: { canary },
    })
    const headers = { gray: 'false' }
    const calls = [
      undici.request('http://orders/', { headers, dispatcher: lb.dispatcher }).then(({ body }) => body.text()),
      lb.choose('orders', { headers }).then(({ instanceId }) => instanceId),
      lb.execute('orders', ({ instanceId }) => instanceId, { headers }),
    ]
    headers.gray = 'true'
    expect([...(await Promise.all(calls)), prod.requests[0].headers.gray]).toEqual(['prod', 'prod', 'prod', 'false'])
  })
})
