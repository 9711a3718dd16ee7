import { once } from 'node:events'
import { createServer } from 'node:net'
import { promisify } from 'node:util'
import grpc from '@grpc/grpc-js'
import grpcPackage from '@grpc/grpc-js/package.json'
import { describe, expect, it, onTestFinished } from 'vitest'
import { grpcChannel } from '../../src/grpc-channel.js'
import { internalsOf } from '../../src/http/internals.js'
import { balancerFor, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { recordingLogger } from '../support/logger.js'
import { freePort } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'
import { clientOf, get, grpcServer, join, metadataOf } from './support.js'

const { status: Code } = grpc
const inOrder = { strategy: () => ({ choose: (instances) => instances[0] }) }
const failing = (code, metadata = undefined) => ({
  get: (_call, answer) => answer({ code, details: 'no', metadata }),
  list: (call) => call.emit('error', { code, details: 'no' }),
  join: (call, answer) => call.resume().on('end', () => answer({ code, details: 'no' })),
})
const silent = { get() {} }
const dead = async () => ({ host: '127.0.0.1', port: await freePort() })
const instancesOf = (lb) => lb.snapshot().services[0].instances
const codeOf = (promise) => promise.then(String, ({ code }) => Code[code])

describe('calls', () => {
  it('are balanced one by one, also when they do not wait for each other', async () => {
    const client = clientOf(balancerFor([await grpcServer('a'), await grpcServer('b')]))
    expect(await tally(100, () => get(client), 20)).toEqual({ a: 50, b: 50 })
  })

  it('work in every shape, and move on from a dead instance', async () => {
    const client = clientOf(balancerFor([await dead(), await grpcServer('a')], { ...inOrder, circuitBreaker: false }))
    const letters = Array.from({ length: 200 }, (_, index) => `${index},`)
    expect(await get(client)).toBe('a')
    expect(await client.list('xyz').toArray()).toEqual(['a x', 'a y', 'a z'])
    expect(await client.list(' ').toArray()).toEqual([])
    expect(await join(client, letters)).toBe(`a ${letters.join('')}`)
    const chat = client.chat()
    for (const text of ['one', 'two']) {
      chat.write(text)
      expect(await once(chat, 'data')).toEqual([`a ${text}`])
    }
    expect((await once(chat.end(), 'status'))[0].code).toBe(Code.OK)
  })

  it('pass headers, trailers, binary metadata and the peer through', async () => {
    const a = await grpcServer('a', {
      get(call, answer) {
        call.sendMetadata(metadataOf({ first: '1' }))
        answer(null, String(call.metadata.get('raw-bin')[0][0]), metadataOf({ last: '2' }))
      },
    })
    const lb = balancerFor([a], { transformers: ({ headers }) => void Object.assign(headers, { added: 'yes' }) })
    const answer = gate()
    const call = clientOf(lb).get('?', metadataOf({ 'raw-bin': Buffer.from([255]) }), (_, text) => answer.open(text))
    const [[head], [status]] = await Promise.all([once(call, 'metadata'), once(call, 'status')])
    expect([await answer, head.get('first'), status.metadata.get('last')]).toEqual(['255', ['1'], ['2']])
    expect(a.calls[0].metadata.get('added')).toEqual(['yes'])
    expect(call.getPeer()).toBe(`127.0.0.1:${a.port}`)
  })

  it('send a message that is too large to keep, also after a failover', async () => {
    const a = await grpcServer('a', { get: (call, answer) => answer(null, String(call.request.length)) })
    expect(await get(clientOf(balancerFor([await dead(), a], inOrder)), 'x'.repeat(3e6))).toBe('3000000')
  })

  it('name a service that has no instance, and the cause of a failed connection', async () => {
    await expect(get(clientOf(balancerFor([])))).rejects.toThrow(/^14 UNAVAILABLE: Service "orders" has no instances/)
    await expect(get(clientOf(balancerFor([await dead()])))).rejects.toThrow(/^14 .*"orders".*ECONNREFUSED/)
  })

  it('call back the write that is under way when the call ends', async () => {
    const stream = clientOf(balancerFor([await dead()])).join(() => {})
    const write = (text) => new Promise((resolve) => stream.write(text, () => resolve(text)))
    expect(await write('before the end')).toBe('before the end')
  })

  it('do not run the fallback, which is no message', async () => {
    expect(await codeOf(get(clientOf(balancerFor([], { fallback: () => 'spare' }))))).toBe('UNAVAILABLE')
  })
})

describe('metadata', () => {
  const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] }

  it('picks a lane, and carries the marks', async () => {
    const gray = await grpcServer('gray')
    const lb = balancerFor([await grpcServer('prod'), gray.with({ version: 'gray' })], { canary })
    const client = clientOf(lb)
    const headers = { gray: 'true' }
    const calls = [get(client), get(client, '?', metadataOf(headers)), lb.withContext({ headers }, () => get(client))]
    expect(await Promise.all(calls)).toEqual(['prod', 'gray', 'gray'])
    expect(gray.calls.map(({ metadata }) => metadata.get('gray'))).toEqual([['true'], ['true']])
  })

  it("keeps each call's marks in its callback", async () => {
    const lb = balancerFor([await grpcServer('prod'), (await grpcServer('gray')).with({ version: 'gray' })], { canary })
    const client = clientOf(lb)
    const twice = () => new Promise((resolve) => client.get('?', () => resolve(get(client))))
    expect(await Promise.all([lb.withContext({ headers: { gray: 'true' } }, twice), twice()])).toEqual(['gray', 'prod'])
  })

  it('leaves out a mark that it cannot hold, and says so', async () => {
    const logger = recordingLogger()
    const lb = balancerFor([await grpcServer('a')], {}, { propagate: ['user'], logger })
    expect(await lb.withContext({ headers: { user: 'Zoë' } }, () => get(clientOf(lb)))).toBe('a')
    expect(logger.lines).toContainEqual(expect.stringMatching(/^warn .*left "user" out/))
  })
})

