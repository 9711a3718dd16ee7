import { expect, it } from 'vitest'
import { createInstance } from '../../../src/index.js'
import { backends } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { fakeRegistry } from '../registration/fake-adapter.js'
import { watching } from '../registration/watching.js'

const ONE = [createInstance('orders', '127.0.0.1:9001')]

async function afterAnOutage(settings = {}, before = ONE) {
  const fake = fakeRegistry(settings)
  const seen = watching(fake.registry, 'orders', { clock: fake.clock })
  fake.lists.next(before)
  for (let failures = 0; failures < 20; failures++) {
    fake.lists.error(new Error('down'))
    await fake.clock.advance(5000)
  }
  fake.lists.next([])
  return { fake, seen }
}

it('holds back an empty list after an outage, and says why, until the grace is over', async () => {
  const { fake, seen } = await afterAnOutage()
  await fake.clock.advance(29_000)
  fake.lists.next([])
  expect(seen.lists).toEqual([ONE])
  expect(seen.failure.message).toContain('no instance has registered again')
  await fake.clock.advance(1000)
  expect(seen.lists).toEqual([ONE, []])
})

it('believes an empty list at once when instances have been seen since the outage', async () => {
  const { fake, seen } = await afterAnOutage()
  fake.lists.next(ONE)
  fake.lists.next([])
  await fake.clock.advance(60_000)
  expect(seen.lists).toEqual([ONE, ONE, []])
})

it('holds nothing back with a grace of 0, or for a service that had no instances', async () => {
  expect((await afterAnOutage({ recoveryGrace: 0 })).seen.lists).toEqual([ONE, []])
  expect((await afterAnOutage({}, [])).seen.lists).toEqual([[], []])
})

it('keeps the instances that have not returned yet while they take connections, until the grace is over', async () => {
  const servers = await backends('a', 'b', 'c', 'd')
  const [a, b, c, d] = servers.map(({ url }) => createInstance('orders', url))
  const { fake, seen } = await afterAnOutage({}, [a, b, c, d])
  const renamed = createInstance('orders', { url: servers[0].url, instanceId: 'new' })
  await servers[3].stop()
  fake.lists.next([renamed])
  expect(seen.last).toEqual([renamed, b, c, d])
  await eventually(() => expect(seen.last).toEqual([renamed, b, c]))
  fake.lists.next([renamed, b])
  fake.lists.next([renamed])
  expect(seen.last).toEqual([renamed, c])
  await fake.clock.advance(30_000)
  expect(seen.last).toEqual([renamed])
})
