import { getEventListeners } from 'node:events'
import { Readable } from 'node:stream'
import { inspect } from 'node:util'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'
import { createClient, get, HttpStatusError, post, put } from '../../src/client/index.js'
import { EvenkeelError } from '../../src/index.js'
import { balancerFor } from '../support/balancer.js'
import { eventually } from '../support/wait.js'
import { clientFor, failureOf, recorder, reply } from './support.js'

const hang = () => {}

describe('a status that is not 2xx', () => {
  it('is an error with the status, headers and body, which does not print them', async () => {
    const answer = reply(409, { token: 'hunter2' }, { 'set-cookie': ['a=hunter2', 'b=2'] })
    const error = await failureOf((await clientFor(get('/'), { answer })).call())
    expect(error).toBeInstanceOf(HttpStatusError)
    expect(error).toBeInstanceOf(EvenkeelError)
    expect(error).toMatchObject({ code: 'HTTP_STATUS', status: 409, message: 'orders.call got 409 Conflict.' })
    expect([error.body, error.problem]).toEqual([{ token: 'hunter2' }, undefined])
    expect(error.headers.getSetCookie()).toEqual(['a=hunter2', 'b=2'])
    expect(inspect(error) + JSON.stringify(error)).not.toContain('hunter2')
  })

  it('reads a problem, without its members of the wrong type', async () => {
    const answer = reply(
      403,
      { detail: 'No\ncredit', status: '403', balance: 3 },
      { 'content-type': 'application/problem+json' },
    )
    const { problem, message } = await failureOf((await clientFor(get('/'), { answer })).call())
    expect(problem).toEqual({ type: 'about:blank', detail: 'No\ncredit', balance: 3 })
    expect(message).toBe('orders.call got 403 Forbidden: "No\\ncredit".')
  })

  it('keeps its status when its body is not what it claims', async () => {
    const answer = reply(500, '<html>', { 'content-type': 'application/json' })
    const { status, body } = await failureOf((await clientFor(get('/'), { answer })).call())
    expect([status, body]).toEqual([500, '<html>'])
  })

  it("is the endpoint's own error only if it fits the error schema", async () => {
    const error = z.object({ reason: z.string().toUpperCase() })
    const { call, server } = await clientFor(get('/', { error }), { answer: reply(400, { reason: 'late' }) })
    const fitting = await failureOf(call())
    server.answer = reply(400, { other: 1 })
    const other = await failureOf(call())
    expect([fitting, other, new Error(), undefined].map(call.isError)).toEqual([true, false, false, false])
    expect([fitting.body, other.body]).toEqual([{ reason: 'LATE' }, { other: 1 }])
  })

  it('goes through the error decoder', async () => {
    const errorDecoder = async ({ status }) => (status === 410 ? new RangeError('gone') : undefined)
    const { call, server } = await clientFor(get('/'), { errorDecoder, answer: reply(410) })
    await expect(call()).rejects.toThrow(RangeError)
    server.answer = reply(400)
    await expect(call()).rejects.toThrow(HttpStatusError)
  })

  it('is an answer to response()', async () => {
    const options = { answer: reply(404, { a: 1 }), dismiss404: true, fallback: { call: () => 'fallback' } }
    const { call, server } = await clientFor(get('/', { response: z.array(z.coerce.string()) }), options)
    expect(await call.response()).toMatchObject({ ok: false, status: 404, body: { a: 1 } })
    server.answer = reply(201, [1], { location: '/1' })
    const { headers, ...rest } = await call.response()
    expect([rest, headers.get('location')]).toEqual([{ ok: true, status: 201, body: ['1'] }, '/1'])
  })

  it.each([
    [true, undefined, 404, undefined],
    [undefined, true, 404, undefined],
    [true, false, 404, 404],
    [undefined, undefined, 404, 404],
    [true, true, 410, 410],
  ])(
    'with dismiss404 %s on the client and %s on the endpoint, %i gives %s',
    async (onClient, dismiss404, status, result) => {
      const described = get('/', { dismiss404, response: z.string() })
      const { call } = await clientFor(described, { dismiss404: onClient, answer: reply(status, 'no') })
      expect(await call().catch((error) => error.status)).toBe(result)
    },
  )
})

