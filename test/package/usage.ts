// Only compiled, against the installed package.
import { createServer } from 'node:http'
import { type CallOptions, createLoadBalancer, type ServiceOptions, staticDiscovery } from 'evenkeel'
import { Agent, request } from 'undici'

const discovery = staticDiscovery({ orders: ['http://127.0.0.1:8081', { url: 'http://127.0.0.1:8082', weight: 2 }] })
const frozen = { retry: { methods: ['GET'], statuses: [503] }, routes: ['/a'] } as const
const rules = [
  { when: { headers: { gray: 'true' } }, to: { version: 'v2' } },
  { when: { headers: { developer: 'ana' } }, to: { owner: 'ana' } },
]
const weighted = { strategy: 'weighted', canary: false } satisfies ServiceOptions

await using lb = createLoadBalancer({
  discovery,
  zone: process.env.ZONE,
  logger: console,
  defaults: frozen,
  passthrough: ['intranet'] as const,
  services: {
    weighted,
    orders: { canary: { rules }, fallback: (error) => ({ because: error.code }) },
    search: { strategy: () => ({ choose: (instances) => instances[0] }) },
  },
})

const dropIn: typeof fetch = lb.fetch
await dropIn('http://orders/items')
await fetch('http://orders/items', { dispatcher: lb.dispatcher })
const evenkeel = { idempotent: true } satisfies CallOptions
const options = { dispatcher: lb.dispatcher, evenkeel }
await request('http://orders/items', options)
await request('http://orders/items', { dispatcher: new Agent().compose(lb.interceptor) })
const port: number = await lb.execute('orders', (instance) => instance.port, { headers: new Headers() })
lb.instances('orders').subscribe((instances) => console.log(port, instances[0]?.metadata.zone))
createServer((incoming, response) => lb.middleware()(incoming, response, () => lb.withContext(incoming, () => 1)))
