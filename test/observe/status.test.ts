import express from 'express'
import fc from 'fast-check'
import { of, throwError } from 'rxjs'
import { describe, expect, it } from 'vitest'
import { createInstance } from '../../src/index.js'
import { formatAge, formatLatency, formatShare } from '../../src/observe/status/format.js'
import { statusHandler } from '../../src/observe/status/index.js'
import { balancer, balancerFor, named, tally } from '../support/balancer.js'
import { refused } from '../support/faults.js'
import { seededRandom } from '../support/random.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const LANES = [named('a', { version: 'v1' }), named('b', { version: 'v1' }), named('c', { version: 'v2' })]
const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] }
const GRAY = { gray: 'true' }

async function statusOf(lb, options = undefined) {
  const { url } = await backend('status', statusHandler(lb, options))
  const get = (query = {}, init = undefined) => fetch(`${url}/?${new URLSearchParams(query)}`, init)
  return {
    get,
    page: async (query) => (await get(query)).text(),
    json: async (query) => (await get({ format: 'json', ...query })).json(),
  }
}

const send = (lb, count, headers = {}) => tally(count, () => lb.execute('orders', () => {}, { headers }))
const sharesOf = (parts) => Object.fromEntries(parts.map(({ name, instanceId, share }) => [name ?? instanceId, share]))

it('says why an instance is ejected', async () => {
  const clock = virtualClock()
  const lb = balancerFor([named('a'), named('b')], {}, { clock })
  const status = await statusOf(lb)
  await send(lb, 64)
  const action = ({ instanceId }) => instanceId === 'a' && new Promise(() => {})
  await Promise.all([tally(10, () => lb.execute('orders', action, { idempotent: true }), 10), clock.advance(2000)])
  const page = await status.page()
  expect(page).toContain('Ejected</span><small class="details" title="It has stopped answering.">silent</small>')
  expect(page).toContain('is open: it has stopped answering')
})

describe('traffic', () => {
  it('gives the shares of the latest window, and their history', async () => {
    const clock = virtualClock()
    const lb = balancerFor(LANES, { canary }, { clock })
    const status = await statusOf(lb, { window: '2s' })
    await send(lb, 30)
    await send(lb, 10, GRAY)
    await clock.advance(2000)
    const [before] = (await status.json()).services
    expect(before.rate).toBe(20)
    expect(sharesOf(before.instances)).toEqual({ a: 0.375, b: 0.375, c: 0.25 })
    expect(sharesOf(before.lanes)).toEqual({ default: 0.75, 'version=v2': 0.25 })

    await send(lb, 10, GRAY)
    await clock.advance(2000)
    const [after] = (await status.json()).services
    expect(sharesOf(after.lanes)).toEqual({ default: 0, 'version=v2': 1 })
    expect(after.history.map(({ from, to, lanes }) => [from, to, lanes.at(-1).share])).toEqual([
      [4000, 3000, 0.25],
      [2000, 1000, 1],
    ])
  })

  it('gives the mean latency of the latest window', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a')], {}, { clock })
    const status = await statusOf(lb, { window: '2s' })
    const meanOf = async (...latencies) => {
      for (const latency of latencies)
        void lb.execute('orders', () => new Promise((done) => clock.after(latency, done)))
      await clock.advance(2000)
      return (await status.json()).services[0].instances[0].meanLatency
    }
    expect([await meanOf(100, 900), await meanOf(10, 30), await meanOf()]).toEqual([500, 20, undefined])
  })

  it('keeps a minute of history although nobody looks, with nothing where there was no call', async () => {
    const clock = virtualClock()
    const lb = balancerFor(LANES, {}, { clock })
    const status = await statusOf(lb)
    for (let second = 0; second < 100; second += 2) await send(lb, 1).then(() => clock.advance(2000))
    const { history } = (await status.json()).services[0]
    expect(history.map(({ from }) => from)).toEqual(Array.from({ length: 29 }, (_, index) => 58_000 - index * 2000))
  })

  it('gives the median and p99, and blames no instance for a caller who left', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a')], { bulkhead: false }, { clock })
    const status = await statusOf(lb)
    const leaving = new AbortController()
    lb.execute('orders', () => new Promise(() => {}), { signal: leaving.signal }).catch(() => {})
    leaving.abort()
    for (let latency = 1; latency <= 200; latency++)
      void lb.execute('orders', () => new Promise((done) => clock.after(latency, done)))
    await clock.advance(1000)
    const [{ medianLatency, p99Latency, failureRate }] = (await status.json()).services[0].instances
    expect([medianLatency / 100, p99Latency / 198, failureRate]).toEqual([
      expect.closeTo(1, 1.3),
      expect.closeTo(1, 1.3),
      0,
    ])
  })

  it('says so when every caller gives up, although no instance is to blame', async () => {
    const clock = virtualClock()
    const lb = balancerFor(LANES, {}, { clock })
    const status = await statusOf(lb)
    lb.withContext({ timeout: 100 }, () => lb.execute('orders', () => new Promise(() => {}))).catch(() => {})
    await clock.advance(1000)
    expect(await status.page()).toMatch(/Needs attention.*had not answered 100% of the attempts/s)
  })

  it('tells the first visitor of an incident what is so now, and since when', async () => {
    const clock = virtualClock()
    const guarded = { rules: [{ percent: 30, to: { version: 'v2' }, guard: true }] }
    const lb = balancerFor(LANES, { canary: guarded }, { clock, random: seededRandom(1) })
    const status = await statusOf(lb)
    const play = async (seconds, action) => {
      for (let step = 0; step < seconds * 50; step++) {
        lb.execute('orders', action).catch(() => {})
        await clock.advance(20)
      }
    }
    await play(60, () => {})
    await play(
      20,
      ({ instanceId }) => instanceId === 'b' || Promise.reject(instanceId === 'a' ? refused() : new Error('bad')),
    )
    const [a, b, c] = (await status.json()).services[0].instances
    expect([a.condition, b.condition]).toEqual([expect.stringMatching(/Ejected|On trial/), 'Healthy'])
    expect([a.share < 0.02, c.share < 0.02, c.condition === 'Healthy']).toEqual([true, true, false])
    expect([Math.round(a.conditionAge / 5000), a.conditionIsOlder, b.conditionIsOlder]).toEqual([4, false, true])
    const page = await status.page()
    expect(page).toMatch(
      /Needs attention.*lane version=v2 is withdrawn.*at a is ejected, as it takes no connections, for 1\d s.*<table/s,
    )
    expect(page).toContain('are of the last 10 s')
  })

  it('counts an instance that came back from zero, and gives its failure rate', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a')], { retry: false }, { clock })
    await send(lb, 50)
    const status = await statusOf(lb)
    lb.discovery.set('orders', [named('other')])
    lb.discovery.set('orders', [named('a')])
    await send(lb, 3)
    await expect(lb.execute('orders', () => Promise.reject(new Error('no')))).rejects.toThrow()
    await clock.advance(1000)
    expect((await status.json()).services[0].instances).toMatchObject([{ rate: 4, share: 1, failureRate: 0.25 }])
  })
})

