import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { describe, expect, it, onTestFinished } from 'vitest'
import { createClient, get } from '../../src/client/index.js'
import { pollingDiscovery } from '../../src/index.js'
import { Deadline } from '../../src/support/time/deadline.js'
import { balancer, balancerFor, fetchText, named, tally } from '../support/balancer.js'
import { eject } from '../support/faults.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { gate } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })
const firstInstance = (lb) => lb.snapshot().services[0].instances[0]

describe('a stall of this process', () => {
  it.each([
    ['none', 0, 0, 1000],
    ['one that ends in the first half', 0, 400, 1000],
    ['one that ends just short of the limit', 0, 990, 1980],
    ['one that outlasts the limit', 0, 5000, 6000],
    ['one in the second half', 900, 400, 1600],
  ])('moves a deadline of 1 s: %s', async (_, from, length, expected) => {
    const clock = virtualClock()
    let expiredAt
    new Deadline(clock, 1000, () => (expiredAt = clock.now()))
    await clock.advance(from)
    clock.stall(length)
    await clock.advance(10_000)
    expect(expiredAt).toBe(expected)
  })

  it('cannot put a deadline off for ever', async () => {
    const clock = virtualClock()
    let rounds = 0
    new Deadline(clock, 1000, () => {})
    for (; clock.pending().length > 0; rounds++) {
      clock.stall(5000)
      await clock.advance(0)
    }
    expect(rounds).toBe(5)
  })

  it.each([
    { timeout: { attempt: 400 } },
    { timeout: { total: 400 } },
    { timeout: { connect: 400 } },
    { circuitBreaker: { slowCall: 700 } },
  ])('is not held against an instance in another thread, under %j', async (service) => {
    const code = `const server = require('http').createServer((_, response) => response.end('done'))
      server.listen(0, '127.0.0.1', () => require('worker_threads').parentPort.postMessage(server.address().port))`
    const worker = new Worker(code, { eval: true, execArgv: [] })
    onTestFinished(() => worker.terminate())
    const [port] = await once(worker, 'message')
    const lb = balancerFor([`http://127.0.0.1:${port}`], { retry: false, ...service })
    const post = () => lb.dispatcher.request({ origin: 'http://orders', path: '/', method: 'POST' })
    await (await post()).body.dump()
    await new Promise(setImmediate)
    const calls = tally(6, async () => (await post()).body.text(), 6)
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900)
    expect(await calls).toEqual({ done: 6 })
    expect(firstInstance(lb)).toMatchObject({ failures: 0, breaker: 'closed' })
  })

  it('is no silence, even if the callers give up', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a'), named('b')], {}, { clock })
    await tally(100, () => lb.execute('orders', () => {}))
    const [answer, controller] = [gate(), new AbortController()]
    const patient = tally(20, () => lb.execute('orders', () => answer, { idempotent: true }), 20)
    const hasty = Array.from({ length: 8 }, () => lb.execute('orders', () => answer, { signal: controller.signal }))
    clock.stall(10_000)
    controller.abort()
    await Promise.allSettled([...hasty, clock.advance(100)])
    expect(firstInstance(lb)).toMatchObject({ breaker: 'closed', attempts: 64 })
    answer.open()
    await patient
  })

  it('does not fail a lookup whose answer is waiting', async () => {
    const [clock, answer] = [virtualClock(), gate()]
    const lb = balancer({ discovery: pollingDiscovery(() => answer), clock })
    const choice = lb.choose('orders')
    clock.stall(60_000)
    await clock.advance(0)
    answer.open([named('a')])
    expect(await choice).toMatchObject({ instanceId: 'a' })
  })
})

describe('a body', () => {
  const breaking = (_, response) =>
    response.writeHead(200, { 'content-length': 9 }).write('half', () => response.destroy())
  const stalling = (_, response) => response.writeHead(200, { 'content-length': 9 }).write('half')

  it('that breaks is one failure, which opens a breaker and fails a trial', async () => {
    const clock = virtualClock()
    const lb = balancerFor([await backend('a', breaking)], {}, { clock })
    const states = []
    lb.events.subscribe(({ type, state }) => type === 'breaker' && states.push(state))
    const call = () => fetchText(lb).catch(() => 'broken')
    expect(await tally(5, call)).toEqual({ broken: 5 })
    await clock.advance(6000)
    await call()
    expect(states).toEqual(['open', 'half-open', 'open'])
    expect(firstInstance(lb)).toMatchObject({ attempts: 6, failures: 6, successes: 0 })
  })

  it('that has no end passes its trial after 5 s', async () => {
    const clock = virtualClock()
    const lb = balancerFor([await backend('a', stalling)], {}, { clock })
    await eject(lb, ['a'])
    await clock.advance(6000)
    const response = await lb.fetch('http://orders/')
    await clock.advance(4999)
    expect(firstInstance(lb).breaker).toBe('half-open')
    await clock.advance(1)
    expect(firstInstance(lb).breaker).toBe('closed')
    await response.body.cancel()
  })

  const typed = (lb) => createClient(lb, { service: 'orders', endpoints: { find: get('/') } }).find

  it.each([
    ['breaks', breaking, {}],
    ['stalls', stalling, { timeout: { attempt: 500 } }],
  ])('that %s is asked for again by the typed client', async (_, handler, service) => {
    const lb = balancerFor([await backend('a', handler), await backend('b')], { strategy: inOrder, ...service })
    expect(await typed(lb)()).toBe('b')
    expect(firstInstance(lb)).toMatchObject({ failures: 1, successes: 0 })
  })

  it('that never comes makes its instance silent to the typed client', async () => {
    const [a, b] = [await backend('a'), await backend('b')]
    const lb = balancerFor([a, b])
    await tally(100, () => typed(lb)())
    a.handler = stalling
    expect(await tally(20, () => typed(lb)(), 20)).toEqual({ b: 20 })
    expect(firstInstance(lb).ejectedAs).toBe('silent')
  })

  it('is within the typed client’s deadline and the fallback', async () => {
    const clock = virtualClock()
    const fallback = ({ code }) => ({ code })
    const lb = balancerFor([await backend('a', stalling)], { timeout: { total: '1s' }, fallback }, { clock })
    const head = gate()
    subscribe('undici:request:headers', head.open)
    onTestFinished(() => void unsubscribe('undici:request:headers', head.open))
    const call = typed(lb)()
    await head
    await clock.advance(1000)
    expect(await call).toEqual({ code: 'TIMEOUT' })
  })
})
