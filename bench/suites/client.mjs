// The typed client, which also balances and checks each reply against a schema, beside clients that do neither.
import { Agent } from 'node:http'
import axios from 'axios'
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { createClient, get } from 'evenkeel/client'
import createFetchClient from 'openapi-fetch'
import { Pool } from 'undici'
import { z } from 'zod'
import { startBackends } from '../support/backends.mjs'
import { interleave, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const TYPED = 'evenkeel/client, with a zod schema'
const AXIOS = 'axios, keep-alive, one address'
const BARE = 'undici Pool.request, one address'

export async function run({ quick }) {
  const backends = await startBackends([{}, {}, {}])
  const [url] = backends.urls
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: backends.urls }) })
  const httpAgent = new Agent({ keepAlive: true })
  const pool = new Pool(url)

  const response = z.object({ id: z.number(), name: z.string() })
  const orders = createClient(lb, { service: 'orders', endpoints: { find: get('/orders/{id}', { response }) } })
  // axios at its quickest: without its wrapper for redirects, and without looking for a proxy.
  const viaAxios = axios.create({ baseURL: url, httpAgent, maxRedirects: 0, proxy: false })
  const viaFetch = createFetchClient({ baseUrl: 'http://orders', fetch: lb.fetch })

  const finders = {
    [TYPED]: (id) => orders.find({ params: { id } }),
    [AXIOS]: async (id) => (await viaAxios.get(`/orders/${id}`)).data,
    'openapi-fetch on lb.fetch': async (id) => (await viaFetch.GET('/orders/{id}', { params: { path: { id } } })).data,
    [BARE]: async (id) => (await pool.request({ method: 'GET', path: `/orders/${id}` })).body.json(),
  }
  const load = { count: quick ? 500 : 10_000, concurrency: 32 }
  const measure = (find) => () =>
    throughput(async (id) => {
      if ((await find(id)).name !== 'keel') throw new Error('A reply was wrong.')
    }, load)

  try {
    const contenders = Object.fromEntries(Object.entries(finders).map(([name, find]) => [name, measure(find)]))
    const samples = await interleave(contenders, { rounds: quick ? 1 : 5 })
    table('Typed client: requests per second, small JSON reply, 32 in flight', samples)
    target("the typed client's rate over axios's", ratio(samples[TYPED], samples[AXIOS]), { atLeast: 2 })
  } finally {
    httpAgent.destroy()
    await Promise.all([lb.close(), pool.close(), backends.stop()])
  }
}
