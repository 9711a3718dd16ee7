import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, named, picks, reached, tally } from '../support/balancer.js'
import { eject } from '../support/faults.js'
import { seededRandom } from '../support/random.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const numbered = (count) => Array.from({ length: count }, (_, index) => named(`i${index}`))

describe('sticky cookie', () => {
  it('is set once, followed, and renewed when its instance dies', async () => {
    const servers = await backends('a', 'b; é')
    const lb = balancerFor(servers, { sticky: true })
    for (const server of servers) {
      let first
      do first = await lb.fetch('http://orders/')
      while ((await first.text()) !== server.name)
      const headers = { cookie: `other=1; ${first.headers.get('set-cookie').split(';')[0]}` }
      expect(await tally(5, () => fetchText(lb, 'http://orders/', { headers }))).toEqual({ [server.name]: 5 })
      expect((await lb.fetch('http://orders/', { headers })).headers.has('set-cookie')).toBe(false)
    }
    await servers[0].stop()
    const moved = await lb.fetch('http://orders/', { headers: { cookie: 'sc-lb-instance-id=a' } })
    expect(moved.headers.get('set-cookie')).toBe('sc-lb-instance-id=b%3b%20%c3%a9; Path=/; HttpOnly; SameSite=Lax')
  })

  it('stands beside the backend’s own cookies, unless told to set none', async () => {
    const a = await backend('a', (_, response) => response.setHeader('set-cookie', 'own=1').end())
    const cookiesWith = async (sticky) =>
      (await balancerFor([a], { sticky }).fetch('http://orders/')).headers.getSetCookie()
    expect(await cookiesWith({ cookie: 'node' })).toEqual(['own=1', 'node=a; Path=/; HttpOnly; SameSite=Lax'])
    expect(await cookiesWith({ setCookie: false })).toEqual(['own=1'])
  })

  it.each([{ defaults: { sticky: true } }, { services: { cart: { sticky: true }, shop: { sticky: true } } }])(
    'is kept for each of two services behind one host, with %j',
    async (options) => {
      const fleet = async (service) =>
        (await backends(`${service} 1`, `${service} 2`)).map(({ url }, index) => ({
          url,
          instanceId: String(index + 1),
        }))
      const lb = balancer({
        discovery: staticDiscovery({ cart: await fleet('cart'), shop: await fleet('shop') }),
        ...options,
      })
      // As a Spring gateway left it.
      const jar = new Map([['sc-lb-instance-id', '2']])
      const visit = async (service) => {
        const cookie = [...jar].map((pair) => pair.join('=')).join('; ')
        const response = await lb.fetch(`http://${service}/`, { headers: { cookie } })
        for (const line of response.headers.getSetCookie()) jar.set(...line.split(';')[0].split('='))
        return response.text()
      }
      expect(await visit('cart')).toBe('cart 2')
      jar.set('sc-lb-instance-id', '1')
      expect(await tally(8, (turn) => visit(turn % 2 ? 'cart' : 'shop'))).toEqual({ 'cart 2': 4, 'shop 1': 4 })
    },
  )

  it('never crosses a lane', async () => {
    const lb = balancerFor([named('a'), named('x', { version: 'v2' })], {
      sticky: true,
      canary: { default: { version: null } },
    })
    expect(await reached(lb, { headers: { cookie: 'sc-lb-instance-id=x' } })).toEqual(['a'])
  })
})

it('keeps the same instance in each lane while it is listed', async () => {
  const fleet = [...numbered(3), named('x', { version: 'v2' }), named('y', { version: 'v2' })]
  const lb = balancerFor(fleet, { sameInstance: true, canary: { header: 'version', default: { version: null } } })
  const used = async () =>
    Object.keys(
      await tally(20, async (n) => (await lb.choose('orders', { headers: n % 2 ? { version: 'v2' } : {} })).instanceId),
    )
  const [plain, marked, ...others] = await used()
  expect(others).toEqual([])
  lb.discovery.set(
    'orders',
    fleet.filter(({ instanceId }) => instanceId !== plain),
  )
  expect(await used()).toEqual([expect.not.stringMatching(plain), marked])
})

describe('subset', () => {
  const subsetOf = (clientId, fleet = numbered(50)) =>
    balancerFor(fleet, { subset: { size: 5, clientId } }, { clock: virtualClock() })

  it('is stable, differs by client, and swaps one member at a time', async () => {
    const first = await reached(subsetOf('one'))
    expect(first).toHaveLength(5)
    expect(await reached(subsetOf('one', numbered(50).reverse()))).toEqual(first)
    expect(await reached(subsetOf('two'))).not.toEqual(first)
    const without = await reached(
      subsetOf(
        'one',
        numbered(50).filter(({ instanceId }) => instanceId !== first[0]),
      ),
    )
    expect(without.filter((id) => first.includes(id))).toEqual(first.slice(1))
  })

  it('replaces an ejected member', async () => {
    const lb = subsetOf('one')
    const [member] = await reached(lb)
    await eject(lb, [member])
    expect(await reached(lb)).toHaveLength(5)
    expect(await reached(lb)).not.toContain(member)
  })
})

it.each(['round-robin', 'least-request'])('ramps a newcomer up under %s', async (strategy) => {
  const clock = virtualClock()
  const lb = balancerFor([named('old')], { strategy, slowStart: { window: '10s' } }, { clock, random: seededRandom() })
  await lb.choose('orders')
  lb.discovery.set('orders', [named('old'), named('new')])
  const shares = []
  for (const wait of [0, 4000, 6000]) {
    await clock.advance(wait)
    shares.push(Math.round((await picks(lb, 4000)).new / 200) * 5)
  }
  expect(shares).toEqual([5, 25, 50])
})
