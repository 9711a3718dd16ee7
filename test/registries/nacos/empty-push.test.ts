// When another node of a cluster restarts, ours pushes an empty list. The server is a fake; the instances are real.
import { expect, it } from 'vitest'
import { balancer, fetchText } from '../../support/balancer.js'
import { backends } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually } from '../../support/wait.js'
import { watching } from '../registration/watching.js'
import { fakeNacos, host, infoOf } from './fake-grpc.js'

async function twoInstances() {
  const [fake, [a, b]] = [await fakeNacos(), await backends('a', 'b')]
  fake.handlers.SubscribeServiceRequest = () => infoOf([host(a.port), host(b.port)])
  /** Resolves when the client has acknowledged it. */
  async function push(...hosts) {
    const { length } = fake.responses
    fake.push('NotifySubscriberRequest', { requestId: '1', ...infoOf(hosts) })
    await eventually(() => expect(fake.responses.length).toBeGreaterThan(length))
  }
  return { fake, a, b, push }
}

it('goes on calling the instances', async () => {
  const { fake, push } = await twoInstances()
  const lb = balancer({ discovery: fake.client({ recoveryGrace: '1h' }) })
  await fetchText(lb)
  await push()
  expect(await fetchText(lb)).toMatch(/^[ab]$/)
})

it('does not give all calls to the first that is listed again, and believes the lists once all are back', async () => {
  const { fake, a, b, push } = await twoInstances()
  const seen = watching(fake.client({ recoveryGrace: '1h' }), 'orders')
  await seen.ports(a.port, b.port)
  await push()
  await push(host(a.port))
  await push(host(a.port), host(b.port))
  expect(new Set(seen.lists.map(({ length }) => length))).toEqual(new Set([2]))
  await push(host(b.port))
  await seen.ports(b.port)
})

it('drops each instance when it stops taking connections', async () => {
  const { fake, a, b, push } = await twoInstances()
  const seen = watching(fake.client({ recoveryGrace: '1h' }), 'orders')
  await seen.ports(a.port, b.port)
  await a.stop()
  await push()
  await seen.ports(b.port)
  await b.stop()
  await seen.ports()
})

it('believes it after recoveryGrace, however often it is repeated', async () => {
  const { fake, a, b, push } = await twoInstances()
  const clock = virtualClock()
  // Shorter than the limit of a probe, which a jump of the clock would otherwise end.
  const seen = watching(fake.client({ recoveryGrace: 500 }), 'orders', { clock })
  await seen.ports(a.port, b.port)
  await push()
  await clock.advance(499)
  await push()
  expect(seen.last).toHaveLength(2)
  await clock.advance(1)
  await seen.ports()
})

it.each([
  ['an empty list with a recoveryGrace of 0', 0, () => []],
  ['a list whose instances are all unhealthy', '1h', ({ port }) => [host(port, { healthy: false })]],
])('believes %s at once', async (_, recoveryGrace, hostsOf) => {
  const { fake, a, b, push } = await twoInstances()
  const seen = watching(fake.client({ recoveryGrace }), 'orders', { clock: virtualClock() })
  await seen.ports(a.port, b.port)
  await push(...hostsOf(a))
  await seen.ports()
})
