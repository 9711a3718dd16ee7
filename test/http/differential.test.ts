// lb.fetch must be indistinguishable from the runtime's fetch, whether or not it takes its shortcut.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { inspect } from 'node:util'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import { Agent, getGlobalDispatcher, setGlobalDispatcher, fetch as undiciFetch } from 'undici'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const reply = (status, headers = [], body = '{"a":"é"}') =>
  Buffer.concat([
    Buffer.from(
      `HTTP/1.1 ${[status, ...headers].join('\r\n')}\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n`,
      'latin1',
    ),
    Buffer.from(body),
  ])
const CHUNKED = 'HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n'
const ZIPPED = gzipSync('{"a":[1,2,3],"b":"é"}')
const CUT = Symbol('cut')

/** Raw bytes, so that they can be as odd as real servers'. Each piece is written in a tick of its own. */
const REPLIES = {
  json: [reply('200 OK', ['Content-Type: application/json'])],
  form: [reply('201 Made It', ['content-type: application/x-www-form-urlencoded'], 'a=1&b=2')],
  empty: [reply('200 ', [], '')],
  bom: [reply('200 OK', [], '\ufeff{}')],
  notUtf8: [reply('200 OK', [], Buffer.from([0x22, 0xc3, 0xf0, 0x9f, 0x22]))],
  repeated: [
    reply('200 OK', ['Set-Cookie: a=1', 'set-cookie: b=2', 'X-A: 1', 'x-a: 2', 'x-empty:', 'cookie: c', 'cookie: d']),
  ],
  padded: [reply('200 OK', ['x-padded:  a \t'])],
  latin: [reply('200 OK', ['x-name: é'])],
  latinStatus: [reply('200 Très bien')],
  large: [reply('200 OK', [], 'x'.repeat(500_000))],
  chunksAtOnce: [`${CHUNKED}1\r\n[\r\n1\r\n]\r\n0\r\nx-sum: 1\r\n\r\n`],
  chunksApart: [CHUNKED, '1\r\n[\r\n', '1\r\n]\r\n0\r\n\r\n'],
  bomApart: [CHUNKED, '5\r\n\ufeff{}\r\n0\r\n\r\n'],
  characterApart: [Buffer.from(`${CHUNKED}2\r\n"\xc3\r\n`, 'latin1'), Buffer.from('2\r\n\xa9"\r\n0\r\n\r\n', 'latin1')],
  hints: ['HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\n', reply('200 OK')],
  gzip: [reply('200 OK', ['Content-Encoding: gzip'], gzipSync('{}'))],
  deflate: [reply('200 OK', ['content-encoding: deflate'], deflateSync('{}'))],
  brotli: [reply('200 OK', ['content-encoding: br'], brotliCompressSync('{}'))],
  gzipApart: [
    `HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\ncontent-length: ${ZIPPED.length}\r\n\r\n`,
    ZIPPED.subarray(0, 20),
    ZIPPED.subarray(20),
  ],
  gzipLarge: [reply('200 OK', ['content-encoding: gzip'], gzipSync('x'.repeat(2_000_000)))],
  gzipRandom: [reply('200 OK', ['content-encoding: gzip'], gzipSync(randomBytes(300_000).toString('hex')))],
  gzipCutShort: [reply('200 OK', ['content-encoding: gzip'], ZIPPED.subarray(0, -6))],
  gzipEmpty: [reply('200 OK', ['content-encoding: gzip'], '')],
  gzipTwice: [reply('200 OK', ['content-encoding: gzip', 'content-encoding: gzip'], gzipSync(ZIPPED))],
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
    if (/transfer-encoding: chunked/i.test(pending) && !pending.endsWith('0\r\n\r\n')) return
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
  // By then a large body has paused its connection, and a small one has ended.
  late: (response) => new Promise((resolve) => setTimeout(resolve, 30)).then(() => response.text()),
  twice: (response) => Promise.all([attempt(() => response.json()), attempt(() => response.text())]),
  async afterOneChunk(response) {
    const reader = response.body.getReader()
    await reader.read()
    reader.releaseLock()
    return response.text().finally(() => response.body.cancel())
  },
  borrowed: (response) => Response.prototype.text.call(response),
  rewrapped: (response) => new Response(response.body, response).text(),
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
async function observe(fetch, path, init, read, looksFirst) {
  received.length = 0
  const result = await attempt(async () => {
    const given = init()
    const response = await (given instanceof Request ? fetch(given) : fetch(new URL(path, 'http://orders').href, given))
    const early = looksFirst && (await describeResponse(response))
    const body = await attempt(() => read(response))
    const before = early || [response.status, ...response.headers]
    return {
      before,
      request: given instanceof Request && [given.bodyUsed, await attempt(() => given.text())],
      body,
      used: [response.bodyUsed, response.body?.locked],
      again: await attempt(() => response.text()),
      clone: await attempt(() => void response.clone()),
    }
  })
  return { result, received: [...received] }
}

async function expectSame(path, init = () => undefined, read = READERS.text) {
  for (const looksFirst of [true, false]) {
    const theirs = await observe(fetch, path, init, read, looksFirst)
    expect(await observe(lb.fetch, path, init, read, looksFirst)).toEqual(theirs)
  }
}

it('takes the shortcut for a plain call, so that the cases below put it to the test', async () => {
  const tookShortcut = async (path, init = undefined) => {
    const response = await lb.fetch(path.url ? path : `http://orders${path}`, init)
    await response.text()
    return Object.hasOwn(response, 'url')
  }
  const plain = [
    ['/json'],
    ['/404', { method: 'POST', body: 'x', headers: { A: 'b' } }],
    ['/json', { method: 'PUT', body: new Uint8Array(1) }],
    ['/json', { method: 'POST', body: new URLSearchParams('a=1') }],
  ]
  for (const [path, init] of plain) expect([path, await tookShortcut(path, init)]).toEqual([path, true])
  const others = [
    ...['/gzip', '/large', '/chunksApart', new Request('http://orders/json')].map((path) => [path]),
    ['/json', { cache: 'no-store' }],
    ['/json', { signal: new AbortController().signal }],
  ]
  for (const [path, init] of others) expect([path, await tookShortcut(path, init)]).toEqual([path, false])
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
    await expectSame(`/${name}`, () => ({ signal: new AbortController().signal, redirect: 'manual' }))
    await expectSame('', () => new Request(`http://orders/${name}`, { method: 'PUT', body: 'é' }))
  })

  describe.each(Object.keys(READERS))('read by %s', (reader) => {
    it.each([
      'json',
      'form',
      'empty',
      'bom',
      'bomApart',
      'gzipLarge',
      '204',
      'large',
      'chunksAtOnce',
      'chunksApart',
      'gzip',
      'gzipApart',
    ])('%s', async (name) => {
      await expectSame(`/${name}`, undefined, READERS[reader])
      await expectSame(`/${name}`, () => ({ signal: new AbortController().signal }), READERS[reader])
    })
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
      ...[
        new URLSearchParams({ a: 'é &' }),
        new URLSearchParams(),
        Buffer.from('abc'),
        new Uint8Array(0),
        new Uint16Array([1, 2, 3]).subarray(1),
        new DataView(new ArrayBuffer(4), 1, 2),
        new ArrayBuffer(3),
        new Uint8Array(new SharedArrayBuffer(2)),
        new Blob(['a'], { type: 'a/b' }),
      ].map((body) => ({ method: 'POST', body })),
      { signal: null },
      { signal: {} },
      { redirect: 'nowhere' },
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
        new Headers(),
        new Headers([
          ['Zz', "', b: '"],
          ['A-a', '1'],
          ['a-A', '2'],
          ['Cookie', 'a=1'],
          ['cookie', 'b=2'],
        ]),
        new Headers([
          ['set-cookie', 'a'],
          ['Set-Cookie', 'b'],
          ['a.b', '1'],
        ]),
        new Headers({ 'Accept-Encoding': 'identity', a: '', b: 'é' }),
        new Headers(Array.from({ length: 120 }, (_, index) => [`X-${200 - index}`, 'v'])),
        [['X-A', '1']],
        null,
      ].map((headers) => ({ headers })),
      { cache: 'no-store' },
      { integrity: 'sha256-wrong' },
      { redirect: 'error' },
      { referrer: 'http://a/' },
      { signal: AbortSignal.abort('enough') },
    ].map((init) => [init]),
  )('with %j', async (init) => {
    await expectSame('/json', () => init)
    // Node 24 alone forgets a Request's referrer, which is not worth copying.
    if (!init?.referrer) await expectSame('', () => new Request('http://orders/json', init))
  })

  it('with a Request whose body is a stream, is used, or has lost its type', async () => {
    const post = (body) => new Request('http://orders/json', { method: 'POST', body, duplex: 'half' })
    const changed = (change) => () => {
      const request = post('a')
      change(request)
      return request
    }
    await expectSame(
      '',
      changed((request) => request.text()),
    )
    await expectSame(
      '',
      changed((request) => request.headers.delete('content-type')),
    )
    await expectSame('', () => post('a').clone())
    await expectSame('', () => post(new Blob([]).stream()))
  })
})

