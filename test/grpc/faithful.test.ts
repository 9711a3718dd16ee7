// The channel beside a plain one of grpc-js, and the faults that must not cost an instance or a call.
import { once } from 'node:events'
import { constants, createServer as createHttp2Server } from 'node:http2'
import { connect, createServer } from 'node:net'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import grpc from '@grpc/grpc-js'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished } from 'vitest'
import { balancerFor, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { eventually } from '../support/wait.js'
import { clientOf, get, grpcServer, metadataOf, ORDERS, plainClientOf } from './support.js'

const inOrder = { strategy: () => ({ choose: (instances) => instances[0] }) }
const instancesOf = (lb) => lb.snapshot().services[0].instances

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return { host: '127.0.0.1', port: server.address().port }
}

it('shows the same as a plain channel, for seeded random calls', async () => {
  const messages = fc.array(fc.record({ size: fc.constantFrom(1, 100, 70_000), turns: fc.nat(2) }), { maxLength: 4 })
  const calls = fc.record({
    name: fc.constantFrom(...Object.keys(ORDERS)),
    asked: messages,
    answered: messages,
    sendsHead: fc.boolean(),
    code: fc.constantFrom(0, 0, 0, 2, 3, 4, 5, 8, 13, 14),
    cancel: fc.constantFrom('never', 'never', 'never', 'at once', 'once it has arrived'),
  })
  const writeAll = async (stream, parts) => {
    for (const [index, { size, turns }] of parts.entries()) {
      for (let turn = 0; turn < turns; turn++) await nextTurn()
      stream.write(String(index).repeat(size))
    }
  }
  let handle
  let plays = 0
  const server = await grpcServer(
    'a',
    Object.fromEntries(Object.keys(ORDERS).map((name) => [name, (...args) => handle(...args)])),
  )

  const play = (client, { name, asked, answered, sendsHead, code, cancel }) => {
    const { requestStream, responseStream } = ORDERS[name]
    const seen = { received: [], arrived: undefined, head: undefined }
    const token = String(++plays)
    handle = async (call, answer) => {
      if (call.metadata.get('token')[0] !== token || cancel === 'at once') return
      const texts = []
      if (requestStream)
        await once(
          call.on('data', (text) => texts.push(text)),
          'end',
        )
      seen.arrived = [requestStream ? texts : call.request, call.metadata.get('own')]
      if (cancel !== 'never') return stream.cancel()
      if (sendsHead) call.sendMetadata(metadataOf({ head: 'yes' }))
      const metadata = metadataOf({ trailer: 'yes' })
      if (responseStream) await writeAll(call, answered)
      if (code === 0) return responseStream ? call.end(metadata) : answer(null, 'done', metadata)
      const error = { code, details: 'as planned', metadata }
      return responseStream ? call.emit('error', error) : answer(error)
    }
    const callback = responseStream ? [] : [(_error, text) => seen.received.push(text)]
    const stream = client[name](...(requestStream ? [] : ['?']), metadataOf({ own: 'value', token }), ...callback)
    stream.on('error', () => {}).on('metadata', (head) => (seen.head = head.get('head')))
    if (responseStream) stream.on('data', (text) => seen.received.push(text))
    if (requestStream) void writeAll(stream, asked).then(() => stream.end())
    if (cancel === 'at once') stream.cancel()
    return new Promise((resolve) => stream.on('status', resolve)).then(async ({ code, details, metadata }) => {
      await nextTurn()
      return { ...seen, code, details, trailer: metadata.get('trailer') }
    })
  }

  const lb = balancerFor([server])
  const [ours, plain] = [clientOf(lb), plainClientOf(server)]
  const isSame = fc.asyncProperty(calls, async (call) => {
    expect(await play(ours, call)).toEqual(await play(plain, call))
  })
  await fc.assert(isSame, { seed: 26, numRuns: 200, timeout: 5000, endOnFailure: true })
  await eventually(() => expect(lb.snapshot().services[0].inFlight).toBe(0))
})

it('takes no more from a piped source once the call has ended', async () => {
  const join = (call, answer) => call.once('data', () => answer({ code: grpc.status.PERMISSION_DENIED }))
  const client = clientOf(balancerFor([await grpcServer('a', { join })]))
  let taken = 0
  const rows = function* () {
    while (taken < 100_000) yield String(taken++).padEnd(1000)
  }
  await new Promise((ended) => Readable.from(rows()).pipe(client.join(ended)))
  const atEnd = taken
  for (let turn = 0; turn < 20; turn++) await nextTurn()
  expect(taken - atEnd).toBeLessThan(100)
})

