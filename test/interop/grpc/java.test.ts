import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join as joinPath } from 'node:path'
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { gatewayWith, route } from '../../gateway/support.js'
import { clientOf, get, join, plainClientOf } from '../../grpc/support.js'
import { balancerFor, tally } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { eventually } from '../../support/wait.js'
import { mavenFixture, run } from '../support/install.mjs'
import { accepts, freePort, QUICK_START, scratchFolder, startServer } from '../support/server.mjs'

let target
let a
let b

/** It is listed as grpc-spring lists itself: at its HTTP port, with the gRPC port in the metadata. */
async function startJava(name, ...tls) {
  const port = await freePort()
  const args = [...QUICK_START, '-cp', `${target}/classes:${target}/dependency/*`, 'interop.Orders', name, port, ...tls]
  const server = await startServer({ command: 'java', args, ready: accepts(port) })
  const describe = (metadata) => ({ host: '127.0.0.1', port: port + 1, metadata: { gRPC_port: port, ...metadata } })
  return Object.assign(server, { with: describe })
}

beforeAll(async () => {
  target = await mavenFixture(new URL('grpc-java', import.meta.url))
  ;[a, b] = await Promise.all([startJava('a'), startJava('b')])
})
afterAll(() => Promise.all([a.stop(), b.stop()]))

it('balances each call', async () => {
  const client = clientOf(balancerFor([a, b], { circuitBreaker: false }))
  expect(await tally(200, () => get(client), 20)).toEqual({ a: 100, b: 100 })
})

it('streams in every direction', async () => {
  const client = clientOf(balancerFor([a]))
  const texts = Array.from({ length: 500 }, (_, index) => `${index},`)
  expect(await client.list('xy').toArray()).toEqual(['a x', 'a y'])
  expect(await join(client, texts)).toBe(`a ${texts.join('')}`)
  const chat = client.chat()
  chat.write('one')
  expect(await once(chat, 'data')).toEqual(['a one'])
  expect((await once(chat.end(), 'status'))[0].code).toBe(0)
})

it('picks a lane by a mark, and sends the mark on', async () => {
  const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] }
  const lb = balancerFor([a, b.with({ version: 'gray' })], { canary })
  const call = () => get(clientOf(lb), 'gray')
  expect([await lb.withContext({ headers: { gray: 'true' } }, call), await call()]).toEqual(['b true', 'a null'])
})

it('repeats after UNAVAILABLE only what is declared safe', async () => {
  const outcomes = (options) => {
    const client = clientOf(balancerFor([a, b]), options)
    return tally(4, () => get(client, 'fail a').catch(({ details }) => details))
  }
  expect(await outcomes({ idempotent: true })).toEqual({ b: 4 })
  expect(await outcomes({})).toEqual({ b: 2, 'not now': 2 })
})

it('passes a deadline and a cancellation on', async () => {
  const client = clientOf(balancerFor([a]))
  expect(await get(client, 'deadline', undefined, { deadline: Date.now() + 20_000 })).toBe('true')
  await expect(get(client, 'hang', undefined, { deadline: Date.now() + 500 })).rejects.toMatchObject({ code: 4 })
  const call = client.get('hang', () => {})
  await get(client)
  call.cancel()
  await eventually(() => expect(a.output().match(/ended/g)).toHaveLength(2))
})

it('calls over TLS', async () => {
  const authority = certificateAuthority()
  const folder = scratchFolder('grpc')
  const files = Object.entries(authority.issue('orders.test')).map(([name, pem]) => {
    writeFileSync(joinPath(folder, name), pem)
    return joinPath(folder, name)
  })
  const secure = await startJava('secure', ...files)
  onTestFinished(() => secure.stop())
  const lb = balancerFor([{ ...secure.with(), secure: true }], { tls: { ca: authority.ca, servername: 'orders.test' } })
  expect(await get(clientOf(lb))).toBe('secure')
})

/** Stops `leaving` under 16 callers, any of whose failures rejects. */
async function expectNoLostCall(client, leaving, signal) {
  let answered = 0
  let running = true
  const caller = async () => {
    while (running) if ((await get(client)) === 'leaving') answered++
  }
  const stop = async () => {
    await eventually(() => expect(answered).toBeGreaterThan(200))
    await leaving.stop(signal)
    expect(await tally(20, () => get(client))).toEqual({ a: 20 })
  }
  await Promise.all([...Array.from({ length: 16 }, caller), stop().finally(() => (running = false))])
}

it.each([
  ['shuts down in order, with default options', 'SIGTERM', {}],
  ['is killed, if calls are safe to repeat', 'SIGKILL', { idempotent: true }],
])('loses no call when an instance %s', async (_how, signal, options) => {
  const leaving = await startJava('leaving')
  const client = clientOf(balancerFor([a, leaving]), options)
  await expectNoLostCall(client, leaving, signal)
})

describe('through the gateway', () => {
  const gatewayTo = (...servers) =>
    gatewayWith(
      { routes: [route('lb://orders', 'Path=/test.Orders/**')], server: { http2: { enabled: true } } },
      { discovery: staticDiscovery({ orders: servers.map((server) => server.with()) }) },
    )

  it('serves a Java client in all four shapes, and gives it statuses', async () => {
    const { port } = await gatewayTo(a)
    const args = [...QUICK_START, '-cp', `${target}/classes:${target}/dependency/*`, 'interop.Caller', String(port)]
    expect((await run('java', args)).trim().split('\n')).toEqual([
      'Get [a] OK',
      'List [a x, a y] OK',
      'Join [a xy] OK',
      'Chat [a x, a y] OK',
      'Get [] UNAVAILABLE',
      'Get [true] OK',
      'Lost [] UNIMPLEMENTED',
    ])
  })

  it('loses no call when an instance shuts down in order', async () => {
    const leaving = await startJava('leaving')
    const client = plainClientOf(await gatewayTo(a, leaving))
    await expectNoLostCall(client, leaving, 'SIGTERM')
  })
})
