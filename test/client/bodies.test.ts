import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { brotliCompressSync, deflateSync, gunzipSync, gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'
import { get, head, post, typed } from '../../src/client/index.js'
import { readBody } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'
import { clientFor, failureOf, reply } from './support.js'

const FORM = 'application/x-www-form-urlencoded'
const ofType = (type, body, status = 200) => reply(status, body, type ? { 'content-type': type } : {})
const formOf = ({ body, headers }) => new Response(body, { headers }).formData()

describe('requests', () => {
  it.each([
    ['an object', undefined, { a: 'é' }, 'application/json', '{"a":"é"}'],
    ['null', undefined, null, 'application/json', 'null'],
    ['text', undefined, 'é', 'text/plain; charset=utf-8', 'é'],
    ['text as JSON', 'application/json', 'a', 'application/json', '"a"'],
    ['a JSON dialect', 'application/merge-patch+json', { a: 1 }, 'application/merge-patch+json', '{"a":1}'],
    ['text of another type', 'application/graphql', '{ a }', 'application/graphql', '{ a }'],
    ['a form', FORM, { a: 'x y&', b: [1, 2], c: null }, FORM, 'a=x%20y%26&b=1&b=2'],
    ['URLSearchParams', undefined, new URLSearchParams('a=1&a=2'), FORM, 'a=1&a=2'],
    ['part of a buffer', undefined, Buffer.from('abcd').subarray(1, 3), 'application/octet-stream', 'bc'],
    ['an ArrayBuffer', 'application/json', new Uint8Array([49]).buffer, 'application/json', '1'],
    ['a Blob', undefined, new Blob(['a'], { type: 'image/png' }), 'image/png', 'a'],
    ['an empty Blob', undefined, new Blob([]), 'application/octet-stream', ''],
    ['a Node stream', undefined, Readable.from(['a', 'b']), 'application/octet-stream', 'ab'],
    ['a web stream', 'text/csv', new Blob(['a,b']).stream(), 'text/csv', 'a,b'],
  ])('sends %s', async (_, contentType, body, type, text) => {
    const received = await (await clientFor(post('/', { contentType }))).sent({ body })
    expect([received.headers['content-type'], received.body.toString()]).toEqual([type, text])
  })

  it.each([
    ['application/json', { id: 1n }, 'BigInt'],
    ['application/json', () => {}, 'could not be encoded'],
    ['application/json', new FormData(), 'a form cannot be sent as JSON'],
    ['application/xml', { a: 1 }, 'must be text, unless `codecs` has one'],
    ['application/cbor', { a: 1 }, 'could not be encoded as "application/cbor"'],
    ['text/plain; charset=gbk', 'a', 'give the body as bytes'],
    [FORM, { a: { b: 1 } }, 'form field "a" must be text'],
    ['multipart/form-data', { a: Readable.from([]) }, 'part "a" is a stream'],
  ])('refuses what %s cannot hold', async (contentType, body, message) => {
    const error = await failureOf((await clientFor(post('/', { contentType }))).call({ body }))
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(message) })
  })

  it('sends an object as parts, with its length', async () => {
    const { sent } = await clientFor(post('/', { contentType: 'multipart/form-data' }))
    const file = new File(['x\r\n'], 'é "1".txt', { type: 'text/plain' })
    const received = await sent({
      body: { note: 'é', sizes: [1, 2], order: { id: 7 }, file, raw: Buffer.of(0), no: null },
    })
    const form = await formOf(received)
    expect(received.headers['content-length']).toBe(String(received.body.length))
    expect([...form.keys()]).toEqual(['note', 'sizes', 'sizes', 'order', 'file', 'raw'])
    expect([form.get('note'), form.get('order'), await form.get('file').text()]).toEqual(['é', '{"id":7}', 'x\r\n'])
    expect(received.body.toString()).toContain('filename="é %221%22.txt"\r\nContent-Type: text/plain\r\n')
  })

  it('sends FormData, whose names cannot forge a header', async () => {
    const body = new FormData()
    body.append('a"\r\nX-Forged: 1', 'value')
    const received = await (await clientFor(post('/'))).sent({ body })
    expect([...(await formOf(received)).values()]).toEqual(['value'])
    expect(received.body.toString()).not.toContain('\nX-Forged')
  })

  it('compresses large bodies of the listed types', async () => {
    const { sent } = await clientFor(post('/'), { compression: { request: true } })
    const long = 'a'.repeat(2048)
    const received = await sent({ body: [long] })
    expect([received.headers['content-encoding'], JSON.parse(gunzipSync(received.body))]).toEqual(['gzip', [long]])
    for (const body of [['short'], long]) expect((await sent({ body })).headers).not.toHaveProperty('content-encoding')
  })
})

