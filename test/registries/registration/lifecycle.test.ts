import fc from 'fast-check'
import { expect, it } from 'vitest'
import { unauthorized } from '../../../src/discovery/errors.js'
import { gate } from '../../support/wait.js'
import { fakeRegistry } from './fake-adapter.js'

const ORDERS = { serviceId: 'orders', port: 8080 }
const ID = 'orders-127.0.0.1-8080'
const down = () => Promise.reject(new Error('it is down'))
const up = async () => {}

it('finds its own address, and writes the weight where Spring reads it', async () => {
  const { registry, records } = fakeRegistry()
  const { instance } = await registry.register({ ...ORDERS, weight: 3, metadata: { gray: true } })
  expect(instance).toMatchObject({
    instanceId: ID,
    host: '127.0.0.1',
    weight: 3,
    metadata: { weight: '3', gray: 'true' },
  })
  expect(records.get(ID)).toBe(instance)
})

it('renews at each heartbeat, with no timer that holds the process, and writes again once forgotten', async () => {
  const { registry, records, calls, clock } = fakeRegistry()
  await registry.register(ORDERS)
  await clock.advance(20_000)
  records.clear()
  await clock.advance(10_000)
  expect(calls).toEqual(['write', 'renew', 'renew', 'renew', 'write'])
  expect(clock.pending()).toMatchObject([{ foreground: false }])
})

it('backs off during an outage, warns once, and is back within five seconds of its end', async () => {
  const fake = fakeRegistry()
  await fake.registry.register(ORDERS)
  fake.before = down
  await fake.clock.advance(70_000)
  expect(fake.calls.length).toBeLessThan(25)
  expect(fake.logger.lines.filter((line) => line.startsWith('warn'))).toEqual([expect.stringContaining('it is down')])
  fake.records.clear()
  fake.before = up
  await fake.clock.advance(5000)
  expect(fake.records.has(ID)).toBe(true)
})

it('checks at once when woken, but keeps its backoff while failing', async () => {
  const fake = fakeRegistry()
  await fake.registry.register(ORDERS)
  fake.before = down
  for (let times = 0; times < 3; times++) {
    fake.wake()
    await fake.clock.advance(1)
  }
  expect(fake.calls).toEqual(['write', 'renew'])
})

it('merges a change of metadata, and follows a weight that is set there', async () => {
  const handle = await fakeRegistry().registry.register({ ...ORDERS, weight: 2, metadata: { a: '1', b: '2' } })
  await handle.update({ metadata: { a: null, b: undefined, c: 3 } })
  expect(handle.instance.metadata).toEqual({ b: '2', c: '3', weight: '2' })
  await handle.update({ metadata: { weight: 5 } })
  expect(handle.instance.weight).toBe(5)
})

it('goes on renewing the old entry while a change is turned down', async () => {
  const fake = fakeRegistry()
  const handle = await fake.registry.register(ORDERS)
  fake.before = (call) => (call === 'write' ? down() : up())
  await expect(handle.update({ weight: 2 })).rejects.toMatchObject({ code: 'REGISTRATION_FAILED' })
  await fake.clock.advance(60_000)
  expect(fake.calls.slice(-4)).toEqual(['renew', 'write', 'renew', 'write'])
})

it('leaves nothing behind when the first write fails', async () => {
  const fake = fakeRegistry()
  fake.before = down
  await expect(fake.registry.register(ORDERS)).rejects.toMatchObject({
    code: 'REGISTRATION_FAILED',
    serviceId: 'orders',
    message: `Could not register ${ID} in Fake: it is down`,
  })
  await fake.clock.advance(60_000)
  expect(fake.calls).toEqual(['write', 'remove'])
  fake.before = up
  await fake.registry.register(ORDERS)
  expect(fake.records.size).toBe(1)
})

it('without failFast, waits out an outage but not a wrong password', async () => {
  const fake = fakeRegistry({ failFast: false })
  fake.before = () => Promise.reject(unauthorized('Fake', 'no', 'Check it'))
  await expect(fake.registry.register(ORDERS)).rejects.toMatchObject({ code: 'REGISTRY_UNAUTHORIZED' })
  fake.before = down
  await fake.registry.register(ORDERS)
  fake.before = up
  await fake.clock.advance(5000)
  expect(fake.records.has(ID)).toBe(true)
})

it('is not brought back by a heartbeat that was under way when it deregistered', async () => {
  const fake = fakeRegistry()
  const handle = await fake.registry.register(ORDERS)
  const held = gate()
  fake.before = () => held
  fake.records.clear()
  await fake.clock.advance(10_000)
  const leaving = handle.deregister()
  held.open()
  await leaving
  await fake.clock.advance(60_000)
  expect(fake.calls).toEqual(['write', 'renew', 'remove'])
  expect(handle.deregister()).toBe(leaving)
  await expect(handle.update({ weight: 2 })).rejects.toMatchObject({ code: 'CLOSED' })
})

