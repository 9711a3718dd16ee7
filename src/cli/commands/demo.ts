import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { staticDiscovery } from '../../discovery/static.js'
import { createLoadBalancer, type LoadBalancer } from '../../load-balancer.js'
import { statusHandler } from '../../observe/status/index.js'
import { UsageError } from '../command.js'
import { createFleet, type Fleet } from '../demo/fleet.js'
import { showGuard, showOverload, showShares } from '../demo/protection.js'
import { sendTraffic, tellStory } from '../demo/story.js'

export const usage = `Usage: evenkeel demo [--ui] [--port <number>]

Starts backends on loopback, and shows the spread, a canary lane, a crash, a zone failover, a bad canary that is
withdrawn, an overload, and a slow instance that loses its share and regains it.

  --ui      Then keep traffic running and serve the status page, until Ctrl-C
  --port    The page's port (default: any free one)`

const OUTAGE_PERIOD = 10_000

export async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options: { ui: { type: 'boolean' }, port: { type: 'string', default: '0' } } })
  if (!/^\d+$/.test(values.port) || Number(values.port) > 65535)
    throw new UsageError('--port must be a number up to 65535.')

  const fleet = createFleet()
  const backends = Object.values(fleet)
  await Promise.all(backends.map((backend) => backend.start()))
  const lb = createLoadBalancer({
    discovery: staticDiscovery({ orders: backends.map((backend) => backend.description) }),
    zone: 'east',
    services: {
      orders: {
        canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] },
        // Enough to get past a whole zone that dies at once, and short ejections to keep the demo short.
        retry: { maxAttempts: 4 },
        circuitBreaker: { ejectionTime: '1s', maxEjectionTime: '2s' },
      },
    },
  })
  try {
    const failures = await tellStory(lb, fleet, console.log)
    await showGuard(console.log)
    await showOverload(console.log)
    await showShares(console.log)
    if (values.ui) await serveStatus(lb, fleet, Number(values.port))
    return failures === 0 ? 0 : 1
  } finally {
    await lb.close()
    for (const backend of backends) backend.kill()
  }
}

async function serveStatus(lb: LoadBalancer, { east3 }: Fleet, port: number): Promise<void> {
  const server = createServer(statusHandler(lb))
  await once(server.listen(port, '127.0.0.1'), 'listening')
  let running = true
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.once(signal, () => {
      running = false
    })
  }
  console.log(`\nStatus page: http://127.0.0.1:${(server.address() as AddressInfo).port}/`)
  console.log('east-3 goes down and comes back every 20 seconds. Press Ctrl-C to stop.')

  const start = performance.now()
  for (let round = 0; running; round++) {
    if (Math.floor((performance.now() - start) / OUTAGE_PERIOD) % 2 === 1) east3.kill()
    else await east3.start()
    await sendTraffic(lb, round % 5 === 4 ? { gray: 'true' } : {})
    await pause(300)
  }
  server.close()
  server.closeAllConnections()
}
