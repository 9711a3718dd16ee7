// lb.fetch must be indistinguishable from the runtime's fetch, whether or not it takes its shortcut.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { inspect } from 'node:util'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import { Agent, getGlobalDispatcher, setGlobalDispatcher } from 'undici'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { balancerFor, fetchText, tally } from '../support/balancer.js'

const reply = (status, headers = [], body = '{"a":"é"}') =>
  Buffer.concat([
    Buffer.from(
      `HTTP/1.1 ${[status, ...headers].join('\r\n')}\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n`,
      'latin1',
    ),
    Buffer.from(body),
  ])
const CHUNKED = 'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n'
const CUT = Symbol('cut')

/** Raw bytes, so that they can be as odd as real servers'. Each piece is written in a tick of its own. */
const REPLIES = {
  json: [reply('200 OK', ['Content-Type: application/json'])],
  form: [reply('201 Made It', ['content-type: application/x-www-form-urlencoded'], 'a=1&b=2')],
  empty: [reply('200 ', [], '')],
  bom: [reply('200 OK', [], '\ufeff{}')],
  repeated: [
    reply('200 OK', ['Set-Cookie: a=1', 'set-cookie: b=2', 'X-A: 1', 'x-a: 2', 'x-empty:', 'cookie: c', 'cookie: d']),
  ],
  padded: [reply('200 OK', ['x-padded:  a \t'])],
  latin: [reply('200 OK', ['x-name: é'])],
  latinStatus: [reply('200 Très bien')],
  large: [reply('200 OK', [], 'x'.repeat(500_000))],
  chunksAtOnce: [`${CHUNKED}1\r\n[\r\n1\r\n]\r\n0\r\nx-sum: 1\r\n\r\n`],
  chunksApart: [CHUNKED, '1\r\n[\r\n', '1\r\n]\r\n0\r\n\r\n'],
  hints: ['HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n', reply('200 OK')],
  gzip: [reply('200 OK', ['Content-Encoding: gzip'], gzipSync('{}'))],
  deflate: [reply('200 OK', ['content-encoding: deflate'], deflateSync('{}'))],
  brotli: [reply('200 OK', ['content-encoding: br'], brotliCompressSync('{}'))],
  badGzip: [reply('200 OK', ['content-encoding: gzip'], 'this is not gzip')],
  loop: [reply('302 Found', ['location: /loop'])],
  cutAtOnce: [CUT],
  cutInBody: [`${CHUNKED}1\r\n[\r\n`, CUT],
  garbage: ['not HTTP\r\n\r\n'],
  ...Object.fromEntries([204, 205, 304].map((status) => [status, [reply(`${status} X`, [], '')]])),
  ...Object.fromEntries(
    [206, 300, 401, 404, 407, 421, 500, 503, 999].map((status) => [status, [reply(`${status} X`)]]),
  ),
  ...Object.fromEntries(
    [301, 302, 303, 307, 308].map((status) => [status, [reply(`${status} X`, ['location: /json?moved'])]]),
  ),
}

const received = []
const server = createServer((socket) => {
  let pending = ''
  socket.on('error', () => {})
  socket.on('data', async (chunk) => {
    pending += chunk.latin1Slice()
    const bodyAt = pending.indexOf('\r\n\r\n') + 4
    if (bodyAt < 4 || pending.length < bodyAt + Number(/content-length: (\d+)/i.exec(pending)?.[1] ?? 0)) return
    received.push(pending)
    const pieces = REPLIES[/^\S+ \/(\w+)/.exec(pending)[1]]
    const isHead = pending.startsWith('HEAD')
    pending = ''
    for (const piece of isHead ? [reply('200 OK', [], '')] : pieces) {
      if (piece === CUT) socket.end()
      else socket.write(piece)
      await new Promise((resolve) => setTimeout(resolve, 5))
    }
  })
})

let lb
const usualDispatcher = getGlobalDispatcher()
beforeAll(async () => {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  const direct = `http://127.0.0.1:${port}`
  const agent = new Agent()
  // The runtime's fetch gets the same URLs, and reaches the server through a bare undici agent.
  setGlobalDispatcher({ dispatch: (options, handler) => agent.dispatch({ ...options, origin: direct }, handler) })
  lb = createLoadBalancer({ discovery: staticDiscovery({ orders: [direct] }), defaults: { retry: false } })
  await (await lb.fetch('http://orders/json')).text()
})
afterAll(async () => {
  setGlobalDispatcher(usualDispatcher)
  await lb.close()
  server.close()
})

const attempt = async (run) => {
  try {
    return await run()
  } catch (error) {
    return { thrown: error?.name, message: error?.message ?? error, cause: error?.cause?.code ?? error?.cause?.message }
  }
}

const READERS = {
  text: (response) => response.text(),
  json: (response) => response.json(),
  bytes: async (response) => Buffer.from(await response.arrayBuffer()).toString('base64'),
  blob: async (response) => response.blob().then(({ type, size }) => [type, size]),
  form: async (response) => [...(await response.formData())],
  cancel: (response) => response.body.cancel(),
  async byob(response) {
    const reader = response.body.getReader({ mode: 'byob' })
    let size = 0
    for (let step; !(step = await reader.read(new Uint8Array(65_536))).done; ) size += step.value.length
    return size
  },
  async clone(response) {
    const copy = response.clone()
    return [
      await describeResponse(copy),
      ...(await Promise.all([attempt(() => copy.text()), attempt(() => response.text())])),
    ]
  },
}

