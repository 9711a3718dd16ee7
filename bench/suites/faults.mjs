// Callers keep arriving, and everybody meets each fault without knowing of it. evenkeel runs once with no option set.
// Its other row and the peers are tuned: two retries, one second for an attempt, and the best way round a bad instance.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { Agent, BalancedPool, interceptors } from 'undici'
import { NEED_MORE_THAN_NODE, startProxy } from '../peers/proxies.mjs'
import { REPLY, startBackends } from '../support/backends.mjs'
import { arrive, interleave, median, quantile } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const WELL = { delay: 5 }
const RATE = 200
const CALLS = 1200
const DEFAULTS = 'evenkeel, defaults'
const TUNED = 'evenkeel, tuned'

/** `bad` is the faulty instance. It is killed after the share `killAt` of the calls. */
const SCENARIOS = {
  warmup: { bad: {}, others: [{}] },
  slow: {
    title: 'One of ten takes 200 ms, not 10',
    bad: { delay: 200 },
    others: Array(9).fill({ delay: 10 }),
  },
  killed: { title: 'One of three is killed, GETs', bad: WELL, killAt: 1 / 3 },
  dead: { title: 'One of three is dead, POSTs', bad: WELL, killAt: 0, method: 'POST' },
  unavailable: { title: 'One of three answers 503', bad: { status: 503 } },
  hung: { title: 'One of three hangs', bad: { hang: true } },
}

const evenkeelWith = (defaults) => (services) => {
  const lb = createLoadBalancer({ discovery: staticDiscovery(services), defaults })
  return { call: (name, options) => lb.dispatcher.request({ origin: `http://${name}`, ...options }), stop: lb.close }
}

/** Each gives `call(service, options)` and `stop()`. */
const CLIENTS = {
  [DEFAULTS]: evenkeelWith({}),
  [TUNED]: evenkeelWith({ strategy: 'peak-ewma', timeout: { attempt: '1s' } }),
  BalancedPool(services) {
    const errorCodes = ['ECONNRESET', 'ECONNREFUSED', 'EPIPE', 'UND_ERR_SOCKET', 'UND_ERR_HEADERS_TIMEOUT']
    const retry = interceptors.retry({ maxRetries: 2, minTimeout: 25, errorCodes })
    const pools = new Map(
      Object.entries(services).map(([name, urls]) => [name, new BalancedPool(urls, { headersTimeout: 1000 })]),
    )
    const retrying = new Map([...pools].map(([name, pool]) => [name, pool.compose(retry)]))
    return {
      call: (name, options) => retrying.get(name).request(options),
      stop: () => Promise.all([...pools.values()].map((pool) => pool.destroy())),
    }
  },
}

async function viaProxy(name, services) {
  const proxy = await startProxy(name, services, { resilient: true })
  const agent = new Agent()
  return {
    call: (_name, options) => agent.request({ origin: proxy.url, ...options }),
    stop: () => Promise.all([agent.destroy(), proxy.stop()]),
  }
}

async function play(client, name, bad, quick) {
  const { method = 'GET', killAt } = SCENARIOS[name]
  const count = quick ? CALLS / 10 : CALLS
  if (killAt === 0) await bad.stop()
  const call = async (index) => {
    if (killAt && index === count * killAt) void bad.stop()
    const { statusCode, body } = await client.call(name, { method, path: `/${name}/items` })
    if ((await body.text()) !== REPLY || statusCode !== 200) throw new Error(`status ${statusCode}`)
  }
  const { failed, latencies } = await arrive(call, { count, rate: RATE })
  const [landed] = killAt === undefined ? await bad.takeCounts() : []
  return { count, failed, landed, p99: quantile(latencies, 0.99) }
}

/** Every scenario once, each with instances of its own. */
async function round(contender, quick) {
  const fleets = {}
  for (const [name, { bad, others = [WELL, WELL] }] of Object.entries(SCENARIOS))
    fleets[name] = await Promise.all([startBackends([bad]), startBackends(others)])
  const services = Object.fromEntries(
    Object.entries(fleets).map(([name, fleet]) => [name, fleet.flatMap(({ urls }) => urls)]),
  )
  let client
  try {
    client = CLIENTS[contender]?.(services) ?? (await viaProxy(contender, services))
    const results = {}
    for (const [name, [bad]] of Object.entries(fleets)) results[name] = await play(client, name, bad, quick)
    return results
  } finally {
    await client?.stop()
    await Promise.all(Object.values(fleets).flatMap((fleet) => fleet.map(({ stop }) => stop())))
  }
}

export async function run({ all, quick }) {
  const names = [...Object.keys(CLIENTS), ...(all ? NEED_MORE_THAN_NODE : [])]
  const contenders = Object.fromEntries(names.map((name) => [name, () => round(name, quick)]))
  const runs = await interleave(contenders, { rounds: quick ? 1 : 3, warmups: 0 })

  const show = (scenario, figure, what) => {
    const samples = Object.fromEntries(
      names.map((name) => [name, runs[name].map((results) => results[scenario][figure])]),
    )
    table(`${SCENARIOS[scenario].title}, ${runs[DEFAULTS][0][scenario].count} calls: ${what}`, samples)
    return samples
  }
  const againstBestPeer = ({ [DEFAULTS]: defaults, [TUNED]: tuned, ...peers }, atMost) => {
    const [[best, figures]] = Object.entries(peers).sort(([, a], [, b]) => median(a) - median(b))
    target(`${TUNED} against ${best}, the best peer`, median(tuned) / median(figures), { atMost })
    console.log(`          the same with defaults: ${(median(defaults) / median(figures)).toFixed(2)}`)
  }

  againstBestPeer(show('slow', 'landed', 'calls that land on it'), 0.5)
  show('slow', 'p99', 'p99 (ms)')
  for (const scenario of ['killed', 'dead', 'unavailable', 'hung']) {
    const failures = show(scenario, 'failed', 'failed calls')
    target("evenkeel's worst run", Math.max(...failures[DEFAULTS], ...failures[TUNED]), { atMost: 0 })
  }
  againstBestPeer(show('hung', 'landed', 'calls that wait on it'), 1)
  show('hung', 'p99', 'p99 (ms)')
}
