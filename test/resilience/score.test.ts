import { describe, expect, it } from 'vitest'
import { STRATEGY_NAMES } from '../../src/balancers/strategies.js'
import { statusHandler } from '../../src/observe/status/index.js'
import { balancerFor, fetchText, named, picks, tally } from '../support/balancer.js'
import { seededRandom } from '../support/random.js'
import { fleet, HANG, play } from '../support/scene.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const sharesOf = (lb) => lb.snapshot().services[0].instances.map(({ share }) => share)

/** `b` answers 404 to the paths that `isBroken` names. */
async function withOneBroken(service = {}, isBroken = (_path) => true) {
  const [a, b] = await backends('a', 'b')
  const clock = virtualClock()
  b.handler = ({ url }, response) => response.writeHead(isBroken(url) ? 404 : 200).end('b')
  const lb = balancerFor([a, b], service, { clock, random: seededRandom() })
  const send = (count, path = 'items') =>
    tally(count, (turn) => fetchText(lb, `http://orders/${path}`, { evenkeel: { hashKey: String(turn) } }))
  return { lb, b, clock, send }
}

describe('an instance that answers errors at once', () => {
  it.each(STRATEGY_NAMES)('loses its share under %s', async (strategy) => {
    const { send } = await withOneBroken({ strategy })
    await send(100)
    expect((await send(200)).b ?? 0).toBeLessThan(12)
  })

  it('is named with its share and the reason by the snapshot, explain and the status page', async () => {
    const { lb, send } = await withOneBroken()
    await send(100)
    const standing = { share: 1 / 64, shareReason: 'errors' }
    expect(lb.snapshot().services[0].instances).toMatchObject([
      { share: 1, shareReason: undefined },
      { ...standing, breaker: 'closed', failures: 0 },
    ])
    const { shares, stages } = await lb.explain('http://orders/items')
    expect(shares).toMatchObject([{ share: 1 }, { instance: { instanceId: 'b' }, ...standing }])
    expect(stages[1].dropped).toMatchObject([
      { reason: 'it answers with more errors than its peers, and is offered to 2% of the requests' },
    ])
    expect(await (await fetch((await backend('status', statusHandler(lb))).url)).text()).toMatch(
      /errors: [\d.]+% of its turns/,
    )
  })

  it('keeps its other routes', async () => {
    const { lb } = await withOneBroken({}, (path) => path === '/new')
    const spread = (path) => tally(100, () => fetchText(lb, `http://orders/${path}`))
    expect((await spread('new')).b).toBeLessThan(15)
    expect(lb.snapshot().services[0].instances[1].shareRoute).toBe('GET /new')
    expect(await spread('old')).toEqual({ a: 50, b: 50 })
  })

  it('has its share back after a minute without calls, and at once when breakers are turned off', async () => {
    const { lb, clock, send } = await withOneBroken()
    await send(100)
    await clock.advance(60_000)
    expect(sharesOf(lb)).toEqual([1, 1])
    await send(100)
    expect(sharesOf(lb)).toEqual([1, 1 / 64])
    lb.update({ services: { orders: { circuitBreaker: false } } })
    expect(await send(100)).toEqual({ a: 50, b: 50 })
  })

  it('keeps its share if its peers answer alike', async () => {
    const lb = balancerFor(
      await Promise.all(['a', 'b'].map((name) => backend(name, (_, response) => response.writeHead(404).end(name)))),
    )
    expect(await tally(200, () => fetchText(lb))).toEqual({ a: 100, b: 100 })
  })
})

