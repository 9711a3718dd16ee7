// The gateway of the soak, with default limits and HTTP/2. Its parent gives it the backends, and asks for its memory.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { createGateway } from 'evenkeel/gateway'

const [hung, ...orders] = process.argv.slice(2)
const route = (path, uri, ...filters) => ({ uri, predicates: [`Path=${path}`], filters })
const limiter = { 'key-resolver': '#{@clientAddressKeyResolver}', 'redis-rate-limiter.replenishRate': 1 }
async function* endless() {
  for (;;) yield Buffer.alloc(65_536)
}

const gateway = createGateway(createLoadBalancer({ discovery: staticDiscovery({ orders }) }), {
  server: { address: '127.0.0.1', port: 0, http2: { enabled: true } },
  trustedProxies: '127\\.0\\.0\\.1',
  routes: [
    route('/orders/**', 'lb://orders'),
    route('/hung', hung),
    route('/whole', 'no://op', { pre: async (exchange) => void (await exchange.readBody()) }),
    route('/large', 'no://op', { pre: () => ({ status: 200, body: endless() }) }),
    route('/reports/{year}-{month}-{day}.csv', 'no://op'),
    route('/limited', 'no://op', { name: 'RequestRateLimiter', args: limiter }),
  ],
})

process.on('disconnect', () => process.exit())
process.on('message', () => {
  globalThis.gc()
  process.send(process.memoryUsage())
})
process.send(await gateway.listen())
