import { expect, it } from 'vitest'
import { filterSupplier } from '../../src/index.js'
import { balancerFor, named, reached } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'

const FLEET = [
  named('a', { tenant: 'x', zone: 'dc1' }),
  named('b', { tenant: 'y' }),
  named('c', { tenant: 'y', version: 'v2' }),
]
const byTenant = (rest = {}) =>
  filterSupplier({
    name: 'tenant',
    key: (request) => request.header('tenant'),
    keep: ({ metadata }, key) => metadata.tenant === key,
    ...rest,
  })

it('goes after the lanes and before locality', async () => {
  const lb = balancerFor(FLEET, { suppliers: [byTenant()], canary: { default: { version: null } } }, { zone: 'dc1' })
  expect(await reached(lb, { headers: { tenant: 'y' } })).toEqual(['b'])
  await expect(lb.choose('orders', { headers: { tenant: 'z' } })).rejects.toThrow('after the tenant stage')
})

it('filters once for each list and key', async () => {
  let tests = 0
  const lb = balancerFor(FLEET, { suppliers: [byTenant({ keep: () => ++tests < 0, fallback: true })] })
  expect(await reached(lb, { headers: { tenant: 'z' } })).toEqual(['a', 'b', 'c'])
  expect(tests).toBe(3)
})

it('can be the whole chain', async () => {
  const lb = balancerFor(
    FLEET,
    { suppliers: { chain: ['zone', byTenant({ fallback: true })] }, canary: { default: { version: 'v2' } } },
    { zone: 'dc1' },
  )
  expect(await reached(lb, { headers: { tenant: 'y' } })).toEqual(['a'])
})

it('hears of changes and choices, until its options are replaced', async () => {
  const heard = []
  const listener = (delegate, { serviceId }) => {
    delegate.changes.subscribe({
      next: (list) => heard.push(`${serviceId} has ${list.length}`),
      complete: () => heard.push('end'),
    })
    return {
      changes: delegate.changes,
      get: (request) => delegate.get(request),
      chosen: ({ instanceId }) => heard.push(instanceId),
    }
  }
  const lb = balancerFor(FLEET.slice(0, 1), { suppliers: [listener] })
  await lb.choose('orders')
  lb.discovery.set('orders', FLEET)
  lb.update({ services: { orders: null } })
  expect(heard).toEqual(['orders has 1', 'a', 'orders has 3', 'end'])
})

it('is skipped when it throws, and the lanes still hold', async () => {
  const logger = recordingLogger()
  const lb = balancerFor(
    FLEET,
    { suppliers: [byTenant({ key: () => JSON.parse('{') })], canary: { default: { version: 'v2' } } },
    { logger },
  )
  expect(await reached(lb)).toEqual(['c'])
  expect(logger.lines.at(-1)).toContain('supplier tenant of orders failed')
})

it('survives asynchronous functions that reject where none may wait', async () => {
  const logger = recordingLogger()
  const reject = () => Promise.reject(new Error('no'))
  const canary = { rules: [{ percent: 0, by: reject, to: { version: 'v2' } }] }
  const lb = balancerFor(FLEET, { canary, suppliers: [({ changes }) => ({ changes, get: reject })] }, { logger })
  expect(await reached(lb)).toEqual(['a', 'b'])
  expect(new Set(logger.lines.filter((line) => line.endsWith('failed: no'))).size).toBe(2)
})
