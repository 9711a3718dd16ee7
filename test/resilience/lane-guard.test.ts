import { Registry } from 'prom-client'
import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../src/index.js'
import { prometheusMetrics } from '../../src/observe/prometheus/index.js'
import { statusHandler } from '../../src/observe/status/index.js'
import { gatewayWith } from '../gateway/support.js'
import { balancerFor, named, tally } from '../support/balancer.js'
import { seededRandom } from '../support/random.js'
import { DEAD, ERROR, fleet, play } from '../support/scene.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const RULE = { percent: 10, to: { version: 'v2' }, guard: true }
const CANARY = 9

describe('with 200 POSTs a second', () => {
  const scene = (behave, more = {}) =>
    play({
      instances: fleet(10, (index) => ({ version: index === CANARY ? 'v2' : 'v1' })),
      service: { canary: { rules: [RULE] } },
      call: () => ({ method: 'POST' }),
      behave,
      warmUp: 0,
      ...more,
    })
  const usually = (random, failure = 0.001, time = 20) => (random() < failure ? ERROR : time * (0.5 + random()))

  it.each([
    ['fails 30%', [0.3], 100, 'failures'],
    ['fails 5%', [0.05], 500, 'failures'],
    ['is five times as slow', [0.001, 100], 300, 'latency'],
  ])('a canary that %s serves few', async (_name, fault, most, reason) => {
    const { requests, verdicts } = await scene(({ index, random }) =>
      usually(random, ...(index === CANARY ? fault : [])),
    )
    expect(requests.filter(({ index }) => index === CANARY).length).toBeLessThanOrEqual(most)
    expect(verdicts[0]).toMatchObject({ lane: 'version=v2', state: 'withdrawn', reason })
  })

  it('a pause of an equal canary is one event, however many calls wait through it', async () => {
    const behave = ({ index, time, random }) =>
      usually(random, 0) + (index === CANARY ? Math.max(0, 2000 - (time % 20_000)) : 0)
    expect((await scene(behave)).verdicts).toEqual([])
  })

  it('a lane with no instance is credited with none of the calls that fall back', async () => {
    const service = { canary: { rules: [{ ...RULE, to: { version: 'V2' } }] } }
    const { snapshot } = await scene(() => 20, { service, duration: 3000 })
    expect(snapshot.guards).toMatchObject([{ figures: { calls: 0 }, defaultLane: { failures: 0 } }])
    expect(snapshot.guards[0].defaultLane.calls).toBeGreaterThan(400)
  })

  it('a canary that crashes after its withdrawal does not pass its trial', async () => {
    const behave = ({ index, time }) => (index !== CANARY ? 20 : time < 10_000 ? ERROR : DEAD)
    const { verdicts } = await scene(behave, { duration: 150_000 })
    expect(verdicts.map(({ state }) => state)).toEqual(['withdrawn', 'trial'])
  })

  it('outages and slowdowns of both lanes withdraw nothing, whatever the breakers and retries do', async () => {
    const behave = ({ time, random }) => usually(random, time % 10_000 < 2000 ? 1 : 0.25, time % 7000 < 1500 ? 300 : 20)
    expect((await scene(behave, { call: () => ({}), duration: 30_000 })).verdicts).toEqual([])
  })
})

describe('a withdrawn lane', () => {
  async function withdrawn() {
    const clock = virtualClock()
    const instances = [named('old', { version: 'v1' }), named('new', { version: 'v2' })]
    const canary = { rules: [RULE], header: 'version', default: { version: 'v1' } }
    const lb = balancerFor(instances, { canary }, { clock, random: seededRandom() })
    const self = { lb, clock, canary, instances, isBroken: true, states: [] }
    lb.events.subscribe(({ type, state }) => type === 'lane-guard' && self.states.push(state))
    const serve = ({ instanceId }) =>
      instanceId === 'new' && self.isBroken ? Promise.reject(new Error('new')) : instanceId
    const send = (count, headers = {}) =>
      tally(count, () => lb.execute('orders', serve, { method: 'POST', headers }).catch(({ message }) => message))
    await send(300)
    return Object.assign(self, { send })
  }

  it('gets only the requests that ask for it, and stays out through a change of other options', async () => {
    const { lb, canary, send, states } = await withdrawn()
    lb.update({ services: { orders: { canary, strategy: 'random' } } })
    expect([await send(200), await send(20, { version: 'v2' }), states]).toEqual([
      { old: 200 },
      { new: 20 },
      ['withdrawn'],
    ])
  })

  it('gets a trickle at growing intervals, and its whole share once it passes', async () => {
    const scene = await withdrawn()
    const { clock, send, states } = scene
    await clock.advance(60_000)
    expect((await send(2000)).new).toBeLessThan(10)
    await clock.advance(119_000)
    expect(states).toEqual(['withdrawn', 'trial', 'withdrawn'])
    scene.isBroken = false
    await clock.advance(1000)
    expect((await send(5000)).new).toBeLessThan(75)
    await send(8000)
    expect(states.slice(3)).toEqual(['trial', 'active'])
    expect((await send(1000)).new).toBeGreaterThan(75)
  })

  it('is tried again when its own instances change, or its rule', async () => {
    const { lb, canary, instances, send, states } = await withdrawn()
    lb.discovery.set('orders', [...instances, named('another', { version: 'v1' })])
    expect(states).toEqual(['withdrawn'])
    lb.discovery.set('orders', [instances[0], named('new', { version: 'v2', build: '2' })])
    await send(300)
    lb.update({ services: { orders: { canary: { ...canary, rules: [{ ...RULE, percent: 20 }] } } } })
    await send(300)
    expect(states).toEqual(['withdrawn', 'active', 'withdrawn', 'withdrawn'])
  })
})

it('needs a percentage', () => {
  const rule = { when: { method: 'GET' }, to: { version: 'v2' }, guard: true }
  expect(() => balancerFor([], { canary: { rules: [rule] } })).toThrow('has "guard", which needs "percent"')
})

it("guards a gateway's lane, and gives the verdict with its figures in a metric, in explain and on the status page", async () => {
  const [old, broken] = [
    await backend('old'),
    await backend('new', (_request, response) => response.writeHead(500).end()),
  ]
  const discovery = staticDiscovery({ orders: [old.with({}), broken.with({ version: 'v2' })] })
  const { lb, get } = await gatewayWith(
    { routes: [{ uri: 'lb://orders' }] },
    { discovery, defaults: { canary: { rules: [RULE] } } },
  )
  const registry = new Registry()
  prometheusMetrics(lb, { registry })
  await tally(400, () => get('/'), 4)
  expect(await tally(100, async () => (await get('/')).text, 4)).toEqual({ old: 100 })

  const { guards, stages } = await lb.explain('http://orders/')
  const [{ figures, defaultLane }] = guards
  const verdict = `is withdrawn: ${figures.calls} of ${figures.calls} calls failed, against 0 of ${defaultLane.calls} in the default lane`
  expect(stages[1].dropped).toMatchObject([{ reason: `its lane ${verdict}` }])
  expect(await (await fetch((await backend('status', statusHandler(lb))).url)).text()).toContain(verdict)
  const scrape = await registry.metrics()
  expect(scrape).toContain('evenkeel_lane_guard{serviceId="orders",lane="version=v2"} 2')
  expect(scrape).toContain(
    `evenkeel_lane_guard_failures{serviceId="orders",lane="version=v2",side="lane"} ${figures.calls}`,
  )
})