describe('the page', () => {
  it('shows a refused update until one is accepted, and keeps the latest 20 events', async () => {
    const lb = balancerFor(LANES)
    const status = await statusOf(lb)
    expect(() => lb.update({ zome: 'a' })).toThrow()
    expect((await status.json()).refusal).toMatch(/zome is not an option/)
    expect(await status.page()).toContain('New options were refused')
    for (let count = 0; count < 25; count++) lb.update({ zone: `z${count}` })
    const { refusal, events } = await status.json()
    expect(refusal).toBeUndefined()
    expect(events.map(({ message }) => message)).toEqual(
      Array(20).fill(expect.stringContaining('new options are in force')),
    )
  })

  it('folds an event that repeats, and shows the options in force and those that match nothing', async () => {
    const lb = balancerFor(LANES, { canary: { rules: [{ percent: 5, to: { version: 'V2' } }] } })
    const status = await statusOf(lb)
    await lb.choose('orders')
    for (let count = 0; count < 3; count++) expect(() => lb.update({ zome: 'a' })).toThrow()
    expect((await status.json()).events.map(({ count }) => count)).toEqual([3, 1])
    const page = await status.page()
    for (const text of [
      '3 times',
      'services.orders.canary.rules[0].percent: <b>5</b>',
      'which no instance of orders has',
    ])
      expect(page).toContain(text)
  })

  it('shows an outage of discovery', async () => {
    const lb = balancer({ discovery: { watch: () => throwError(() => new Error('registry is <down>')) } })
    await expect(lb.choose('orders')).rejects.toThrow()
    expect(await (await statusOf(lb)).page()).toContain('Discovery is failing: registry is &#60;down&#62;')
  })

  it('holds no secret of the metadata', async () => {
    const lb = balancerFor([
      named('a', { 'user.password': 'hunter2', db: 'pg://me:hunter2@db?token=hunter2', team: 'blue' }),
    ])
    const status = await statusOf(lb)
    for (const query of [{ explain: 'orders/' }, { format: 'json' }, { format: 'json', explain: 'orders/' }]) {
      const text = await status.page(query)
      expect(text).toContain('blue')
      expect(text).not.toContain('hunter2')
    }
  })

  it('lists 100 instances of a lane, the troubled ones first', async () => {
    const many = Array.from({ length: 150 }, (_, index) => named(`i${index}`, {}, { weight: index === 149 ? 0 : 1 }))
    const lb = balancerFor(many)
    await lb.choose('orders')
    const page = await (await statusOf(lb)).page()
    expect(page.match(/class="instance/g)).toHaveLength(100)
    for (const text of ['149 of 150 healthy', 'Drained', 'and 50 more']) expect(page).toContain(text)
  })

  it('is read-only, and gives JSON to those who ask', async () => {
    const status = await statusOf(balancerFor(LANES, {}, { zone: 'east' }))
    const refused = await status.get({}, { method: 'POST' })
    expect([refused.status, refused.headers.get('allow')]).toEqual([405, 'GET, HEAD'])
    expect((await status.get({ format: 'xml' })).status).toBe(400)
    expect((await status.get({}, { method: 'HEAD' })).status).toBe(200)
    const asked = await status.get({}, { headers: { accept: 'application/json' } })
    expect(await asked.json()).toMatchObject({ zone: 'east', services: [], events: [], warnings: [], version: 1 })
  })

  it('checks its options', () => {
    expect(() => statusHandler(balancerFor([]), { window: '5m' })).toThrow(/window must be at most 1m/)
  })
})

describe('explaining', () => {
  const candidatesOf = ({ candidates }) => candidates.map(({ instanceId }) => instanceId)

  it('answers for the headers given, and sends nothing', async () => {
    const lb = balancerFor(LANES, { canary })
    const status = await statusOf(lb)
    expect(candidatesOf(await status.json({ explain: 'lb://ORDERS/items' }))).toEqual(['a', 'b'])
    expect(candidatesOf(await status.json({ explain: 'orders', headers: '\r\nx: 1\r\nGray: true\r\n' }))).toEqual(['c'])
    expect(lb.snapshot().services[0].instances.map(({ attempts }) => attempts)).toEqual([0, 0, 0])
  })

  it('does not contact an ordinary host', async () => {
    const host = await backend('host')
    const status = await statusOf(balancerFor(LANES))
    expect(await status.page({ explain: host.url })).toContain('ordinary host')
    expect(await host.openConnections()).toBe(0)
  })

  it('watches no service that the program has not named', async () => {
    const watched = []
    const watch = (name) => watched.push(name) && of([createInstance(name, named('a'))])
    const lb = balancer({ discovery: { watch }, services: { declared: {} } })
    const status = await statusOf(lb)
    await lb.choose('Used')
    for (const explain of ['http://stranger/', 'lb://stranger.example/', 'stranger', 'ws://stranger', 'x://Stranger'])
      await status.json({ explain })
    expect((await status.json({ explain: 'stranger' })).error).toBe(
      'Service "stranger" is neither configured nor in use.',
    )
    for (const explain of ['used', 'declared']) expect(candidatesOf(await status.json({ explain }))).toEqual(['a'])
    expect(watched).toEqual(['Used', 'declared'])
  })

  it("ignores the marks on the visitor's own request", async () => {
    const lb = balancerFor(LANES, { canary })
    const { url } = await backend('app', express().use(lb.middleware()).use('/admin/lb', statusHandler(lb)))
    const response = await fetch(`${url}/admin/lb?format=json&explain=orders`, { headers: GRAY })
    expect(candidatesOf(await response.json())).toEqual(['a', 'b'])
  })

  it('says what is wrong with a question, and can be turned off', async () => {
    const lb = balancerFor(LANES)
    const [on, off] = [await statusOf(lb), await statusOf(lb, { explain: false })]
    expect((await on.get({ format: 'json', explain: '' })).status).toBe(400)
    expect(await on.json({ explain: 'orders', headers: 'a: 1\ngray' })).toEqual({
      error: 'Line 2 of the headers must look like "name: value".',
    })
    expect((await off.get({ explain: 'orders' })).status).toBe(403)
    expect(await off.page()).not.toContain('<form')
  })

  it('answers any question with a page in which it stays text', async () => {
    const status = await statusOf(balancerFor(LANES, { canary: { header: 'version' } }))
    const text = fc.string({ unit: 'binary', maxLength: 20 }).map((start) => `${start}"><x-injected>`)
    const explain = fc.oneof(
      text,
      text.map((path) => `http://orders/${path}`),
    )
    const headers = fc.oneof(
      text,
      text.map((value) => `version: ${value}`),
    )
    const property = fc.asyncProperty(fc.record({ explain, headers, method: text }), async (query) => {
      const page = await status.page(query)
      expect(page).toContain('</html>')
      expect(page).not.toContain('<x-injected')
    })
    await fc.assert(property, { seed: 6, numRuns: 100 })
  })
})

it('rounds figures without hiding a little traffic', () => {
  expect([0, 0.0004, 0.05, 0.0996, 0.5, 0.998, 1].map(formatShare)).toEqual([
    '0%',
    '<0.1%',
    '5.0%',
    '10%',
    '50%',
    '>99%',
    '100%',
  ])
  expect([undefined, 0.42, 23.4, 1500].map(formatLatency)).toEqual(['–', '0.4 ms', '23 ms', '1.5 s'])
  expect([900, 180_000, 7_200_000].map(formatAge)).toEqual(['0 s ago', '3 min ago', '2 h ago'])
})
