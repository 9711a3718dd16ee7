// A service "shop" as it would run in production: it registers in Consul, calls "orders" with a guarded canary, has
// metrics, a status page and JSON logs, and stops without losing a request.
//
//   CONSUL_URL=http://127.0.0.1:8500 node examples/production.mjs
//
// It needs the packages consul, pino and prom-client.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { createLoadBalancer, gracefulShutdown } from 'evenkeel'
import { consulDiscovery } from 'evenkeel/consul'
import { prometheusMetrics } from 'evenkeel/prometheus'
import { statusHandler } from 'evenkeel/status'
import pino from 'pino'

const { CONSUL_URL, HOST = '127.0.0.1', PORT = 3000, ADMIN_PORT = 9464, SHUTDOWN_WAIT = '5s' } = process.env
const logger = pino()
const discovery = consulDiscovery({ url: CONSUL_URL })
const lb = createLoadBalancer({
  discovery,
  logger,
  deadlines: true,
  propagate: ['x-request-id'],
  services: {
    orders: {
      timeout: { total: '5s' },
      canary: { rules: [{ percent: 10, to: { version: 'v2' }, guard: true }] },
    },
  },
})

async function listOrders(response) {
  try {
    const answer = await lb.fetch('http://orders/items')
    const text = await answer.text()
    response.writeHead(answer.status).end(text)
  } catch (error) {
    logger.warn(`orders could not be called: ${(error.cause ?? error).message}`)
    response.writeHead(502).end()
  }
}

const forRequest = lb.middleware()
const server = createServer((request, response) => forRequest(request, response, () => listOrders(response)))

// These have no login, so they get a port of their own.
const [metrics, status] = [prometheusMetrics(lb).handler, statusHandler(lb, { title: 'shop' })]
const admin = createServer((request, response) => (request.url === '/metrics' ? metrics : status)(request, response))

await Promise.all([once(server.listen(PORT, HOST), 'listening'), once(admin.listen(ADMIN_PORT, HOST), 'listening')])
const registration = await discovery.register({ serviceId: 'shop', host: HOST, port: server.address().port })

process.once('SIGTERM', async () => {
  const result = await gracefulShutdown({
    server: [server, admin],
    registrations: [registration],
    wait: SHUTDOWN_WAIT,
    logger,
  })
  await lb.close()
  logger.info(result, 'stopped')
})
logger.info({ port: server.address().port, adminPort: admin.address().port }, 'listening')