describe('responses', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le')

  it.each([
    ['application/json', '{"a":"é"}', { a: 'é' }],
    ['Application/HAL+JSON; charset="UTF-8"', '\ufeff[1]\r\n', [1]],
    ['application/json', utf16('\ufeff"é"'), 'é'],
    ['application/json;charset=ISO-8859-1', Buffer.from('"é"', 'latin1'), 'é'],
    ['text/plain; charset=utf-16', utf16('é').swap16(), 'é'],
    ['text/plain; charset=utf-8', utf16('\ufeffé').swap16(), 'é'],
    ['text/plain; charset=windows-1252', Buffer.of(0x80), '€'],
    ['text/plain; charset=GBK', Buffer.of(0xd6, 0xd0), '中'],
    ['text/plain', '7', '7'],
    ['text/plain', '', ''],
    ['application/atom+xml', '<a/>', '<a/>'],
    [FORM, 'a=1&b=x+y&a=2', { a: ['1', '2'], b: 'x y' }],
    ['image/png', Buffer.of(0xff), Buffer.of(0xff)],
    ['application/json', '', undefined],
    [undefined, '[1]', [1]],
    [undefined, 'plain', 'plain'],
    [undefined, Buffer.of(0xff), Buffer.of(0xff)],
  ])('reads %s', async (type, body, value) => {
    expect(await (await clientFor(get('/'), { answer: ofType(type, body) })).call()).toEqual(value)
  })

  it.each([
    ['json', [1]],
    ['text', '[1]'],
    ['bytes', Buffer.from('[1]')],
  ])('reads any type as %s', async (responseType, value) => {
    expect(await (await clientFor(get('/', { responseType }), { answer: ofType('a/b', '[1]') })).call()).toEqual(value)
  })

  it('gives undefined for 204 and HEAD', async () => {
    expect(await (await clientFor(get('/'), { answer: ofType('text/plain', '', 204) })).call()).toBeUndefined()
    const answer = reply(200, '', { 'content-type': 'text/plain', 'content-encoding': 'gzip', 'content-length': 9 })
    expect(await (await clientFor(head('/'), { answer })).call()).toBeUndefined()
  })

  it.each([
    [ofType('application/json', '{"password":"hunter2'), 'its body is not valid JSON'],
    [ofType('text/plain', Buffer.of(0xe9)), 'is not text in the charset "utf-8"'],
    [ofType('text/plain; charset=klingon', 'a'), 'unknown charset "klingon"'],
    [reply(200, 'a', { 'content-encoding': 'gzip' }), 'is not valid "gzip" data'],
    [reply(200, 'a', { 'content-encoding': 'lzma' }), '"lzma", is not supported'],
    [reply(200, { id: 'x' }), 'body.id: Invalid input'],
    [reply(200), 'its body is empty, and the response schema needs one'],
    [reply(200, Buffer.alloc(1001)), 'over 1000 bytes; raise maxResponseBytes'],
    [reply(200, gzipSync(Buffer.alloc(1001)), { 'content-encoding': 'gzip' }), 'over 1000 bytes'],
  ])('names what is wrong with response %#', async (answer, message) => {
    const response = z.object({ id: z.number() })
    const error = await failureOf((await clientFor(get('/', { response }), { answer, maxResponseBytes: 1000 })).call())
    expect(error).toMatchObject({ code: 'INVALID_RESPONSE', message: expect.stringContaining(message) })
    expect(error.message).not.toContain('hunter2')
  })

  it('stops reading an endless body, and holds nothing against the instance', async () => {
    const endless = function* () {
      for (;;) yield Buffer.alloc(10_000)
    }
    const answer = (_, response) => Readable.from(endless()).pipe(response)
    const { call, server, lb } = await clientFor(get('/'), { answer, maxResponseBytes: 100_000 })
    expect((await failureOf(call())).code).toBe('INVALID_RESPONSE')
    expect(server.received).toHaveLength(1)
    expect(lb.snapshot().services[0].instances).toMatchObject([{ inFlight: 0, failures: 0 }])
  })

  it('gives a value or INVALID_RESPONSE for any bytes under any label', async () => {
    const { call, server } = await clientFor(get('/'))
    const type = fc.tuple(
      fc.constantFrom('application/json', 'text/plain', FORM, 'a/b+json', '', '/', '+'),
      fc.constantFrom('', ';charset=', '; charset="utf-16', ';charset=shift_jis', ';;=', '; charset=replacement'),
    )
    const property = fc.asyncProperty(type, fc.uint8Array(), async (parts, bytes) => {
      server.answer = ofType(parts.join(''), Buffer.from(bytes))
      expect(
        await call().then(
          () => 'a value',
          ({ code }) => code,
        ),
      ).toMatch(/^(a value|INVALID_RESPONSE)$/)
    })
    await fc.assert(property, { seed: 7, numRuns: 200 })
  })

  it("gives the schema's output, and checks nothing with typed()", async () => {
    const answer = reply(200, { at: '1970-01-01' })
    const response = z.object({ at: z.coerce.date() })
    expect(await (await clientFor(get('/', { response }), { answer })).call()).toEqual({ at: new Date(0) })
    expect(await (await clientFor(get('/', { response: typed() }), { answer })).call()).toEqual({ at: '1970-01-01' })
  })

  it.each([
    ['gzip', gzipSync],
    ['deflate', deflateSync],
    ['GZIP, br', (text) => brotliCompressSync(gzipSync(text))],
  ])('undoes %s, whole or streamed', async (encoding, pack) => {
    const options = {
      answer: reply(200, pack('[1]'), { 'content-encoding': encoding }),
      compression: { response: true },
    }
    const { call, server } = await clientFor(get('/'), options)
    expect(await call()).toEqual([1])
    expect(server.received[0].headers['accept-encoding']).toBe('gzip, deflate, br')
    const stream = await (await clientFor(get('/', { responseType: 'stream' }), options)).call()
    expect(String(await readBody(stream))).toBe('[1]')
  })
})