it('holds no quiet subscription against its instance, nor sends it twice, whether it lasts or meets its deadline', async () => {
  const list = (call) => call.request === 'busy' && call.write('event')
  const servers = await Promise.all(['a', 'b', 'c'].map((name) => grpcServer(name, { list })))
  const lb = balancerFor(servers, { circuitBreaker: { silence: 50 } })
  const client = clientOf(lb, { idempotent: true })
  const events = []
  await tally(30, async () => {
    const stream = client.list('busy').on('error', () => {})
    await once(stream, 'data')
    stream.cancel()
  })
  lb.events.subscribe((event) => events.push(event))
  const deadline = Date.now() + 1000
  await tally(21, () => once(client.list('quiet', { deadline }).resume(), 'error'), 21)
  expect([events, servers.flatMap(({ calls }) => calls).length]).toEqual([[], 51])
  expect(await tally(30, () => get(client))).toEqual({ a: 10, b: 10, c: 10 })
})

it.each([
  ['a deadline', 200, {}],
  ['no deadline', undefined, { idempotent: true }],
])('replaces a connection that a NAT has forgotten, for calls with %s', async (_, time, options) => {
  const behind = await grpcServer('behind')
  const pairs = []
  const nat = createServer((near) => {
    const far = connect(behind.port, '127.0.0.1').on('error', () => {})
    near
      .on('error', () => {})
      .pipe(far)
      .pipe(near)
    pairs.push([near, far])
  })
  onTestFinished(() => void pairs.flat().map((socket) => socket.destroy()))
  const circuitBreaker = { silence: 100, ejectionTime: 200, maxEjectionTime: 200 }
  const client = clientOf(balancerFor([await listening(nat), await grpcServer('other')], { circuitBreaker }), options)
  await tally(40, () => get(client))
  for (const socket of pairs.flat()) socket.unpipe()
  const call = () => get(client, '?', metadataOf({}), time ? { deadline: Date.now() + time } : {})
  await eventually(async () => expect(await call()).toBe('behind'), 20_000)
  expect(pairs.length).toBeGreaterThan(1)
})

describe('a call that is not safe to repeat', () => {
  /** A real HTTP/2 server, since one of grpc-js cannot be made to refuse a stream. */
  const answering = (onStream) => {
    const server = createHttp2Server().on('stream', (stream) => onStream(stream.on('error', () => {})))
    server.on('session', (session) => onTestFinished(() => session.on('error', () => {}).destroy()))
    return listening(server)
  }

  it('moves on from an instance that refuses its stream', async () => {
    const refusing = await answering((stream) => stream.close(constants.NGHTTP2_REFUSED_STREAM))
    const client = clientOf(balancerFor([refusing, await grpcServer('b')], inOrder))
    expect(await tally(10, () => get(client), 10)).toEqual({ b: 10 })
  })

  it('moves on from an instance whose GOAWAY leaves it out, and that takes no new connection', async () => {
    const leaving = createHttp2Server().on('stream', (stream) => {
      stream.on('error', () => {})
      if (stream.id === 1) return stream.respond({ ':status': 200, 'grpc-status': 5 }, { endStream: true })
      leaving.close()
      stream.session.on('error', () => {}).goaway(constants.NGHTTP2_NO_ERROR, 1)
    })
    const client = clientOf(balancerFor([await listening(leaving), await grpcServer('b')], inOrder))
    await expect(get(client)).rejects.toMatchObject({ code: grpc.status.NOT_FOUND })
    expect(await get(client)).toBe('b')
  })

  it("stays where it is if a server only relays another's refusal", async () => {
    const relay = (_, answer) => answer({ code: grpc.status.UNAVAILABLE, details: 'Stream refused by server' })
    const other = await grpcServer('b')
    await expect(get(clientOf(balancerFor([await grpcServer('a', { get: relay }), other], inOrder)))).rejects.toThrow(
      'refused',
    )
    expect(other.calls).toEqual([])
  })
})

describe('a token source', () => {
  const source = (generate) => grpc.credentials.createFromMetadataGenerator(generate)
  const down = source((_, callback) =>
    callback(Object.assign(new Error('issuer is down'), { code: grpc.status.UNAVAILABLE })),
  )

  it.each([
    ['of a call fails', { ofCall: down }, /issuer is down/],
    ['of the channel fails', { ofChannel: down }, /issuer is down/],
    ['of a call hangs', { ofCall: source(() => {}) }, /DEADLINE_EXCEEDED/],
  ])('%s, which is not held against the instance', async (_, { ofCall, ofChannel }, message) => {
    const { ca, issue } = certificateAuthority()
    const { key, cert } = issue('localhost')
    const pair = { private_key: Buffer.from(key), cert_chain: Buffer.from(cert) }
    const server = await grpcServer('a', {}, { credentials: grpc.ServerCredentials.createSsl(null, [pair]) })
    const lb = balancerFor([server], { tls: { servername: 'localhost' } })
    const tls = grpc.credentials.createSsl(Buffer.from(ca))
    const client = clientOf(lb, { credentials: ofChannel ? tls.compose(ofChannel) : tls, idempotent: true })
    await get(client).catch(() => {})
    const call = () => get(client, '?', metadataOf({}), { credentials: ofCall, deadline: Date.now() + 300 })
    await tally(10, () => expect(call()).rejects.toThrow(message), 10)
    expect(instancesOf(lb)).toMatchObject([{ breaker: 'closed', failures: 0, attempts: 11 }])
  })
})
