import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'
import { createClient, get, post } from '../../src/client/index.js'
import { redactText } from '../../src/client/redaction.js'
import { balancerFor, tally } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually } from '../support/wait.js'
import { clientFor, failureOf, recorder, reply } from './support.js'

const endpoints = { list: get('/items') }

describe('settings', () => {
  it("lays the client's own over the default over the code, field by field", async () => {
    const clients = {
      default: { headers: { B: 'default', c: 'default' } },
      ORDERS: { headers: { c: 'own' }, path: '/v2' },
    }
    const headers = { a: 'code', b: 'code', c: 'code' }
    const { sent } = await clientFor(get('/items'), { headers, path: '/v1', balancer: { clients } })
    expect(await sent()).toMatchObject({ url: '/v2/items', headers: { a: 'code', b: 'default', c: 'own' } })
  })

  it('keeps two clients of one service apart', async () => {
    const server = await recorder(reply(404))
    const lb = balancerFor([server], {}, { clients: { lenient: { dismiss404: true } } })
    const [strict, lenient] = ['strict', 'lenient'].map((name) =>
      createClient(lb, { service: 'orders', name, endpoints }),
    )
    await expect(strict.list()).rejects.toThrow('strict.list got 404')
    expect(await lenient.list()).toBeUndefined()
    expect(lb.snapshot().services).toHaveLength(1)
  })

  it('calls a fixed url, with its path, instead of the instances', async () => {
    const fixed = await recorder()
    const balancer = { clients: { orders: { url: 'http://127.0.0.1:9' } } }
    const { call, server } = await clientFor(get('/items'), {
      url: `127.0.0.1:${fixed.port}/api/`,
      path: 'v1',
      balancer,
    })
    await call()
    expect([fixed.received.map(({ url }) => url), server.received]).toEqual([['/api/v1/items'], []])
  })

  it('changes live, and a call under load sees one version whole', async () => {
    const [a, b] = [await recorder(), await recorder()]
    const version = (server, name) => ({ clients: { orders: { url: server.url, path: name, headers: { name } } } })
    const lb = balancerFor([], {}, version(a, 'a'))
    const { list } = createClient(lb, { service: 'orders', endpoints })
    const flip = (index) => index % 10 === 0 && lb.update(index % 20 ? version(b, 'b') : version(a, 'a'))
    await tally(200, (index) => flip(index) || list(), 8)
    const seen = ({ received }) => new Set(received.map(({ url, headers }) => `${url} ${headers.name}`))
    expect([seen(a), seen(b)]).toEqual([new Set(['/a/items a']), new Set(['/b/items b'])])
    expect(a.received.length + b.received.length).toBe(200)
  })

  it('refuses an update with invalid ones whole', async () => {
    const { sent, lb } = await clientFor(get('/'), { balancer: { clients: { orders: { path: '/good' } } } })
    const clients = { orders: { path: '/new' }, other: { logLevel: 'ful' } }
    expect(() => lb.update({ zone: 'new', clients })).toThrow(/clients\.other\.logLevel must be one of .*"full"/)
    expect([(await sent()).url, lb.snapshot().zone]).toEqual(['/good/', undefined])
  })

  it('holds nothing of a client that was dropped', async () => {
    setFlagsFromString('--expose-gc')
    const collectGarbage = runInNewContext('gc')
    const lb = balancerFor([await recorder()])
    const useAndDrop = async () => {
      const onRequest = () => {}
      await createClient(lb, { service: 'orders', endpoints, onRequest }).list()
      return new WeakRef(onRequest)
    }
    const dropped = await useAndDrop()
    await eventually(() => {
      collectGarbage()
      expect(dropped.deref() === undefined).toBe(true)
    })
  })

  it.each([
    [{ service: undefined }, 'service must be text'],
    [{ loglevel: 'full' }, 'did you mean "logLevel"'],
    [{ url: 'http://me:hunter2@host' }, 'url must be an http or https URL without credentials'],
    [{ path: '/a/../b' }, 'path must be a plain path'],
    [{ headers: { a: 'b\nc' } }, 'headers.a must be Latin-1 text on one line'],
    [{ codecs: { json: JSON } }, 'codecs.json must be a media type'],
    [{ fallback: { lists: () => [] } }, 'fallback.lists is not an endpoint (did you mean "list"?)'],
    [{ endpoints: { list: '/items' } }, 'endpoints.list must be an endpoint'],
    [{ endpoints: { list: get('/', { respons: z.any() }) } }, 'endpoint "list": respons is not an option'],
    [{ endpoints: { list: get('/', { response: String }) } }, 'response must be a Standard Schema'],
    [{ endpoints: { list: get('/', { contentType: 'json' }) } }, 'contentType must be a media type'],
  ])('refuses %o', (options, message) => {
    const create = () => createClient(balancerFor([]), { service: 'orders', endpoints, ...options })
    expect(create).toThrow(
      expect.objectContaining({ code: 'INVALID_CONFIG', message: expect.stringContaining(message) }),
    )
  })
})