describe('repeats', () => {
  it.each([
    [{}, undefined, 'UNAVAILABLE'],
    [{}, { idempotent: true }, 'good'],
    [{ retry: { paths: ['/test.Orders/Get'] } }, undefined, 'good'],
    [{ retry: { paths: ['/test.Orders/List'] } }, undefined, 'UNAVAILABLE'],
  ])('only what is declared safe: %j and %j give %s', async (service, options, outcome) => {
    const good = await grpcServer('good')
    const lb = balancerFor([await grpcServer('sick', failing(Code.UNAVAILABLE)), good], { ...inOrder, ...service })
    expect(await codeOf(get(clientOf(lb, options)))).toBe(outcome)
    const attempts = good.calls.map(({ metadata }) => metadata.get('grpc-previous-rpc-attempts'))
    expect(attempts).toEqual(outcome === 'good' ? [['1']] : [])
  })

  it('sends a whole stream again, unless it has outgrown what is kept', async () => {
    const instances = [await grpcServer('sick', failing(Code.UNAVAILABLE)), await grpcServer('good')]
    const client = clientOf(balancerFor(instances, inOrder), { idempotent: true, retry: { maxReplayBytes: 50 } })
    expect(await client.list('x').toArray()).toEqual(['good x'])
    expect(await join(client, [...'x'.repeat(50)])).toBe(`good ${'x'.repeat(50)}`)
    expect(await codeOf(join(client, [...'x'.repeat(51)]))).toBe('UNAVAILABLE')
  })

  it('nothing once headers have come, but holds the failure against the instance', async () => {
    const sick = await grpcServer('sick', {
      list: (call) => call.write('one', () => call.emit('error', { code: Code.UNAVAILABLE })),
    })
    const lb = balancerFor([sick, await grpcServer('good')], inOrder)
    expect(await codeOf(clientOf(lb, { idempotent: true }).list(' ').toArray())).toBe('UNAVAILABLE')
    expect(instancesOf(lb)[0]).toMatchObject({ inFlight: 0, failures: 1 })
  })

  it('nothing after a pushback that says stop', async () => {
    const sick = await grpcServer('sick', failing(Code.UNAVAILABLE, metadataOf({ 'grpc-retry-pushback-ms': '-1' })))
    const client = clientOf(balancerFor([sick, await grpcServer('good')], inOrder), { idempotent: true })
    expect(await codeOf(get(client))).toBe('UNAVAILABLE')
  })

  it('no call whose connection was lost after it arrived', async () => {
    const good = await grpcServer('good')
    const crashing = await grpcServer('crashing', { get: () => crashing.stop() })
    expect(await codeOf(get(clientOf(balancerFor([crashing, good], inOrder))))).toMatch(/UNAVAILABLE|CANCELLED/)
    expect(good.calls).toEqual([])
  })

  it('a safe call that waits on a silent instance, with no timeout set', async () => {
    const handlers = {}
    const client = clientOf(balancerFor([await grpcServer('a', handlers), await grpcServer('b')]), { idempotent: true })
    await tally(100, () => get(client), 4)
    Object.assign(handlers, silent)
    expect(await tally(40, () => get(client), 20)).toEqual({ b: 40 })
  })

  it('loses no call, and sends none twice, while instances restart in turn', async () => {
    const servers = await Promise.all(['a', 'b', 'c'].map((name) => grpcServer(name)))
    const client = clientOf(balancerFor(servers, { circuitBreaker: false }))
    let rolling = true
    let made = 0
    const load = Array.from({ length: 16 }, async () => {
      while (rolling) await get(client, String(made++))
    })
    for (const { port, drain } of [...servers]) {
      await eventually(() => expect(servers.at(-1).calls.length).toBeGreaterThan(50))
      await drain()
      servers.push(await grpcServer('new', {}, { port }))
    }
    rolling = false
    await Promise.all(load)
    expect(servers.flatMap(({ calls }) => calls).length).toBe(made)
  })
})