describe.each(['json', 'chunksApart', 'gzip', 'gzipApart', 'large'])('aborted after the headers of %s', (name) => {
  it.each([
    ['before it is read', (response, abort) => abort() ?? response.text()],
    ['before its stream is read', (response, abort) => abort() ?? response.body.getReader().read()],
    ['as it is read', (response, abort) => Promise.all([response.text(), abort()])],
    ['after it was read', (response, abort) => response.text().finally(abort)],
  ])('fails alike %s', async (_when, read) => {
    for (const reason of [undefined, new Error('enough')]) {
      let controller
      const init = () => ({ signal: (controller = new AbortController()).signal })
      await expectSame(`/${name}`, init, (response) => read(response, () => controller.abort(reason)))
    }
  })
})

it('ends all the calls that share a signal with one abort', async () => {
  const controller = new AbortController()
  const call = () => lb.fetch('http://orders/json', { signal: controller.signal }).catch((reason) => reason)
  const waiting = Array.from({ length: 20 }, call)
  controller.abort('enough')
  expect(new Set(await Promise.all(waiting))).toEqual(new Set(['enough']))
  await vi.waitFor(() => expect(lb.snapshot().services[0].inFlight).toBe(0))
})

describe('an application that changes what fetch gives', () => {
  it.each(['json', 'text', 'clone'])('sees each call of its own Response.prototype.%s', async (name) => {
    const spy = vi.spyOn(Response.prototype, name)
    onTestFinished(() => spy.mockRestore())
    for (const path of ['/json', '/json', '/chunksApart', '/gzip'])
      await (await lb.fetch(`http://orders${path}`))[name]()
    expect(spy).toHaveBeenCalledTimes(4)
  })

  it.each([
    [
      'a Proxy',
      (response) =>
        new Proxy(response, { get: (target, key) => target[key]?.bind?.(target) ?? target[key] }).clone().url,
    ],
    ['its own url', (response) => Object.defineProperty(response, 'url', { value: '/mine' }).url],
    ['its own clone', (response) => Object.assign(response, { clone: () => 'mine' }).clone()],
    ['a spy on url', (response) => vi.spyOn(response, 'url', 'get').mockReturnValue('/spied') && response.url],
  ])('can use %s', (_, read) => expectSame('/json', undefined, read))

  it("has its wrapper called, even one that passes for the runtime's fetch", async () => {
    const [runtimeFetch, sourceText] = [fetch, Function.prototype.toString]
    let calls = 0
    const wrapper = (...args) => {
      calls += 1
      return runtimeFetch(...args)
    }
    onTestFinished(() => {
      globalThis.fetch = runtimeFetch
      Function.prototype.toString = sourceText
    })
    globalThis.fetch = Object.assign(wrapper, { toString: () => String(runtimeFetch) })
    Function.prototype.toString = function () {
      return sourceText.call(this === wrapper ? runtimeFetch : this)
    }
    await tally(3, () => fetchText(lb, 'http://orders/json'))
    expect(calls).toBe(3)
  })

  it("keeps a fallback's response and a Request's service when the global classes are replaced, as by Hono", async () => {
    const { url } = await backend('backup', (_, response) => response.writeHead(404).end('no such order'))
    const empty = balancerFor([], { fallback: () => undiciFetch(url, { dispatcher: new Agent() }) })
    const request = new Request('http://orders/7')
    vi.stubGlobal('Response', class extends Response {})
    vi.stubGlobal('Request', class extends Request {})
    onTestFinished(() => vi.unstubAllGlobals())
    const response = await empty.fetch(request)
    expect([response.status, await response.text()]).toEqual([404, 'no such order'])
    expect((await empty.explain(request)).serviceId).toBe('orders')
  })

  it('frees the connection of a response that it drops unread', async () => {
    setFlagsFromString('--expose-gc')
    const collect = runInNewContext('gc')
    const reports = balancerFor([await backend('a', (_, response) => response.end(Buffer.alloc(20_000_000)))])
    await tally(3, () => reports.fetch('http://orders/').then(({ ok }) => ok))
    await eventually(() => {
      collect()
      expect(reports.snapshot().services[0].inFlight).toBe(0)
    })
  })
})

