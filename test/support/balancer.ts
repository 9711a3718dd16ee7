import { onTestFinished } from 'vitest'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'

/** A balancer for the service `orders`, closed when the test ends. `instances` are backends or descriptions. */
export function balancerFor(instances, service = {}, options = {}) {
  const discovery = staticDiscovery({ orders: instances.map((each) => (each.with ? each.with({}) : each)) })
  return Object.assign(balancer({ discovery, services: { orders: service }, ...options }), { discovery })
}

export function balancer(options) {
  const lb = createLoadBalancer(options)
  onTestFinished(() => lb.close({ grace: 0 }))
  return lb
}

const ports = new Map()

/** A description for tests that pick without connecting. Each id has an address of its own. */
export const named = (instanceId, metadata = {}, rest = {}) => ({
  instanceId,
  host: '127.0.0.1',
  port: ports.get(instanceId) ?? ports.set(instanceId, 9 + ports.size).get(instanceId),
  metadata,
  ...rest,
})

/** How often each answer came, over `count` runs of `run` with `concurrency` at a time. */
export async function tally(count, run, concurrency = 1) {
  const counts = {}
  let started = 0
  const worker = async () => {
    while (started < count) {
      const answer = await run(started++)
      counts[answer] = (counts[answer] ?? 0) + 1
    }
  }
  await Promise.all(Array.from({ length: concurrency }, worker))
  return counts
}

export const picks = (lb, count, options = undefined) =>
  tally(count, async () => (await lb.choose('orders', options)).instanceId)

/** The ids that 200 picks reach, sorted. */
export const reached = async (lb, options = undefined) => Object.keys(await picks(lb, 200, options)).sort()

export const fetchText = async (lb, url = 'http://orders/', init = undefined) => (await lb.fetch(url, init)).text()
