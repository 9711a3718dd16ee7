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

export async function run({ quick }) {
  const { urls, stop } = await startBackends([{}, {}, {}])
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: urls }) })
  const agent = new Agent()
  // The peers take the same backends in turn.
  const items = urls.map((url) => `${url}/items`)
  const at = (count, call) => () => throughput(call, { count: quick ? 500 : count, concurrency: 32 })
  const rounds = { rounds: quick ? 2 : 41, warmups: 3 }

  const plain = await interleave(
    {
      'bare Agent': at(10_000, (call) => viaRequest(items[call % 3], agent)),
      'lb.dispatcher': at(10_000, () => viaRequest('http://orders/items', lb.dispatcher)),
    },
    rounds,
  )
  table('undici.request, 32 in flight (requests/s)', plain)
  target('lb.dispatcher against a bare Agent', ratio(plain['lb.dispatcher'], plain['bare Agent']), { atLeast: 0.95 })

  await Promise.all([lb.close(), agent.close()])
  await stop()
}