it.each([
  ['UNKNOWN', 'open'],
  ['DEADLINE_EXCEEDED', 'open'],
  ['INTERNAL', 'open'],
  ['UNAVAILABLE', 'open'],
  ['DATA_LOSS', 'open'],
  ['NOT_FOUND', 'closed'],
  ['UNIMPLEMENTED', 'closed'],
  ['RESOURCE_EXHAUSTED', 'closed'],
])('leaves the breaker after many a %s %s', async (name, state) => {
  const lb = balancerFor([await grpcServer('a', failing(Code[name]))])
  const states = new Set(['closed'])
  lb.events.subscribe((event) => event.type === 'breaker' && states.add(event.state))
  const client = clientOf(lb)
  expect(await tally(30, () => codeOf(get(client)))).toEqual({ [name]: 30 })
  expect([...states].at(-1)).toBe(state)
})

describe('deadlines and cancellation', () => {
  it('tells the instance the deadline, and ends the call there', async () => {
    const a = await grpcServer('a', silent)
    const lb = balancerFor([a, await grpcServer('b')], inOrder)
    const deadline = Date.now() + 1000
    expect(await codeOf(get(clientOf(lb, { idempotent: true }), '?', undefined, { deadline }))).toBe(
      'DEADLINE_EXCEEDED',
    )
    expect(Math.abs(a.calls[0].getDeadline() - deadline)).toBeLessThan(900)
    expect(instancesOf(lb).map(({ failures, inFlight }) => [failures, inFlight])).toEqual([
      [1, 0],
      [0, 0],
    ])
  })

  it('ends a call whose deadline passes before it has a connection, and leaves such an instance in time', async () => {
    const mute = createServer((socket) => onTestFinished(() => void socket.destroy())).listen(0, '127.0.0.1')
    await once(mute, 'listening')
    onTestFinished(() => void mute.close())
    const instances = [{ host: '127.0.0.1', port: mute.address().port }, await grpcServer('a')]
    const patient = clientOf(balancerFor(instances, inOrder))
    expect(await codeOf(get(patient, '?', undefined, { deadline: Date.now() + 50 }))).toBe('DEADLINE_EXCEEDED')
    expect(await codeOf(get(patient, '?', undefined, { deadline: 0 }))).toBe('DEADLINE_EXCEEDED')

    // grpc-js 1.12 calls a channel ready at the TCP connection, so there the call is sent and waits for its deadline.
    const readyBeforeSettings = grpcPackage.version.startsWith('1.12.')
    const hasty = clientOf(balancerFor(instances, { ...inOrder, timeout: { connect: 300 } }))
    const deadline = Date.now() + (readyBeforeSettings ? 500 : 60_000)
    expect(await codeOf(get(hasty, '?', undefined, { deadline }))).toBe(readyBeforeSettings ? 'DEADLINE_EXCEEDED' : 'a')
  })

  it('keeps a timeout.attempt that the user set', async () => {
    const lb = balancerFor([await grpcServer('a', silent)], { timeout: { attempt: 200 } })
    await expect(get(clientOf(lb))).rejects.toThrow(/^4 DEADLINE_EXCEEDED.*timeout\.attempt/)
  })

  it.each(['before', 'after'])('cancels at the instance %s its first answer', async (when) => {
    const a = await grpcServer('a', { list: (call) => when === 'after' && call.write('one') })
    const lb = balancerFor([a])
    const stream = clientOf(lb).list(' ')
    await (when === 'after' ? once(stream, 'data') : eventually(() => expect(a.calls).toHaveLength(1)))
    stream.cancel()
    expect((await once(stream, 'error'))[0].code).toBe(Code.CANCELLED)
    await eventually(() => expect(a.calls[0].cancelled).toBe(true))
    expect(instancesOf(lb)[0]).toMatchObject({ inFlight: 0, failures: 0 })
  })

  it("takes the deadline and the cancellation of a server's own call", async () => {
    const inner = await grpcServer('inner', silent)
    const onward = clientOf(balancerFor([inner]))
    const outer = await grpcServer('outer', { get: (parent) => onward.get('?', { parent }, () => {}) })
    const call = clientOf(balancerFor([outer])).get('?', { deadline: Date.now() + 60_000 }, () => {})
    await eventually(() => expect(inner.calls).toHaveLength(1))
    expect(inner.calls[0].getDeadline()).toBeLessThan(Date.now() + 70_000)
    call.cancel()
    await eventually(() => expect(inner.calls[0].cancelled).toBe(true))
  })

  it('waits for an instance when the call asks to', async () => {
    const lb = balancerFor([])
    const client = clientOf(lb)
    const waiting = metadataOf({}, { waitForReady: true })
    expect(await codeOf(get(client, '?', waiting, { deadline: Date.now() + 100 }))).toBe('DEADLINE_EXCEEDED')
    const answer = get(client, '?', waiting)
    const ready = promisify(client.waitForReady).call(client, Date.now() + 20_000)
    lb.discovery.set('orders', [(await grpcServer('a')).with({})])
    expect(await Promise.all([answer, ready])).toEqual(['a', undefined])
  })
})