describe('a fallback', () => {
  const fallback = { call: async (cause, { params }) => `${cause.code ?? cause.message} ${params.id}` }

  it('gets the cause and the arguments', async () => {
    const errorDecoder = ({ status }) => (status === 410 ? new Error('decoded') : undefined)
    const { call, server, lb } = await clientFor(get('/{id}'), { fallback, errorDecoder, answer: reply(400) })
    expect(await call({ params: { id: 1 } })).toBe('HTTP_STATUS 1')
    server.answer = reply(410)
    expect(await call({ params: { id: 2 } })).toBe('decoded 2')
    lb.discovery.set('orders', [])
    expect(await call({ params: { id: 3 } })).toBe('NO_INSTANCE 3')
  })

  it("hides neither the caller's mistake nor its abort", async () => {
    const { call } = await clientFor(get('/{id}'), { fallback })
    const params = { id: 1 }
    expect((await failureOf(call({ params: { id: '..' } }))).code).toBe('INVALID_ARGUMENT')
    expect((await failureOf(call({ params, evenkeel: { timeut: 1 } }))).code).toBe('INVALID_CONFIG')
    expect((await failureOf(call({ params, signal: AbortSignal.abort() }))).name).toBe('AbortError')
  })

  it('of the service is read like any response', async () => {
    const lb = balancerFor([], { fallback: () => ['stand-in'] })
    expect(await createClient(lb, { service: 'orders', endpoints: { list: get('/') } }).list()).toEqual(['stand-in'])
  })
})

describe('the engine', () => {
  it.each([
    [get('/'), 3],
    [get('/', { idempotent: false }), 1],
    [get('/', { retry: { maxAttempts: 2 } }), 2],
    [post('/'), 1],
    [post('/', { idempotent: true, contentType: 'multipart/form-data' }), 3],
  ])('is the only one to retry (%#)', async (described, attempts) => {
    let intercepted = 0
    const { call, server } = await clientFor(described, { answer: reply(503), onRequest: () => intercepted++ })
    const body = described.method === 'POST' ? { a: 1 } : undefined
    expect((await failureOf(call({ body }))).status).toBe(503)
    expect(server.received).toEqual(Array(attempts).fill(server.received[0]))
    expect(intercepted).toBe(1)
  })

  it("takes the call's timeout over the endpoint's over the client's", async () => {
    const timedOut = async (onEndpoint, evenkeel = undefined) => {
      const described = post('/', { timeout: onEndpoint })
      const { call } = await clientFor(described, { answer: hang, timeout: { attempt: 10 } })
      return /within (\w+)/.exec((await failureOf(call({ evenkeel }))).message)[1]
    }
    expect(await timedOut({ connect: '1m' })).toBe('10ms')
    expect(await timedOut({ attempt: 20 })).toBe('20ms')
    expect(await timedOut({ attempt: 20 }, { timeout: { attempt: 30 } })).toBe('30ms')
  })

  it('knows a call by its template', async () => {
    const { call, lb } = await clientFor(get('/users/{name:\\w+}?full=1'), { path: '/v1', answer: reply(500) })
    const routes = new Set()
    lb.update({ defaults: { hooks: { onStart: ({ request }) => routes.add(request.route) } } })
    for (const name of 'abcde') await failureOf(call({ params: { name } }))
    expect([...routes]).toEqual(['/v1/users/{name}'])
    expect(lb.snapshot().services[0].instances[0].routeBreakers).toEqual([
      { route: 'GET /v1/users/{name}', state: 'open' },
    ])
  })

  it('carries lane marks, from the call or its context', async () => {
    const [stable, gray] = [await recorder(reply(200, 'stable')), await recorder(reply(200, 'gray'))]
    const instances = [{ url: stable.url }, { url: gray.url, metadata: { version: 'v2' } }]
    const lb = balancerFor(instances, {
      canary: { rules: [{ when: { headers: { gray: true } }, to: { version: 'v2' } }] },
    })
    const { list } = createClient(lb, { service: 'orders', endpoints: { list: get('/') } })
    const headers = { gray: 'true' }
    expect([await list(), await list({ headers }), await lb.withContext({ headers }, list)]).toEqual([
      'stable',
      'gray',
      'gray',
    ])
  })

  it('stops at a signal, and leaves no listener on it', async () => {
    const controller = new AbortController()
    const { signal } = controller
    const { call, server } = await clientFor(get('/'))
    await call({ signal })
    expect(getEventListeners(signal, 'abort')).toEqual([])
    server.answer = () => controller.abort(new Error('enough'))
    await expect(call({ signal })).rejects.toThrow('enough')
    await expect(call({ signal })).rejects.toThrow('enough')
    expect(server.received).toHaveLength(2)
  })

  it('ends calls when the balancer closes', async () => {
    const { call, server, lb } = await clientFor(get('/'), { answer: hang })
    const pending = failureOf(call())
    await eventually(() => expect(server.received).toHaveLength(1))
    await lb.close({ grace: 0 })
    expect([(await pending).code, (await failureOf(call())).code]).toEqual(['CLOSED', 'CLOSED'])
  })
})

