import { of } from 'rxjs'
import { describe, expect, it } from 'vitest'
import { staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, named } from '../support/balancer.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

describe('an update', () => {
  it('leaves a survivor its statistics and its connection', async () => {
    const [a, b] = await backends('a', 'b')
    const sockets = new Set()
    a.handler = (request, response) => sockets.add(request.socket) && response.end()
    const lb = balancerFor([a], { maxConnections: 1 })
    await fetchText(lb)
    lb.discovery.set('orders', [{ ...b.with({}), weight: 0 }, a.with({ changed: true })])
    await fetchText(lb)
    expect(sockets.size).toBe(1)
    expect(lb.snapshot().services[0].instances[1]).toMatchObject({ attempts: 2, metadata: { changed: 'true' } })
  })

  it('lets a departed instance finish, then closes its pool', async () => {
    const finish = gate()
    const a = await backend('a', (_, response) => response.write('slow ') && finish.then(() => response.end('end')))
    a.server.keepAliveTimeout = 600_000
    const lb = balancerFor([a])
    const response = await lb.fetch('http://orders/')
    lb.discovery.set('orders', [])
    finish.open()
    expect(await response.text()).toBe('slow end')
    await eventually(async () => expect(await a.openConnections()).toBe(0))
  })
})

describe('contexts', () => {
  it('are released when idle, but not while in use', async () => {
    const clock = virtualClock()
    const lb = balancer({
      discovery: staticDiscovery({ idle: [named('a')], busy: [named('a')] }),
      clock,
      limits: { idleTimeout: '1m' },
    })
    await lb.choose('idle')
    lb.instances('watched').subscribe()
    lb.execute('busy', () => new Promise(() => {}), { timeout: false }).catch(() => {})
    await clock.advance(120_000)
    expect(lb.snapshot().services.map(({ serviceId }) => serviceId)).toEqual(['watched', 'busy'])
    expect(await lb.choose('idle')).toMatchObject({ instanceId: 'a' })
  })

  it('are limited in number', async () => {
    const lb = balancer({ discovery: { watch: () => of([named('a')]) }, limits: { maxServices: 2 } })
    for (const name of ['a', 'b', 'c']) await lb.choose(name)
    for (const name of ['d', 'e']) lb.instances(name).subscribe()
    await expect(lb.choose('f')).rejects.toMatchObject({ code: 'TOO_MANY_SERVICES' })
  })
})
