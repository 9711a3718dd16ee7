// Ordinary traffic through a gateway with a 256 MB heap, beside clients that are slow, oversized or pipeline.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { Agent } from 'undici'
import { REPLY, startBackends } from '../support/backends.mjs'
import { arrive, median, quantile } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const RATE = 200
const ROUND_SECONDS = 3
const peer = (name) => new URL(`../peers/${name}.mjs`, import.meta.url)

export async function run({ quick }) {
  const rounds = quick ? 4 : 30
  const backends = await startBackends([{ hang: true }, {}, {}, {}])
  const gateway = fork(peer('soak-gateway'), backends.urls, { execArgv: ['--max-old-space-size=256', '--expose-gc'] })
  const died = once(gateway, 'exit').then(() => Promise.reject(new Error('the gateway died')))
  const nextMessage = async () => (await Promise.race([once(gateway, 'message'), died]))[0]
  const { url: origin } = await nextMessage()
  const unruly = fork(peer('unruly-clients'), [new URL(origin).port, 2 * rounds * ROUND_SECONDS], { execArgv: [] })
  const agent = new Agent({ headersTimeout: 5000 })
  const overH2 = { protocol: 'h2', retry: false, circuitBreaker: false, timeout: { attempt: 5000 } }
  const lb = createLoadBalancer({ discovery: staticDiscovery({ gateway: [origin] }), defaults: overH2 })
  const call = async (index) => {
    const [dispatcher, to] = index % 2 === 0 ? [agent, origin] : [lb.dispatcher, 'http://gateway']
    const { statusCode, body } = await dispatcher.request({ origin: to, method: 'GET', path: '/orders/items' })
    if ((await body.text()) !== REPLY) throw new Error(`status ${statusCode}`)
  }

  const results = []
  try {
    while (results.length < rounds) {
      const traffic = await arrive(call, { count: RATE * ROUND_SECONDS, rate: RATE })
      gateway.send('memory')
      results.push({ ...traffic, ...(await nextMessage()) })
    }
  } finally {
    for (const child of [unruly, gateway]) child.kill('SIGKILL')
    await Promise.all([agent.destroy(), lb.close({ grace: 0 }), backends.stop()])
  }

  const megabytes = (key) => results.map((result) => result[key] / 2 ** 20)
  const memory = { heap: megabytes('heapUsed'), buffers: megabytes('arrayBuffers'), resident: megabytes('rss') }
  const third = Math.floor(rounds / 3)
  const growth = (figures) => median(figures.slice(-third)) / median(figures.slice(-2 * third, -third))
  table(`The gateway's memory over ${rounds * ROUND_SECONDS} s beside 270 unruly clients (MB)`, memory)
  target('heap in the last third against the second', growth(memory.heap), { atMost: 1.15 })
  target('resident memory, the same', growth(memory.resident), { atMost: 1.15 })
  const latencies = results.flatMap((result) => result.latencies)
  table(`${latencies.length} ordinary requests beside them (ms)`, {
    median: [median(latencies)],
    p99: [quantile(latencies, 0.99)],
  })
  target(
    'failed requests',
    results.reduce((sum, { failed }) => sum + failed, 0),
    { atMost: 0 },
  )
}