async function describeResponse(response) {
  const { status, statusText, ok, url, type, redirected, headers, bodyUsed } = response
  return {
    fields: { status, statusText, ok, url, type, redirected, bodyUsed, hasBody: response.body !== null },
    isResponse:
      Object.getPrototypeOf(response) === Response.prototype && Object.getPrototypeOf(headers) === Headers.prototype,
    headers: [[...headers], headers.getSetCookie(), [...new Headers(headers)]],
    changes: await Promise.all(['set', 'append', 'delete'].map((method) => attempt(() => headers[method]('a', 'b')))),
    keys: [Object.keys(response), JSON.stringify(response)],
    shown: inspect(response, { depth: 0 }),
  }
}

/** Everything that the caller and the server can see of one call. */
async function observe(fetch, path, init, read) {
  received.length = 0
  const result = await attempt(async () => {
    const response = await fetch(`http://orders${path}`, init())
    const before = await describeResponse(response)
    const body = await attempt(() => read(response))
    return {
      before,
      body,
      used: response.bodyUsed,
      again: await attempt(() => response.text()),
      clone: await attempt(() => void response.clone()),
    }
  })
  return { result, received: [...received] }
}

async function expectSame(path, init = () => undefined, read = READERS.text) {
  const theirs = await observe(fetch, path, init, read)
  expect(await observe(lb.fetch, path, init, read)).toEqual(theirs)
}

it('takes the shortcut for a plain call, so that the cases below put it to the test', async () => {
  const tookShortcut = async (path, init) => Object.hasOwn(await lb.fetch(`http://orders${path}`, init), 'url')
  expect([
    await tookShortcut('/json'),
    await tookShortcut('/404', { method: 'POST', body: 'x', headers: { A: 'b' } }),
  ]).toEqual([true, true])
  expect([await tookShortcut('/gzip'), await tookShortcut('/json', { cache: 'no-store' })]).toEqual([false, false])
})

it('leaves every call to a fetch that was wrapped or mocked', async () => {
  const runtimeFetch = fetch
  const spy = vi.spyOn(globalThis, 'fetch').mockImplementation((...args) => runtimeFetch(...args))
  const wrapped = balancerFor([{ host: '127.0.0.1', port: server.address().port }])
  await tally(3, () => fetchText(wrapped, 'http://orders/json'))
  expect(spy).toHaveBeenCalledTimes(3)
  spy.mockRestore()
})

describe('responses', () => {
  it.each(Object.keys(REPLIES))('%s', async (name) => {
    await expectSame(`/${name}`)
    await expectSame(`/${name}`, () => ({ method: 'POST', body: 'é', headers: { Authorization: 'x' } }))
  })

  describe.each(Object.keys(READERS))('read by %s', (reader) => {
    it.each(['json', 'form', 'empty', 'bom', '204', 'large', 'chunksAtOnce', 'chunksApart'])('%s', (name) =>
      expectSame(`/${name}`, undefined, READERS[reader]),
    )
  })
})

describe('requests', () => {
  it.each(['/json?a=%zz b&é', '/json?', '/json#part', '/json#', '/x/../json/./%2e/'])('to %s', (path) =>
    expectSame(path),
  )

  it.each(
    [
      {},
      null,
      { method: 'get' },
      { method: 'HEAD' },
      { method: 'OPTIONS' },
      { method: 'TRACE' },
      { method: undefined, body: undefined, headers: undefined },
      ...['POST', 'PUT', 'PATCH', 'DELETE', 'GET'].flatMap((method) =>
        [undefined, '', 'é\ud800', 7].map((body) => ({ method, body })),
      ),
      { method: 'POST', body: '{}', headers: { 'Content-Type': 'application/json', 'X-B': '1', 'x-a': 'b c' } },
      { method: 'POST', body: new URLSearchParams({ a: '1' }) },
      Object.create({ method: 'POST' }),
      ...[
        { Accept: 'text/html', 'User-Agent': 'me', 'Accept-Encoding': 'identity', 'accept-language': 'fr' },
        { cookie: 'a=1', 'cache-control': 'no-cache', pragma: 'x' },
        { 'x-a': '1', 'X-A': '2' },
        { a: ' padded ' },
        { a: '' },
        { a: 'é' },
        { a: '中' },
        { a: 'x\ny' },
        { a: 1 },
        { a: undefined },
        { a: ['1', '2'] },
        { 'a b': '1' },
        { b: '1', 7: '2' },
        { host: 'other' },
        { range: 'bytes=0-1' },
        { 'if-none-match': '"a"' },
        { 'content-length': '0' },
        { 'sec-fetch-mode': 'x' },
        { connection: 'close' },
        { 'keep-alive': '1' },
        { expect: '100-continue' },
        { 'transfer-encoding': 'chunked' },
        { origin: 'http://a' },
        { referer: 'http://a/' },
        { [Symbol('a')]: '1' },
        new Headers({ 'X-A': '1' }),
        [['X-A', '1']],
        null,
      ].map((headers) => ({ headers })),
      { cache: 'no-store' },
      { integrity: 'sha256-wrong' },
      { redirect: 'error' },
      { referrer: 'http://a/' },
      { signal: AbortSignal.abort('enough') },
    ].map((init) => [init]),
  )('with %j', (init) => expectSame('/json', () => init))
})

it.each(['json', 'chunksApart'])('fails alike when aborted after the headers of %s', async (name) => {
  let controller
  await expectSame(
    `/${name}`,
    () => ({ signal: (controller = new AbortController()).signal }),
    (response) => controller.abort() ?? response.text(),
  )
})