it('sends what fetch sends to an https URL', async () => {
  const { ca, issue } = certificateAuthority()
  const { url, requests } = await backend('secure', undefined, { tls: issue('127.0.0.1') })
  const secure = balancerFor([url], { tls: { ca } })
  const responses = []
  for (const init of [{ cache: 'default' }, { headers: { 'accept-encoding': 'x' } }, {}, {}])
    responses.push(await secure.fetch('https://orders/', init))
  expect(responses.map((response) => Object.hasOwn(response, 'url'))).toEqual([false, false, false, true])
  expect(Object.entries(requests[3].headers)).toEqual(Object.entries(requests[0].headers))
})

it('reads no further ahead of a slow reader than its buffers hold', async () => {
  let written = 0
  const { url } = await backend('endless', (_request, response) => {
    const write = () => {
      do written += 16_384
      while (response.write(Buffer.alloc(16_384)))
    }
    response.on('drain', write)
    write()
  })
  const endless = balancerFor([url])
  await (await endless.fetch('http://orders/')).body.cancel()
  written = 0
  const response = await endless.fetch('http://orders/')
  const reader = response.body.getReader()
  let read = 0
  while (read < 30_000_000) read += (await reader.read()).value.length
  expect(written - read).toBeLessThan(20_000_000)
  await reader.cancel()
  expect(endless.snapshot().services[0].inFlight).toBe(0)
})