describe('connections', () => {
  it.each(['gRPC_port', 'gRPC.port'])('go to the port in %s, and past an instance whose port is none', async (key) => {
    const { port } = await grpcServer('a')
    const instances = [
      { host: '127.0.0.1', port: 8, metadata: { [key]: 'soon' } },
      { host: '127.0.0.1', port: 9, metadata: { [key]: port } },
    ]
    expect(await get(clientOf(balancerFor(instances, inOrder)))).toBe('a')
  })

  it('reach an instance as soon as it is back', async () => {
    const instance = await dead()
    const client = clientOf(balancerFor([instance]))
    expect(await codeOf(get(client))).toBe('UNAVAILABLE')
    await grpcServer('a', {}, { port: instance.port })
    expect(await get(client)).toBe('a')
  })

  it('let a stream finish on an instance that has left, and then close', async () => {
    const a = await grpcServer('a')
    const lb = balancerFor([a])
    const chat = clientOf(lb).chat()
    chat.write('one')
    await once(chat, 'data')
    const [channel] = [...internalsOf(lb).engine.services.get('orders').roster.members()][0].connections.values()
    lb.discovery.set('orders', [])
    chat.write('two')
    expect([await once(chat, 'data'), channel.closed]).toEqual([['a two'], false])
    await once(chat.end(), 'status')
    expect(channel.closed).toBe(true)
  })

  it('end with the balancer', async () => {
    const lb = balancerFor([await grpcServer('a')])
    const client = clientOf(lb)
    const chat = client.chat()
    chat.write('one')
    await once(chat, 'data')
    const [[error]] = await Promise.all([once(chat, 'error'), lb.close({ grace: 0 })])
    expect(error.message).toMatch(/^14 .*closed/)
    expect(await codeOf(get(client))).toBe('UNAVAILABLE')
  })

  it("use TLS with the service's option or with given credentials, and call credentials", async () => {
    const authority = certificateAuthority()
    const pair = authority.issue('orders.test')
    const ca = Buffer.from(authority.ca)
    const keys = [{ cert_chain: Buffer.from(pair.cert), private_key: Buffer.from(pair.key) }]
    const a = await grpcServer('a', {}, { credentials: grpc.ServerCredentials.createSsl(ca, keys, true) })
    const own = authority.issue('client.test')
    const secure = [{ ...a.with({}), secure: true }]
    const client = clientOf(balancerFor(secure, { tls: { ca, ...own, servername: 'orders.test' } }))
    const credentials = grpc.credentials.createFromMetadataGenerator((_, done) =>
      done(null, metadataOf({ token: 't' })),
    )
    expect(await get(client, '?', undefined, { credentials })).toBe('a')
    expect(a.calls[0].metadata.get('token')).toEqual(['t'])

    const given = grpc.credentials.createSsl(ca, Buffer.from(own.key), Buffer.from(own.cert))
    expect(await get(clientOf(balancerFor([a], { tls: { servername: 'orders.test' } }), { credentials: given }))).toBe(
      'a',
    )
    const wrongName = clientOf(balancerFor(secure, { tls: { ca, ...own, servername: 'other.test' } }))
    await expect(get(wrongName)).rejects.toThrow(/^14 .*altnames/)
  })

  it('take the options of grpc-js', async () => {
    const channelOptions = { 'grpc.max_receive_message_length': 2 }
    const client = clientOf(balancerFor([await grpcServer('long')]), { channelOptions })
    expect(await codeOf(get(client))).toBe('RESOURCE_EXHAUSTED')
  })
})

it('refuses wrong options when it is made', () => {
  const lb = balancerFor([])
  expect(() => grpcChannel(lb, 'orders', { idempotnet: true })).toThrow(/idempotnet.*"idempotent"/s)
  expect(() => grpcChannel(lb, 'orders', { timeout: { total: 'soon' } })).toThrow(/timeout\.total/)
  expect(() => grpcChannel(lb)).toThrow(/service name/)
})
