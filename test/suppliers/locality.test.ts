import { describe, expect, it } from 'vitest'
import { balancerFor, fetchText, named, picks, reached, tally } from '../support/balancer.js'
import { eject, refused } from '../support/faults.js'
import { seededRandom } from '../support/random.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const inZone = (zone, ...ids) => ids.map((id) => named(id, { zone }))
const setUp = (fleet, service = {}, clock = virtualClock()) =>
  balancerFor(fleet, service, { zone: 'dc1', clock, random: seededRandom() })

describe('zone', () => {
  const fleet = [...inZone('DC1', 'a', 'b'), ...inZone('dc2', 'x'), named('nowhere')]

  it('stays at home in any letter case, leaves when home is dead, and returns by itself', async () => {
    const clock = virtualClock()
    const lb = setUp(fleet, {}, clock)
    expect(await reached(lb)).toEqual(['a', 'b'])
    await eject(lb, ['a', 'b'])
    expect(await reached(lb)).toEqual(['nowhere', 'x'])
    await clock.advance(6000)
    expect(await tally(10, () => lb.execute('orders', ({ instanceId }) => instanceId))).toEqual({ a: 5, b: 5 })
  })

  it('lets a retry leave once every local instance was tried', async () => {
    const order = []
    await setUp(fleet).execute(
      'orders',
      ({ metadata }) => order.push(metadata.zone) && metadata.zone === 'DC1' && Promise.reject(refused()),
    )
    expect(order.map((zone) => zone === 'DC1')).toEqual([true, true, false])
  })

  it('reaches a canary in another zone', async () => {
    const lb = setUp([...fleet, named('gray', { zone: 'dc2', version: 'gray' })], { canary: { header: 'version' } })
    expect(await reached(lb, { headers: { version: 'gray' } })).toEqual(['gray'])
  })

  it('can be off, or another zone, for one service', async () => {
    expect(await reached(setUp(fleet, { locality: false }))).toHaveLength(4)
    expect(await reached(setUp(fleet, { locality: { zone: 'dc2' } }))).toEqual(['x'])
  })

  it('widens level by level, under any metadata keys', async () => {
    const levels = [
      named('dc', { DATA_CENTER: 'dc1' }),
      named('region', { DATA_CENTER: 'dc2', region: 'eu' }),
      named('far', { region: 'us' }),
    ]
    const lb = setUp(levels, { locality: { metadataKey: 'DATA_CENTER', levels: [{ key: 'region', value: 'EU' }] } })
    for (const [gone, { instanceId }] of levels.entries()) {
      lb.discovery.set('orders', levels.slice(gone))
      expect(await reached(lb)).toEqual([instanceId])
    }
  })
})

describe('spill-over', () => {
  const local = ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j']
  const fleet = [...inZone('dc1', ...local), ...inZone('dc2', 'x', 'y')]
  const shareKept = async (lb) => {
    const { x = 0, y = 0 } = await picks(lb, 4000)
    return Math.round(10 * (1 - (x + y) / 4000)) / 10
  }

  it.each([
    [true, 5, 1],
    [true, 7, 0.6],
    [true, 9, 0.2],
    [{ threshold: 1 }, 5, 0.5],
    [false, 9, 1],
  ])('%j with %i of 10 out keeps %d', async (spillover, out, kept) => {
    const lb = setUp(fleet, { locality: { spillover } })
    await eject(lb, local.slice(0, out))
    expect(await shareKept(lb)).toBe(kept)
  })

  it('misses instances that left the registry, given minInstances', async () => {
    expect(await shareKept(setUp(fleet.slice(9), { locality: { spillover: { minInstances: 10 } } }))).toBe(0.2)
  })

  it('does not break a sticky session or a hash key', async () => {
    const locality = { spillover: { minInstances: 4 } }
    const sticky = setUp(fleet.slice(9), { sticky: true, locality })
    for (const id of ['j', 'x'])
      expect(await reached(sticky, { headers: { cookie: `sc-lb-instance-id=${id}` } })).toEqual([id])
    expect(
      await reached(setUp(fleet.slice(9), { strategy: 'consistent-hash', locality }), { hashKey: 'k' }),
    ).toHaveLength(1)
  })
})

describe('subnet', () => {
  const at = (...hosts) => hosts.map((host) => named(host, {}, { host }))
  const fleet = at('127.0.1.1', '127.0.1.200', '127.0.2.1', 'fd00:0:0:1::1', 'fd00:0:0:2::1', 'name.test')

  it.each([
    [{ address: '127.0.1.9' }, ['127.0.1.1', '127.0.1.200']],
    [{ address: '::ffff:127.0.1.9', prefix: 25 }, ['127.0.1.1']],
    [{ address: '127.0.1.9', prefix: 22 }, ['127.0.1.1', '127.0.1.200', '127.0.2.1']],
    [{ address: 'fd00:0:0:2::9' }, ['fd00:0:0:2::1']],
    [{ address: ['fd00::9', '127.0.2.9'], prefix: { ipv6: 48 } }, ['127.0.2.1', 'fd00:0:0:1::1', 'fd00:0:0:2::1']],
  ])('%j', async (subnet, expected) => {
    expect(await reached(setUp(fleet, { locality: { subnet } }))).toEqual(expected)
  })

  it('detects its own address', async () => {
    expect(await reached(setUp(at('127.0.0.7', '127.0.1.1'), { locality: { subnet: true } }))).toEqual(['127.0.0.7'])
  })

  it('fails over to another subnet', async () => {
    const [near, far] = await Promise.all([
      backend('near', undefined, { host: '127.0.1.1' }),
      backend('far', undefined, { host: '127.0.2.1' }),
    ])
    const lb = balancerFor([near, far], { locality: { subnet: { address: '127.0.1.9' } } })
    expect(await tally(4, () => fetchText(lb))).toEqual({ near: 4 })
    await near.stop()
    expect(await tally(4, () => fetchText(lb))).toEqual({ far: 4 })
  })
})
