import { readdirSync, readlinkSync } from 'node:fs'
import { createInstance, createLoadBalancer, staticDiscovery } from 'evenkeel'
import { REPLY, startBackends } from '../support/backends.mjs'
import { describeFleet, FLEET_OPTIONS } from '../support/fleet.mjs'
import { interleave, median, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

/** From the new list to the first pick of each lane, which is when the indexes are built. */
function oneChange(size, fresh) {
  const fleet = describeFleet(size)
  const known = fleet.map((description) => createInstance('orders', description))
  const discovery = staticDiscovery({ orders: known })
  const lb = createLoadBalancer({ ...FLEET_OPTIONS, discovery })
  let revision = 0
  return async () => {
    const list = (fresh ? fleet : known).with(3, { ...fleet[3], port: 1 + revision++ })
    const start = performance.now()
    discovery.set('orders', list)
    await lb.choose('orders', { headers: { gray: 'true' } })
    await lb.choose('orders')
    return performance.now() - start
  }
}

function openSockets() {
  const isSocket = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).startsWith('socket:')
    } catch {
      // The descriptor of the listing itself is gone by now.
      return false
    }
  }
  return readdirSync('/proc/self/fd').filter(isSocket).length
}

/** Every 500 requests, one of five instances is replaced by one with an id never seen before. */
async function soak(total) {
  const { urls, stop } = await startBackends(Array(8).fill({}))
  const window = (first) =>
    Array.from({ length: 5 }, (_, offset) => ({ url: urls[(first + offset) % 8], instanceId: `i${first + offset}` }))
  const discovery = staticDiscovery({ orders: window(0) })
  const lb = createLoadBalancer({ discovery })
  let sent = 0
  const call = async () => {
    if (++sent % 500 === 0) discovery.set('orders', window(sent / 500))
    const { body } = await lb.dispatcher.request({ origin: 'http://orders', path: `/items/${sent}`, method: 'GET' })
    if ((await body.text()) !== REPLY) throw new Error('wrong reply')
  }
  const samples = { 'heap (MB)': [], 'open sockets': [] }
  for (let tenth = 0; tenth < 10; tenth++) {
    await throughput(call, { count: total / 10, concurrency: 32 })
    globalThis.gc()
    samples['heap (MB)'].push(process.memoryUsage().heapUsed / 1e6)
    samples['open sockets'].push(openSockets())
  }
  await lb.close()
  await stop()
  return samples
}

export async function run({ quick }) {
  const total = quick ? 20_000 : 1_000_000
  const samples = await soak(total)
  table(`${total.toLocaleString('en-US')} requests with churn, sampled after each tenth`, samples)
  const drift = (figures) => median(figures.slice(-3)) / median(figures.slice(1, 4))
  target('heap at the end against the start', drift(samples['heap (MB)']), { atMost: 1.1 })
  target('sockets at the end against the start', drift(samples['open sockets']), { atMost: 1.25 })

  const times = await interleave(
    {
      '1,000': oneChange(1000, false),
      '10,000': oneChange(10_000, false),
      '1,000, every entry parsed anew': oneChange(1000, true),
      '10,000, every entry parsed anew': oneChange(10_000, true),
    },
    { rounds: quick ? 3 : 51, warmups: 10 },
  )
  table('One instance changes, by number of instances (ms)', times)
  target('among 10,000 (ms)', median(times['10,000']), { atMost: 10 })
  target('among 10,000, every entry parsed anew (ms)', median(times['10,000, every entry parsed anew']), { atMost: 10 })
  target('10,000 against 1,000, where linear is 10', ratio(times['10,000'], times['1,000']), { atMost: 15 })
}
