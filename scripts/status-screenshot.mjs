// Takes docs/images/status.png: a minute of real traffic, in which a canary grows and an instance stops.
// Usage, after `npm run build`: node scripts/status-screenshot.mjs [folder]. The page's font is Inter, if installed.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { statusHandler } from 'evenkeel/status'
import { launchBrowser } from '../test/interop/status/browser.mjs'

const folder = process.argv[2] ?? join(import.meta.dirname, '../docs/images')
const servers = new Map()

async function serve(name, handler) {
  const server = createServer(handler).unref()
  servers.set(name, server)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

async function instance(instanceId, delay, metadata) {
  const url = await serve(instanceId, (_, response) => {
    const connection = () => (servers.get(instanceId).listening ? 'keep-alive' : 'close')
    setTimeout(() => response.setHeader('connection', connection()).end('ok'), delay)
  })
  return { instanceId, url, metadata }
}

const orders = (percent) => ({
  canary: {
    rules: [
      { when: { headers: { gray: 'true' } }, to: { version: 'v2' } },
      { percent, by: { header: 'x-user-id' }, to: { version: 'v2' } },
    ],
  },
  circuitBreaker: { ejectionTime: '1m' },
})

const lb = createLoadBalancer({
  zone: 'east',
  discovery: staticDiscovery({
    orders: [
      await instance('orders-1', 20, { version: 'v1', zone: 'east' }),
      await instance('orders-2', 24, { version: 'v1', zone: 'east' }),
      await instance('orders-3', 22, { version: 'v1', zone: 'east' }),
      await instance('orders-4', 45, { version: 'v1', zone: 'west' }),
      await instance('orders-5', 12, { version: 'v2', zone: 'east' }),
      await instance('orders-6', 35, { version: 'v2', zone: 'west' }),
    ],
    search: [await instance('search-1', 8, { zone: 'east' }), await instance('search-2', 70, { zone: 'east' })],
  }),
  services: { orders: orders(5), search: { strategy: 'least-request' } },
})

const browser = await launchBrowser()
const page = await browser.newPage({ viewport: { width: 1280, height: 720 }, deviceScaleFactor: 1.5 })
await page.goto(await serve('status', statusHandler(lb)))

const load = setInterval(() => {
  for (const service of ['orders', 'orders', 'orders', 'search'])
    lb.fetch(`http://${service}/items`).then((response) => response.arrayBuffer())
}, 20)
await pause(20_000)
lb.update({ services: { orders: orders(15) } })
await pause(20_000)
lb.update({ services: { orders: orders(30) } })
await pause(12_000)
servers.get('orders-3').close()
await pause(9000)

await page.getByLabel('URL').fill('http://orders/items')
await page.getByLabel('Headers').fill('x-user-id: 1042')
await page.getByRole('button', { name: 'Explain' }).click()
await page.getByText('picks from').waitFor()
await page.getByText('Live', { exact: true }).waitFor()
await page.screenshot({ path: join(folder, 'status.png'), fullPage: true })
await page.emulateMedia({ colorScheme: 'dark' })
await page.screenshot({ path: join(folder, 'status-dark.png'), fullPage: true })

clearInterval(load)
await browser.close()
await lb.close()