describe('streamed responses', () => {
  const streaming = (answer, options = {}) => clientFor(get('/', { responseType: 'stream' }), { answer, ...options })
  const inFlight = (lb) => lb.snapshot().services[0].inFlight

  it("come at the reader's pace, beyond maxResponseBytes", async () => {
    const bytes = randomBytes(8 * 1024 * 1024)
    const stream = await (await streaming(reply(200, bytes), { maxResponseBytes: 10 })).call()
    let mostHeld = 0
    const chunks = []
    for await (const chunk of stream) {
      await new Promise(setImmediate)
      mostHeld = Math.max(mostHeld, stream.readableLength)
      chunks.push(chunk)
    }
    expect(Buffer.concat(chunks).equals(bytes)).toBe(true)
    expect(mostHeld).toBeLessThan(256 * 1024)
  })

  it.each([{}, { 'content-encoding': 'gzip' }])('end the call when destroyed (%j)', async (headers) => {
    const closed = gate()
    const { call, lb } = await streaming((_, response) =>
      response.on('close', closed.open).writeHead(200, headers).flushHeaders(),
    )
    const stream = await call()
    expect(inFlight(lb)).toBe(1)
    stream.destroy()
    await closed
    expect(inFlight(lb)).toBe(0)
  })

  it('keep an error for a reader that comes late', async () => {
    const { call, lb } = await streaming((request, response) => response.write('a', () => request.socket.destroy()))
    const stream = await call()
    await eventually(() => expect(inFlight(lb)).toBe(0))
    await expect(readBody(stream)).rejects.toMatchObject({ code: 'UND_ERR_SOCKET' })
  })

  it('follow the signal to their end', async () => {
    const controller = new AbortController()
    const stream = await (await streaming((_, response) => response.write('a'))).call({ signal: controller.signal })
    controller.abort(new Error('enough'))
    expect((await once(stream, 'error'))[0].message).toBe('enough')
  })

  it('are released when an interceptor throws', async () => {
    const onResponse = () => Promise.reject(new Error('no'))
    const { call, lb } = await streaming((_, response) => response.write('a'), { onResponse })
    await expect(call()).rejects.toThrow('no')
    expect(inFlight(lb)).toBe(0)
  })

  it('are not used for a refusal', async () => {
    expect((await failureOf((await streaming(reply(400, { a: 1 }))).call())).body).toEqual({ a: 1 })
  })
})

it("uses the user's codecs before its own, in the direction that they give", async () => {
  const codecs = {
    'Application/XML': { encode: ({ a }) => `<a>${a}</a>`, decode: async (body) => ({ xml: body.text() }) },
    'application/json': { decode: ({ bytes }) => bytes.length },
  }
  const answer = ofType('application/soap+xml; charset=latin1', Buffer.of(0xe9))
  const { call, server } = await clientFor(post('/'), { codecs, answer })
  expect(await call({ body: { a: 1 }, headers: { 'content-type': 'application/xml' } })).toEqual({ xml: 'é' })
  server.answer = reply(200, [1])
  expect(await call({ body: { a: 1 } })).toBe(3)
  expect(server.received.map(({ body }) => String(body))).toEqual(['<a>1</a>', '{"a":1}'])
})

describe('a value whose content is not in its own keys', () => {
  const contentType = 'application/x-www-form-urlencoded'

  it('goes as a form if it is a FormData of text', async () => {
    const body = new FormData()
    body.append('a', '1')
    body.append('a', 'x y')
    const { sent } = await clientFor(post('/', { contentType }))
    expect(String((await sent({ body })).body)).toBe('a=1&a=x%20y')
  })

  it.each([
    ['a Map as JSON', {}, { body: new Map([['a', 1]]) }, 'Map'],
    ['a Set as JSON', {}, { body: new Set([1]) }, 'Set'],
    ['a promise as JSON', {}, { body: Promise.resolve({ a: 1 }) }, 'Promise'],
    ['a promise as a form', { contentType }, { body: Promise.resolve({ a: 1 }) }, 'Promise'],
    ['a Set as a part', { contentType: 'multipart/form-data' }, { body: { a: new Set([1]) } }, 'Set'],
    ['a promise as the query', {}, { query: Promise.resolve({ a: 1 }) }, 'Promise'],
    ['a Set as the headers', {}, { headers: new Set(['a']) }, 'Set'],
  ])('is refused, and not sent empty: %s', async (_, options, args, kind) => {
    const { call, server } = await clientFor(post('/', options))
    expect(await failureOf(call(args))).toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(`is a ${kind}`),
    })
    expect(server.received).toEqual([])
  })
})
