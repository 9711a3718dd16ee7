import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { Agent, request } from 'undici'
import { REPLY, startBackends } from '../support/backends.mjs'
import { interleave, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const { id } = JSON.parse(REPLY)

async function viaRequest(url, dispatcher) {
  const { statusCode, body } = await request(url, { dispatcher })
  if (statusCode !== 200 || (await body.json()).id !== id) throw new Error('wrong reply')
}

async function viaFetch(fetch, url, init) {
  const response = await fetch(url, init)
  if (response.status !== 200 || (await response.json()).id !== id) throw new Error('wrong reply')
}

export async function run({ quick }) {
  const { urls, stop } = await startBackends([{}, {}, {}])
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: urls }) })
  const agent = new Agent()
  // The peers take the same backends in turn.
  const items = urls.map((url) => `${url}/items`)
  const at = (count, call) => () => throughput(call, { count: quick ? 500 : count, concurrency: 32 })
  const rounds = { rounds: quick ? 2 : 21, warmups: 3 }

  const plain = await interleave(
    {
      'bare Agent': at(10_000, (call) => viaRequest(items[call % 3], agent)),
      'lb.dispatcher': at(10_000, () => viaRequest('http://orders/items', lb.dispatcher)),
    },
    rounds,
  )
  table('undici.request, 32 in flight (requests/s)', plain)
  target('lb.dispatcher against a bare Agent', ratio(plain['lb.dispatcher'], plain['bare Agent']), { atLeast: 0.95 })

  const withSignal = () => ({ signal: new AbortController().signal })
  const fetches = await interleave(
    {
      fetch: at(2000, (call) => viaFetch(fetch, items[call % 3])),
      'lb.fetch': at(2000, () => viaFetch(lb.fetch, 'http://orders/items')),
      'fetch with a signal': at(2000, (call) => viaFetch(fetch, items[call % 3], withSignal())),
      'lb.fetch with a signal': at(2000, () => viaFetch(lb.fetch, 'http://orders/items', withSignal())),
    },
    { ...rounds, rounds: quick ? 2 : 11 },
  )
  table('fetch, small JSON reply, 32 in flight (requests/s)', fetches)
  target('lb.fetch against the built-in fetch', ratio(fetches['lb.fetch'], fetches.fetch), { atLeast: 1.5 })
  console.log(
    `          the same off the shortcut: ${ratio(fetches['lb.fetch with a signal'], fetches['fetch with a signal']).toFixed(2)}`,
  )

  await Promise.all([lb.close(), agent.close()])
  await stop()
}