describe('redirects', () => {
  const once = (status, location) => (request, response) =>
    (request.url === '/a/old' ? reply(status, 'moved', { location: location(request) }) : reply(200, 'there'))(
      request,
      response,
    )

  it.each([
    [post, 301, 'GET', ''],
    [post, 302, 'GET', ''],
    [put, 302, 'PUT', 'data'],
    [put, 303, 'GET', ''],
    [post, 307, 'POST', 'data'],
    [post, 308, 'POST', 'data'],
  ])('follows redirect %# with the right method and body', async (describer, status, method, text) => {
    const { sent } = await clientFor(describer('/a/old'), { answer: once(status, () => 'new?b=1#c') })
    const { body, headers, ...last } = await sent({ body: new Blob(['data']) })
    expect([last, String(body), 'content-type' in headers]).toEqual([{ method, url: '/a/new?b=1' }, text, text !== ''])
  })

  it.each([({ headers }) => `http://${headers.host}/new`, () => 'http://ORDERS/new'])(
    'follows an absolute location within the service',
    async (location) => {
      expect(await (await clientFor(get('/a/old'), { answer: once(302, location) })).call()).toBe('there')
    },
  )

  it('does not leave the service', async () => {
    const outside = await recorder()
    const { call } = await clientFor(get('/a/old'), { answer: once(302, () => `${outside.url}/x`) })
    const { message, headers } = await failureOf(call())
    expect(message).toBe('orders.call got 302 Found, a redirect that was not followed.')
    expect([headers.get('location'), outside.received]).toEqual([`${outside.url}/x`, []])
  })

  it('does not follow when told not to, or with a stream that is spent', async () => {
    const answer = once(307, () => '/new')
    const [off, on] = [
      await clientFor(post('/a/old'), { answer, followRedirects: false }),
      await clientFor(post('/a/old'), { answer }),
    ]
    expect((await failureOf(off.call())).status).toBe(307)
    expect((await failureOf(on.call({ body: Readable.from(['a']) }))).status).toBe(307)
  })

  it('gives up after ten', async () => {
    const { call, server } = await clientFor(get('/'), { answer: reply(302, '', { location: '/' }) })
    await expect(call()).rejects.toThrow('it follows 10 other redirects')
    expect(server.received).toHaveLength(11)
  })
})
