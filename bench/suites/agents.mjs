// Existing clients on the balancer, beside the same clients on connections of their own.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { Agent } from 'node:http'
import grpc from '@grpc/grpc-js'
import axios from 'axios'
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { grpcChannel } from 'evenkeel/grpc'
import { startBackends } from '../support/backends.mjs'
import { interleave, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

async function compare(title, plain, balanced, atLeast, quick) {
  const measure = (call) => () => throughput(call, { count: quick ? 500 : 2000, concurrency: 32 })
  const contenders = { plain: measure(plain), balanced: measure(balanced) }
  const samples = await interleave(contenders, { rounds: quick ? 1 : 41, warmups: quick ? 0 : 3 })
  table(`${title}, 32 in flight (calls/s)`, samples)
  target('balanced against plain', ratio(samples.balanced, samples.plain), { atLeast })
}

async function compareAxios(quick) {
  const { urls, stop } = await startBackends([{}, {}, {}])
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: urls }) })
  const keepAlive = new Agent({ keepAlive: true })
  for (const [title, options] of [
    ['axios with its defaults', {}],
    ['axios at its quickest, without redirects', { maxRedirects: 0 }],
  ]) {
    const caller = (httpAgent, urlOf) => {
      const client = axios.create({ httpAgent, proxy: false, ...options })
      return async (call) => {
        if ((await client.get(`${urlOf(call)}/items`)).data.name !== 'keel') throw new Error('wrong reply')
      }
    }
    // The peer takes the same backends in turn.
    const plain = caller(keepAlive, (call) => urls[call % 3])
    await compare(
      title,
      plain,
      caller(lb.httpAgent, () => 'http://orders'),
      0.8,
      quick,
    )
  }
  keepAlive.destroy()
  await Promise.all([lb.close(), stop()])
}

async function compareGrpc(quick) {
  const server = fork(new URL('../peers/grpc-server.mjs', import.meta.url), { execArgv: [] })
  const [addresses] = await once(server, 'message')
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: addresses }) })
  const clientOf = (address, options) => new grpc.Client(address, grpc.credentials.createInsecure(), options)
  const plain = addresses.map((address) => clientOf(address))
  const balanced = clientOf('orders', { channelOverride: grpcChannel(lb, 'orders') })
  const get = (client) =>
    new Promise((resolve, reject) =>
      client.makeUnaryRequest('/bench.Orders/Get', Buffer.from, String, 'keel', (error, text) =>
        text === 'keel' ? resolve() : reject(error ?? new Error('wrong reply')),
      ),
    )
  await compare(
    'A unary gRPC call',
    (call) => get(plain[call % 3]),
    () => get(balanced),
    0.9,
    quick,
  )
  for (const client of [...plain, balanced]) client.close()
  await lb.close()
  server.kill()
}

export async function run({ quick }) {
  await compareAxios(quick)
  await compareGrpc(quick)
}
