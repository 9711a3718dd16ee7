import { randomBytes } from 'node:crypto'
import { PassThrough, Readable } from 'node:stream'
import * as undici from 'undici'
import { describe, expect, it } from 'vitest'
import { balancerFor } from '../support/balancer.js'
import { backend, readBody } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

const DATA = randomBytes(200_000)
const pieces = () => [0, 1, 2, 3].map((index) => DATA.subarray(index * 50_000, (index + 1) * 50_000))

/** `a` gets every first attempt. Both keep the bodies that they read. */
async function setUp(retry = {}, firstAnswer = 503) {
  const bodies = []
  const keeping = (status) => (request, response) =>
    readBody(request).then(
      (body) => bodies.push(body) && response.writeHead(status).end(),
      () => {},
    )
  const [a, b] = [await backend('a', keeping(firstAnswer)), await backend('b', keeping(200))]
  const lb = balancerFor([a, b], {
    strategy: () => ({ choose: ([first]) => first }),
    retry: { methods: ['POST'], ...retry },
  })
  return { a, b, lb, bodies }
}

const viaFetch = (body) => async (lb) =>
  (await lb.fetch('http://orders/', { method: 'POST', body: body(), duplex: 'half' })).status
const viaUndici =
  (body) =>
  async ({ dispatcher }) =>
    (await undici.request('http://orders/', { method: 'POST', body: body(), dispatcher })).statusCode

function* reusingOneBuffer() {
  const buffer = Buffer.alloc(50_000)
  for (const piece of pieces()) yield piece.copy(buffer) && buffer
}

describe.each([
  ['bytes through fetch', viaFetch(() => DATA)],
  ['a Blob through fetch', viaFetch(() => new Blob(pieces()))],
  ['a web stream through fetch', viaFetch(() => Readable.toWeb(Readable.from(pieces())))],
  ['a Request', async (lb) => (await lb.fetch(new Request('http://orders/', { method: 'POST', body: DATA }))).status],
  [
    'an lb:// Request',
    async (lb) => (await lb.fetch(new Request('lb://orders/', { method: 'POST', body: DATA }))).status,
  ],
  ['bytes through undici', viaUndici(() => DATA)],
  ['a Blob through undici', viaUndici(() => new Blob(pieces()))],
  ['a Node stream through undici', viaUndici(() => Readable.from(pieces()))],
  ['a generator that reuses its buffer', viaUndici(reusingOneBuffer)],
])('%s', (_kind, post) => {
  it('is replayed byte for byte up to the cap', async () => {
    const { lb, bodies } = await setUp({ maxReplayBytes: DATA.length })
    expect(await post(lb)).toBe(200)
    expect(bodies.map((body) => body.equals(DATA))).toEqual([true, true])
  })

  it('is not repeated beyond the cap', async () => {
    const { lb, bodies } = await setUp({ maxReplayBytes: DATA.length - 1 })
    expect(await post(lb)).toBe(503)
    expect(bodies.map(({ length }) => length)).toEqual([DATA.length])
  })

  it('moves on whole from an instance that it never reached, whatever its size', async () => {
    const { a, lb, bodies } = await setUp({ maxReplayBytes: 10, methods: [] })
    await a.stop()
    expect(await post(lb)).toBe(200)
    expect(bodies.map(({ length }) => length)).toEqual([DATA.length])
  })
})

it('replays a form with the same boundary', async () => {
  const { lb, b, bodies } = await setUp()
  const form = new FormData()
  form.set('name', 'é')
  form.set('file', new Blob([DATA]), 'data.bin')
  await lb.fetch('http://orders/', { method: 'POST', body: form })
  expect(bodies[0].equals(bodies[1])).toBe(true)
  const read = await new Response(bodies[1], {
    headers: { 'content-type': b.requests[0].headers['content-type'] },
  }).formData()
  expect([read.get('name'), read.get('file').size]).toEqual(['é', DATA.length])
})

it('takes over an upload that is still being written', async () => {
  const { a, b, lb, bodies } = await setUp()
  a.handler = (request) => request.once('data', () => request.socket.destroy())
  const body = new PassThrough()
  const call = viaUndici(() => body)(lb)
  body.write('first ')
  await eventually(() => expect(b.requests).toHaveLength(1))
  body.end('second')
  expect([await call, String(bodies)]).toEqual([200, 'first second'])
})

it('streams a large upload at the pace of its reader', async () => {
  const { a, lb } = await setUp()
  const read = gate()
  a.handler = (request, response) => read.then(() => request.resume().on('end', () => response.end()))
  let produced = 0
  const chunk = Buffer.alloc(1024 * 1024)
  const call = viaUndici(function* () {
    while (produced++ < 200) yield chunk
  })(lb)
  let seen
  await eventually(() => expect(a.requests.length === 1 && seen === (seen = produced)).toBe(true))
  expect(produced).toBeLessThan(50)
  read.open()
  expect(await call).toBe(200)
})

it('gives the caller its own stream’s error, and blames no instance', async () => {
  const { lb, b } = await setUp()
  const broken = new Error('disk failed')
  async function* failing() {
    yield 'x'
    throw broken
  }
  await expect(viaUndici(failing)(lb)).rejects.toBe(broken)
  expect([lb.snapshot().services[0].instances[0].failures, b.requests.length]).toEqual([0, 0])
})
