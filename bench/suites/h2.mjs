// HTTP/2 to instances, gRPC through the gateway, and what the gateway's HTTP/2 costs its HTTP/1.1.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { connect } from 'node:http2'
import { join } from 'node:path'
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { request } from 'undici'
import { aptCommand, run as runCommand } from '../../test/interop/support/install.mjs'
import { scratchFolder } from '../../test/interop/support/server.mjs'
import { requestRate } from '../peers/load.mjs'
import { leaveLastCore, startProxy } from '../peers/proxies.mjs'
import { REPLY, startBackends } from '../support/backends.mjs'
import { interleave, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const { id } = JSON.parse(REPLY)

async function startServers(name) {
  const child = fork(new URL(`../peers/${name}.mjs`, import.meta.url), [REPLY], { execArgv: [] })
  const [addresses] = await once(child, 'message')
  return { urls: addresses.map((address) => `http://${address}`), stop: () => child.kill('SIGKILL') }
}

async function toInstances(quick) {
  const { urls, stop } = await startServers('h2-server')
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: urls }), defaults: { protocol: 'h2' } })
  const sessions = urls.map((url) => connect(url))
  const bare = (index) =>
    new Promise((resolve, reject) => {
      const chunks = []
      let status
      sessions[index % 3]
        .request({ ':path': '/items' })
        .on('response', (headers) => (status = headers[':status']))
        .on('data', (chunk) => chunks.push(chunk))
        .on('end', () => resolve([status, JSON.parse(Buffer.concat(chunks))]))
        .on('error', reject)
    })
  const balanced = async () => {
    const { statusCode, body } = await request('http://orders/items', { dispatcher: lb.dispatcher })
    return [statusCode, await body.json()]
  }
  const rate = (call) => () =>
    throughput(
      async (index) => {
        const [status, reply] = await call(index)
        if (status !== 200 || reply.id !== id) throw new Error('wrong reply')
      },
      { count: quick ? 500 : 10_000, concurrency: 32 },
    )
  const contenders = { 'bare node:http2': rate(bare), 'lb.dispatcher': rate(balanced) }
  const rates = await interleave(contenders, { rounds: quick ? 2 : 21, warmups: 3 })
  table('Over HTTP/2, 32 in flight (requests/s)', rates)
  const share = ratio(rates['lb.dispatcher'], rates['bare node:http2'])
  target('undici.request on lb.dispatcher against a bare node:http2 client', share, { atLeast: 0.85 })
  for (const session of sessions) session.close()
  await lb.close()
  stop()
}

async function besideHttp1(quick) {
  const backends = await startBackends([{}, {}, {}])
  const start = (http2) => startProxy('evenkeel', { orders: backends.urls }, { oneCore: true, gateway: { http2 } })
  const [off, on] = [await start(false), await start(true)]
  const rate = (proxy) => () => requestRate(proxy.port, '/orders/items', { seconds: quick ? 0.5 : 1, connections: 32 })
  const rates = await interleave({ off: rate(off), on: rate(on) }, quick ? { rounds: 2 } : { rounds: 21, warmups: 4 })
  table('HTTP/1.1 through the gateway, with server.http2.enabled off and on (requests/s)', rates)
  target('on against off', ratio(rates.on, rates.off), { atLeast: 0.97 })
  await Promise.all([backends, off, on].map((server) => server.stop()))
}

/** h2load costs far less than a gRPC client. It cannot see a gRPC status, so the echoed bytes are counted. */
async function grpcThroughProxies(quick) {
  const h2load = await aptCommand('h2load', 'nghttp2-client')
  const message = Buffer.from([0, 0, 0, 0, REPLY.length, ...Buffer.from(REPLY)])
  const file = join(scratchFolder('bench'), 'message')
  writeFileSync(file, message)
  const { urls, stop } = await startServers('grpc-server')
  const start = (name) => startProxy(name, { 'shop.Orders': urls }, { oneCore: true, gateway: { http2: true } })
  const proxies = { evenkeel: await start('evenkeel'), Envoy: await start('Envoy') }
  const count = quick ? 500 : 8000
  const rate = (name) => async () => {
    const headers = ['-H', 'content-type: application/grpc', '-H', 'te: trailers']
    const args = ['-n', count, '-c', 4, '-m', 8, '-d', file, ...headers, `${proxies[name].url}/shop.Orders/Get`]
    const report = await runCommand(h2load, args.map(String))
    if (!report.includes(`(${count * message.length}) data`)) throw new Error(`wrong replies: ${report}`)
    return Number(/([\d.]+) req\/s/.exec(report)[1])
  }
  const contenders = { evenkeel: rate('evenkeel'), Envoy: rate('Envoy') }
  const rates = await interleave(contenders, quick ? { rounds: 2 } : { rounds: 15, warmups: 3 })
  table('Unary gRPC calls through a proxy, 32 in flight (calls/s)', rates)
  target('evenkeel against Envoy', ratio(rates.evenkeel, rates.Envoy), { atLeast: 0.5 })
  await Promise.all(Object.values(proxies).map((proxy) => proxy.stop()))
  stop()
}

export async function run({ all, quick }) {
  await toInstances(quick)
  await leaveLastCore()
  await besideHttp1(quick)
  if (all) await grpcThroughProxies(quick)
}
