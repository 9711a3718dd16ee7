import { firstValueFrom, Observable, of } from 'rxjs'
import { describe, expect, it } from 'vitest'
import { compositeDiscovery, pollingDiscovery, staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, named, reached } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { virtualClock } from '../support/virtual-clock.mjs'

/** A fake registry whose watches the test drives by hand. */
function fakeRegistry() {
  const watches = []
  return {
    watches,
    open: () => watches.filter(({ closed }) => !closed).length,
    watch: () => new Observable((subscriber) => void watches.push(subscriber)),
  }
}

describe('the cache', () => {
  it('makes concurrent first calls, in any letter case, wait on one watch', async () => {
    const discovery = fakeRegistry()
    const lb = balancer({ discovery })
    const calls = [
      lb.choose('orders'),
      lb.choose('ORDERS'),
      lb.execute('Orders', (instance) => instance),
      firstValueFrom(lb.instances('orders')),
    ]
    discovery.watches[0].next([named('a')])
    expect((await Promise.all(calls)).flat().map(({ instanceId }) => instanceId)).toEqual(['a', 'a', 'a', 'a'])
    expect(discovery.watches).toHaveLength(1)
  })

  it('bounds that wait, and lets a signal end it', async () => {
    const clock = virtualClock()
    const lb = balancer({ discovery: fakeRegistry(), clock, defaults: { timeout: { discovery: '2s' } } })
    const controller = new AbortController()
    const { signal } = controller
    const aborted = Promise.allSettled([
      lb.choose('orders', { signal }),
      lb.execute('orders', () => {}, { signal }),
      lb.fetch('http://orders/', { signal }),
    ])
    const waiting = lb.choose('orders').catch((error) => error)
    await clock.advance(1999)
    controller.abort('enough')
    expect((await aborted).map(({ reason }) => reason)).toEqual(['enough', 'enough', 'enough'])
    await clock.advance(1)
    expect(await waiting).toMatchObject({ code: 'DISCOVERY_FAILED', message: expect.stringContaining('within 2s') })
  })

  it('tells a failed first lookup from an empty one', async () => {
    const cause = new Error('registry down')
    const lb = balancer({
      discovery: pollingDiscovery(async (name) => (name === 'empty' ? [] : Promise.reject(cause))),
    })
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'DISCOVERY_FAILED', cause })
    await expect(lb.choose('empty')).rejects.toMatchObject({ code: 'NO_INSTANCE' })
  })

  it('keeps the last list through an outage, shows its age, and resubscribes with backoff', async () => {
    const clock = virtualClock()
    const discovery = fakeRegistry()
    const lb = balancer({ discovery, clock, random: () => 0.5 })
    const events = []
    lb.events.subscribe(({ type }) => events.push(type))
    lb.instances('orders').subscribe()
    discovery.watches[0].next([named('a')])
    const pauses = []
    for (let failure = 0; failure < 7; failure++) {
      discovery.watches[failure].error(new Error('down'))
      const failedAt = clock.now()
      while (discovery.open() === 0) await clock.advance(50)
      pauses.push(clock.now() - failedAt)
    }
    expect(pauses).toEqual([150, 300, 600, 1200, 2400, 3750, 3750])
    expect(await reached(lb)).toEqual(['a'])
    expect(lb.snapshot().services[0]).toMatchObject({ listAge: 12_150, discoveryError: 'down' })
    discovery.watches.at(-1).next([])
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'NO_INSTANCE' })
    expect(events).toEqual(['instances', 'discovery-failed', 'instances', 'discovery-recovered'])
  })

  it('skips a malformed instance and a repeated one, and logs the fault once', async () => {
    const logger = recordingLogger()
    const list = [named('a'), { host: 'b', port: -1 }, null, named('a')]
    const lb = balancer({ discovery: { watch: () => of(list, list) }, logger })
    expect(await firstValueFrom(lb.instances('orders'))).toMatchObject([{ instanceId: 'a' }])
    expect(logger.lines.filter((line) => line.includes('port must be'))).toHaveLength(1)
  })

  it('survives a watch that throws', async () => {
    await expect(balancer({ discovery: { watch: () => JSON.parse('{') } }).choose('orders')).rejects.toMatchObject({
      code: 'DISCOVERY_FAILED',
    })
  })

  it('publishes only real changes', async () => {
    const lb = balancerFor([named('a'), named('b')])
    const seen = []
    lb.instances('orders').subscribe({ next: (list) => seen.push(list.length), complete: () => seen.push('end') })
    lb.discovery.set('ORDERS', [named('b'), named('a')])
    lb.discovery.set('orders', [named('a'), named('b', { zone: 'x' })])
    lb.discovery.set('orders', [])
    await lb.close()
    expect(seen).toEqual([2, 2, 0, 'end'])
  })
})

describe('staticDiscovery', () => {
  it('refuses a bad list whole, and names each fault', async () => {
    const lb = balancerFor([named('a')])
    expect(() => lb.discovery.set('orders', ['ftp://x', named('b'), { port: 1 }])).toThrow(
      /orders\[0\].*\n.*orders\[2\]/,
    )
    expect(() => staticDiscovery({ a: [], A: [] })).toThrow('listed twice')
    expect(await reached(lb)).toEqual(['a'])
  })
})

describe('pollingDiscovery', () => {
  it('polls without overlap, aborts a hung lookup, and stops on close', async () => {
    const clock = virtualClock()
    const signals = []
    const lookup = async (_name, signal) =>
      signals.push(signal) === 2 ? new Promise(() => {}) : [named(`n${signals.length}`)]
    const lb = balancer({
      discovery: pollingDiscovery(lookup, { interval: '1s', timeout: '5s' }),
      clock,
      random: () => 0.5,
    })
    expect(await reached(lb)).toEqual(['n1'])
    await clock.advance(5999)
    expect(signals.map(({ aborted }) => aborted)).toEqual([false, false])
    await clock.advance(500)
    expect(signals[1].aborted).toBe(true)
    expect(await reached(lb)).toEqual(['n3'])
    await lb.close()
    expect(clock.pending()).toEqual([])
  })
})

describe('compositeDiscovery', () => {
  it('answers from the first source that has instances', async () => {
    const first = staticDiscovery({ Orders: [] })
    const discovery = compositeDiscovery(first, staticDiscovery({ orders: [named('second')], 'a.b': [] }))
    const lb = balancer({ discovery })
    expect(await reached(lb)).toEqual(['second'])
    first.set('orders', [named('first')])
    expect(await reached(lb)).toEqual(['first'])
    expect([await discovery.services(), discovery.knows('A.B')]).toEqual([['orders', 'a.b'], true])
  })

  it('passes over a source that is down, but stays with one that had answered', async () => {
    const clock = virtualClock()
    const flaky = fakeRegistry()
    const lb = balancer({
      discovery: compositeDiscovery([flaky, staticDiscovery({ orders: [named('spare')] })]),
      clock,
    })
    const waiting = lb.choose('orders')
    flaky.watches[0].error(new Error('down'))
    expect((await waiting).instanceId).toBe('spare')
    await clock.advance(1000)
    flaky.watches[1].next([named('main')])
    flaky.watches[1].error(new Error('down again'))
    expect(await reached(lb)).toEqual(['main'])
    expect(lb.snapshot().services[0].discoveryError).toBe('down again')
  })

  it('does not call a service empty while a source is down', async () => {
    const lb = balancer({
      discovery: compositeDiscovery(
        staticDiscovery(),
        pollingDiscovery(() => Promise.reject(new Error('down'))),
      ),
    })
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'DISCOVERY_FAILED' })
  })
})
