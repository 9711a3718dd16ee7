import { requestRate } from '../peers/load.mjs'
import { CAN_PIN, leaveLastCore, NEED_MORE_THAN_NODE, SPRING, startProxy } from '../peers/proxies.mjs'
import { startBackends } from '../support/backends.mjs'
import { interleave, median, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const RIVALS = ['@fastify/http-proxy', 'http-proxy', SPRING]
const NODE_PROXIES = ['evenkeel', '@fastify/http-proxy', 'http-proxy', 'featureless Node']
const SPRING_WARM_UP = 90

export async function run({ all, quick }) {
  const names = [...NODE_PROXIES, ...(all ? NEED_MORE_THAN_NODE : [])]
  const each = (make) => Object.fromEntries(names.map((name) => [name, () => make(name)]))
  await leaveLastCore()
  const backends = await startBackends([{}, {}, {}])
  const proxies = {}
  const rate = (name, seconds) => requestRate(proxies[name].port, '/orders/items', { seconds, connections: 32 })
  try {
    const restart = async (name) => {
      await proxies[name]?.stop()
      proxies[name] = await startProxy(name, { orders: backends.urls }, { oneCore: true })
      return proxies[name].startTime
    }
    const starts = await interleave(each(restart), { rounds: quick ? 1 : 3, warmups: 0 })
    if (all && !quick) await rate(SPRING, SPRING_WARM_UP)
    const rates = await interleave(
      each((name) => rate(name, quick ? 0.5 : 1)),
      quick ? { rounds: 2 } : { rounds: 21, warmups: 5 },
    )
    const memory = await interleave(
      each((name) => rate(name, 0.5).then(proxies[name].residentMegabytes)),
      { rounds: 1, warmups: 0 },
    )

    table(
      `Proxying a small reply, 32 connections, ${CAN_PIN ? 'one core each' : 'not pinned to a core'} (requests/s)`,
      rates,
    )
    const [best] = RIVALS.filter((name) => name in rates).sort((a, b) => median(rates[b]) - median(rates[a]))
    target(`evenkeel against ${best}, the best of its kind`, ratio(rates.evenkeel, rates[best]), { atLeast: 1.6 })
    target('evenkeel against the featureless proxy', ratio(rates.evenkeel, rates['featureless Node']), { atLeast: 0.9 })
    if (all) target('evenkeel against Envoy', ratio(rates.evenkeel, rates.Envoy), { atLeast: 1 })
    table('Resident memory under that load (MB)', memory)
    if (all) target("share of Spring's memory", ratio(memory.evenkeel, memory[SPRING]), { atMost: 1 / 3 })
    table('From the start to the first proxied reply, looked for every 50 ms (ms)', starts)
    if (all) target("share of Spring's start time", ratio(starts.evenkeel, starts[SPRING]), { atMost: 0.1 })
  } finally {
    await Promise.all([backends, ...Object.values(proxies)].map((server) => server.stop()))
  }
}