it('refuses the same instance twice, but takes it again while the first is still leaving', async () => {
  const fake = fakeRegistry()
  const first = await fake.registry.register(ORDERS)
  await expect(fake.registry.register(ORDERS)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
  fake.before = (call) => (call === 'remove' ? new Promise(setImmediate) : up())
  await Promise.all([first.deregister(), fake.registry.register(ORDERS)])
  expect(fake.records.has(ID)).toBe(true)
  await fake.registry.close()
  expect(fake.records.size).toBe(0)
})

it('closes within two seconds of a registry that never answers, and refuses work afterwards', async () => {
  const fake = fakeRegistry()
  await fake.registry.register(ORDERS)
  fake.before = () => gate()
  const closing = fake.registry.close()
  await fake.clock.advance(2000)
  await closing
  expect(fake.closed).toBe(true)
  await expect(fake.registry.register(ORDERS)).rejects.toMatchObject({ code: 'CLOSED' })
  await expect(fake.registry.services()).rejects.toMatchObject({ code: 'CLOSED' })
  await expect(fake.registry.watch('orders').forEach(() => {})).rejects.toMatchObject({ code: 'CLOSED' })
})

it.each([true, false])('rejects a registration that close() overtakes, with failFast %s', async (failFast) => {
  const { registry, records } = fakeRegistry({ failFast })
  const refused = expect(registry.register(ORDERS)).rejects.toMatchObject({ code: 'CLOSED' })
  await Promise.all([registry.close(), refused])
  expect(records.size).toBe(0)
})

it.each([
  [{ ...ORDERS, port: '8080' }, 'port must be a whole number'],
  [{ ...ORDERS, serviceId: '../orders' }, 'serviceId must start with a letter'],
  [{ ...ORDERS, wieght: 2 }, 'did you mean "weight"'],
  [{ ...ORDERS, weight: -1 }, 'weight must be a number from 0 to 10000'],
  [{ ...ORDERS, metadata: { owner: {} } }, 'metadata.owner must be text'],
  [{ ...ORDERS, host: 'http://here' }, 'host must be a name or an IP address'],
  [{ ...ORDERS, host: '0.0.0.0' }, 'host must be an address that others can call'],
  [undefined, 'must be an object'],
])('refuses the registration %j', async (registration, message) => {
  const { registry, calls } = fakeRegistry()
  await expect(registry.register(registration)).rejects.toThrow(message)
  expect(calls).toEqual([])
})

it('ends up holding the last change, whatever is lost or fails on the way', async () => {
  const step = fc.oneof(fc.constantFrom('down', 'up', 'forget', 'wake', 'wait'), fc.integer({ min: 0, max: 9 }))
  const property = fc.asyncProperty(fc.array(step, { maxLength: 20 }), async (steps) => {
    const fake = fakeRegistry()
    const handle = await fake.registry.register(ORDERS)
    for (const next of steps) {
      if (typeof next === 'number') handle.update({ weight: next }).catch(() => {})
      else if (next === 'forget') fake.records.clear()
      else if (next === 'wake') fake.wake()
      else if (next === 'wait') await fake.clock.advance(3000)
      else fake.before = next === 'down' ? down : up
    }
    fake.before = up
    await fake.clock.advance(10_000)
    expect(fake.records.get(ID).weight).toBe(steps.findLast((next) => typeof next === 'number') ?? 1)
    expect(fake.clock.pending()).toHaveLength(1)
  })
  await fc.assert(property, { seed: 4, numRuns: 200 })
})

it('is down while its health function gives false, throws or hangs, and out of service over all that', async () => {
  const { registry, statuses, clock, logger } = fakeRegistry()
  let health = () => new Promise(() => {})
  const registering = registry.register({ ...ORDERS, health: () => health() })
  await clock.advance(5000)
  const handle = await registering
  for (health of [up, () => false, () => 0, down]) await clock.advance(5000)
  await handle.update({ inService: false })
  health = up
  await clock.advance(5000)
  await handle.update({ inService: true })
  expect(statuses).toEqual(['down', 'up', 'down', 'up', 'down', 'out-of-service', 'up'])
  expect(logger.lines.filter((line) => line.startsWith('warn')).map((line) => line.split(': ').at(-1))).toEqual([
    'no answer within 5s',
    'it gave false',
    'it is down',
  ])
})