describe('a slow instance', () => {
  const shareAt = async (latency, more = {}) => {
    const behave = ({ index, random }) => (index === 0 ? latency : 100) * (0.95 + random() / 10)
    const { requests } = await play({ instances: fleet(4), behave, warmUp: 0, duration: 15_000, ...more })
    const late = requests.filter(({ time }) => time > 5000)
    return (4 * late.filter(({ index }) => index === 0).length) / late.length
  }

  it('loses share by degrees, from half of slowFactor on', async () => {
    expect(await shareAt(200)).toBeCloseTo(1, 1)
    expect(await shareAt(280)).toBeCloseTo(0.5, 0.7)
    expect(await shareAt(350)).toBeCloseTo(0.125, 1)
    expect(await shareAt(600)).toBeLessThan(0.04)
    expect(await shareAt(600, { service: { circuitBreaker: { slowFactor: 15 } } })).toBeCloseTo(1, 1)
  })

  it('keeps its turns while it is new', async () => {
    const joined = await shareAt(600, { instances: fleet(4).slice(1), change: { time: 1000, instances: fleet(4) } })
    expect(joined).toBeGreaterThan(0.9)
  })

  it('loses its calls to another zone, if it is the only one in ours', async () => {
    const instances = fleet(4, (index) => ({ zone: index === 0 ? 'near' : 'far' }))
    const behave = ({ index, time }) => (index > 0 ? 20 : time > 3000 && time < 4000 ? HANG : time < 3000 ? 20 : 400)
    const { requests } = await play({ instances, behave, duration: 20_000 })
    const late = requests.filter(({ time }) => time > 15_000)
    expect(late.filter(({ index }) => index === 0).length).toBeLessThan(0.05 * late.length)
  })
})

it('lets alike instances take exact turns, however widely their times vary', async () => {
  const behave = ({ random }) => -150 * Math.log(1 - random())
  const { requests } = await play({
    instances: fleet(4),
    behave,
    call: () => ({ method: 'POST' }),
    warmUp: 0,
    duration: 20_000,
  })
  const outOfTurn = requests.slice(1).filter(({ index }, turn) => index !== (requests[turn].index + 1) % 4)
  expect(outOfTurn.length).toBeLessThan(0.005 * requests.length)
})

it('offers the same few lists again and again among 10,000 instances', async () => {
  const lists = new Set()
  const strategy = () => ({
    choose(instances) {
      lists.add(instances)
      return instances[turn++ % 2]
    },
  })
  let turn = 0
  const instances = Array.from({ length: 10_000 }, (_, index) => named(`n${index}`))
  const service = { strategy, circuitBreaker: { consecutiveFailures: false, failureRate: false } }
  const lb = balancerFor(instances, service, { clock: virtualClock(), random: seededRandom() })
  await tally(2000, () =>
    lb.execute('orders', ({ instanceId }) => instanceId === 'n0' && Promise.reject(0)).catch(() => {}),
  )
  expect((await picks(lb, 2000)).n0 ?? 0).toBeLessThan(40)
  expect(lists.size).toBe(2)
})

describe('a sticky session', () => {
  it('has no slow call sent to another instance while its own answers others', async () => {
    const { load, failed } = await play({
      instances: fleet(2),
      service: { sticky: true },
      call: () => ({ headers: { cookie: 'sc-lb-instance-id=0' } }),
      behave: ({ time }) => (time > 1000 && time < 1020 ? 8000 : 20),
      duration: 10_000,
    })
    expect([load, failed]).toEqual([1, 0])
  })

  it.each([
    ['keeps its cookie through a short silence', 2000, null],
    ['gets a new cookie after a long one', 6000, expect.stringContaining('sc-lb-instance-id=b')],
  ])('%s, though its calls move', async (_, silence, cookie) => {
    const [a, b] = await backends('a', 'b')
    const clock = virtualClock()
    const lb = balancerFor([a, b], { sticky: true, circuitBreaker: { ejectionTime: '1m' } }, { clock })
    const init = { method: 'POST', headers: { cookie: 'sc-lb-instance-id=a' } }
    await tally(64, () => fetchText(lb, 'http://orders/', init))
    for (let call = 0; call < 5; call++)
      lb.execute('orders', () => new Promise(() => {}), { ...init, path: '/' }).catch(() => {})
    await clock.advance(silence)
    const response = await lb.fetch('http://orders/', init)
    expect([await response.text(), response.headers.get('set-cookie')]).toEqual(['b', cookie])
  })
})

it('shows no share for an instance whose route breaker is open', async () => {
  const lb = balancerFor(fleet(3))
  const action = ({ instanceId }) => (instanceId === '0' ? Promise.reject(new Error('broken')) : 'ok')
  const call = (path) => lb.execute('orders', action, { method: 'POST', path }).catch(() => {})
  const first = () => lb.snapshot().services[0].instances[0]
  for (let count = 0; count < 2000; count++) await call('/bad')
  expect(first()).toMatchObject({ share: 0, shareReason: 'ejected', shareRoute: 'POST /bad' })
})
