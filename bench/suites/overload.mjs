// Three instances can answer 400 calls a second between them. More keep arriving, and each caller waits for 1 s.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { Agent } from 'undici'
import { startProxy } from '../peers/proxies.mjs'
import { REPLY, startBackends } from '../support/backends.mjs'
import { arrive, median } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const CAPACITY = 400
const INSTANCE = { workers: 4, delay: 30 }
const PATIENCE = 1000
const CURVE = [0.7, 1, 1.5, 2, 3]

const balancers = (count, bulkhead) => (urls) => {
  const defaults = { timeout: { total: PATIENCE }, bulkhead }
  const all = Array.from({ length: count }, () =>
    createLoadBalancer({ discovery: staticDiscovery({ orders: urls }), defaults }),
  )
  return {
    send: (options) =>
      all[Math.floor(Math.random() * count)].dispatcher.request({ origin: 'http://orders', ...options }),
    stop: () => Promise.all(all.map((lb) => lb.close())),
  }
}

async function envoy(urls) {
  const [proxy, agent] = [await startProxy('Envoy', { orders: urls }, { gateway: { adaptive: true } }), new Agent()]
  return {
    send: (options) => agent.request({ origin: proxy.url, ...options }),
    stop: () => Promise.all([agent.destroy(), proxy.stop()]),
  }
}

/** From a cold start, which the figures include. */
async function offer(start, load, seconds) {
  const backends = await startBackends([INSTANCE, INSTANCE, INSTANCE])
  const client = await start(backends.urls)
  const inTime = []
  const opened = performance.now()
  // A queue is still being answered when the last call has been made, and that time counts too.
  let closed = opened + seconds * 1000
  const call = async () => {
    const began = performance.now()
    const { statusCode, body } = await client.send({ method: 'GET', path: '/orders/items' })
    const isRight = (await body.text()) === REPLY && statusCode === 200
    const now = performance.now()
    if (!isRight || now - began > PATIENCE) return
    inTime.push(now - began)
    closed = Math.max(closed, now)
  }
  await arrive(call, { rate: load * CAPACITY, count: load * CAPACITY * seconds })
  await Promise.all([client.stop(), backends.stop()])
  return { rate: (inTime.length * 1000) / (closed - opened), latency: median(inTime) }
}

export async function run({ all, quick }) {
  const contenders = [
    ['evenkeel, adaptive', balancers(1, { adaptive: true }), CURVE],
    ['evenkeel, no bulkhead', balancers(1, false), CURVE],
    ...(all ? [["Envoy's adaptive concurrency", envoy, CURVE]] : []),
    ['20 adaptive balancers', balancers(20, { adaptive: true }), [1.5, 3]],
    ['100 adaptive balancers', balancers(100, { adaptive: true }), [1.5, 3]],
  ]
  const [rates, latencies] = [{}, {}]
  for (const [name, start, loads] of contenders) {
    for (const load of loads) {
      const { rate, latency } = await offer(start, load, quick ? 1 : 20)
      rates[`${name} at ${load * CAPACITY}`] = [rate]
      latencies[`${name} at ${load * CAPACITY}`] = [latency]
    }
  }
  table('The median latency of the calls that are answered in time (ms)', latencies)
  table('Calls answered within 1 s, against calls offered (each a second)', rates)
  const overloaded = Object.entries(rates).filter(([name]) => /adaptive(?: balancers)? at (?:600|1200)$/.test(name))
  target(
    'the least share of capacity at 1.5 and 3 times the load',
    Math.min(...overloaded.map(([, [rate]]) => rate / CAPACITY)),
    { atLeast: 0.85 },
  )
}