describe('interceptors', () => {
  it('change the request in order, and leave the next call alone', async () => {
    const onRequest = [
      async ({ headers, body, endpoint, route }) => {
        headers.signature = `${endpoint} ${route} ${await body}`
        headers.via.push('interceptor')
      },
      (request) => {
        request.path += `?length=${request.headers.signature.length}`
      },
    ]
    const { sent } = await clientFor(post('/{id}'), { onRequest, headers: { via: ['a', 'b'] } })
    for (const id of [1, 2]) {
      const headers = { signature: 'call /{id} [1]', via: 'a, b, interceptor' }
      expect(await sent({ params: { id }, body: [1] })).toMatchObject({ url: `/${id}?length=14`, headers })
    }
  })

  it('fail the call by throwing, before anything is sent', async () => {
    const { call, server } = await clientFor(get('/'), { onRequest: () => Promise.reject(new Error('no token')) })
    await expect(call()).rejects.toThrow('no token')
    expect(server.received).toEqual([])
  })

  it('may unwrap an envelope before the status and schema are checked', async () => {
    const onResponse = (response) => Object.assign(response, { status: response.body.code, body: response.body.data })
    const answer = reply(200, { code: 200, data: 7 })
    const { call, server } = await clientFor(get('/', { response: z.number() }), { onResponse, answer })
    expect(await call()).toBe(7)
    server.answer = reply(200, { code: 403, data: 'no' })
    expect(await failureOf(call())).toMatchObject({ status: 403, body: 'no' })
  })
})

describe('logging', () => {
  async function linesOf(logLevel, described, args, answer) {
    const logger = recordingLogger()
    const { call } = await clientFor(described, { logLevel, answer, balancer: { logger, clock: virtualClock() } })
    await call(args).catch(() => {})
    return logger.lines
      .filter((line) => line.includes('orders.call'))
      .map((line) => line.replace('debug evenkeel: orders.call ', ''))
  }

  it('says more at each level', async () => {
    const answer = (request, response) => {
      response.sendDate = false
      reply(200, { id: 7 }, { connection: 'close', 'content-length': 8 })(request, response)
    }
    const at = (level) => linesOf(level, post('/items'), { body: [1], query: { a: 1 } }, answer)
    const [asked, answered] = ['--> POST /items?a=1', '<-- 200 after 0 ms']
    const sent = `${asked} | accept: */* | content-type: application/json`
    const got = `${answered} | connection: close | content-length: 8 | content-type: application/json`
    expect(await at(undefined)).toEqual([])
    expect(await at('basic')).toEqual([asked, answered])
    expect(await at('headers')).toEqual([sent, got])
    expect(await at('full')).toEqual([`${sent} | [1]`, `${got} | {"id":7}`])
  })

  it('tells of a failure', async () => {
    const lines = await linesOf('basic', post('/'), {}, ({ socket }) => socket.destroy())
    expect(lines[1]).toBe('<-- failed after 0 ms: other side closed')
  })

  it.each([
    ['application/json', { user: { name: 'visible', Password: { old: 'hunter2' } }, next: '/a?api_key=hunter2' }],
    ['application/json', { name: 'visible', nested: '{"secret":"hunter2"}' }],
    ['application/x-www-form-urlencoded', { client_secret: 'hunter2', name: 'visible' }],
    ['application/xml', '<a><name>visible</name><password><![CDATA[hunter2]]></password></a>'],
    ['text/plain', 'visible\n"token": "a\\"hunter2'],
  ])('keeps secrets out, in %s too', async (contentType, body) => {
    const headers = { Authorization: 'Bearer hunter2', referer: 'http://me:hunter2@host/?token=hunter2' }
    const args = {
      params: { token: 'hunter2' },
      query: { accessToken: 'hunter2' },
      cookies: { a: 'hunter2' },
      headers,
      body,
    }
    const answer = reply(200, { refresh_token: 'hunter2' }, { 'set-cookie': 'a=hunter2' })
    const lines = await linesOf('full', post('/reset/{token}', { contentType }), args, answer)
    expect(lines).toHaveLength(2)
    expect(lines[0]).toContain('visible')
    expect(lines.join()).not.toContain('hunter2')
  })

  it('shows only the size of bytes, and the start of long text', async () => {
    const answer = reply(200, 'a'.repeat(5000))
    const lines = await linesOf('full', post('/'), { body: Buffer.alloc(3) }, answer)
    expect(lines).toEqual([expect.stringMatching(/\| \(3 bytes\)$/), expect.stringMatching(/\| a{2000}…$/)])
  })

  it.each([
    [
      '<wsse:Password Type="http://a/b#Text">hunter2</wsse:Password>',
      '<wsse:Password Type="http://a/b#Text">[redacted]</wsse:Password>',
    ],
    ['<token a="1"><![CDATA[hunter2]]></token><b>kept</b>', '<token a="1">[redacted]</token><b>kept</b>'],
    ['<a><![CDATA[<token>hunter2</token>]]></a>', '<a><![CDATA[<token>[redacted]</token>]]></a>'],
    ['<token a="1"/>kept', '<token a="1"/>kept'],
    ['<password>a&amp;hunter2</password><b>kept</b>', '<password>[redacted]</password><b>kept</b>'],
    ['<privateKey>a\nhunter2</privateKey>', '<privateKey>[redacted]</privateKey>'],
    ['see http://user:a@hunter2@host/kept', 'see http://[redacted]@host/kept'],
  ])('redacts %j', (text, shown) => {
    expect(redactText(text)).toBe(shown)
  })

  it('redacts a secret among any other parameters', () => {
    const property = fc.property(fc.string(), fc.string(), (before, after) => {
      const query = new URLSearchParams({ before, password: 'hunter2', after })
      expect(redactText(`/a?${query}`)).not.toContain('hunter2')
    })
    fc.assert(property, { seed: 7 })
  })
})
