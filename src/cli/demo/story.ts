import type { LoadBalancer } from '../../load-balancer.js'
import type { Fleet } from './fleet.js'

const CALLS = 300
const CALLERS = 12
const BAR_WIDTH = 36
const RECOVERY_LIMIT = 10_000

interface Traffic {
  readonly answers: Map<string, number>
  failed: number
}

/** Sends `CALLS` requests. `midway` runs while a third of them are done and others are in flight. */
export async function sendTraffic(
  lb: LoadBalancer,
  headers: Record<string, string> = {},
  midway?: () => void,
): Promise<Traffic> {
  const traffic: Traffic = { answers: new Map(), failed: 0 }
  let started = 0
  const caller = async () => {
    while (started < CALLS) {
      if (++started === CALLS / 3) midway?.()
      try {
        const name = await (await lb.fetch('http://orders/items', { headers })).text()
        traffic.answers.set(name, (traffic.answers.get(name) ?? 0) + 1)
      } catch {
        traffic.failed += 1
      }
    }
  }
  await Promise.all(Array.from({ length: CALLERS }, caller))
  return traffic
}

/** Plays the five scenes, and resolves to the number of calls that failed. */
export async function tellStory(lb: LoadBalancer, fleet: Fleet, print: (line: string) => void): Promise<number> {
  const { east1, east2, east3 } = fleet
  let failures = 0
  const scene = async (title: string, play: () => Promise<Traffic>) => {
    print(`\n${title}`)
    const { answers, failed } = await play()
    for (const { name } of Object.values(fleet)) {
      const count = answers.get(name) ?? 0
      if (count > 0) print(`   ${name}  ${'█'.repeat(Math.ceil((BAR_WIDTH * count) / CALLS))} ${count}`)
    }
    print(`   ${failed} of ${CALLS} calls failed`)
    failures += failed
  }

  await scene('1. Calls to http://orders/items spread over our own zone, east.', () => sendTraffic(lb))
  await scene('2. With the header "gray: true" they take the canary lane.', () => sendTraffic(lb, { gray: 'true' }))
  await scene('3. east-3 is killed under load. Its calls move on, and it is ejected.', () =>
    sendTraffic(lb, {}, () => east3.kill()),
  )
  await scene('4. The rest of east goes down. Traffic fails over to west.', () => {
    east1.kill()
    east2.kill()
    return sendTraffic(lb)
  })
  await scene('5. East comes back. After a trial call each, traffic returns by itself.', async () => {
    await Promise.all([east1.start(), east2.start(), east3.start()])
    const deadline = performance.now() + RECOVERY_LIMIT
    while (someEjected(lb) && performance.now() < deadline) failures += (await sendTraffic(lb)).failed
    return sendTraffic(lb)
  })
  return failures
}

function someEjected(lb: LoadBalancer): boolean {
  const instances = lb.snapshot().services.flatMap((service) => service.instances)
  return instances.some(({ breaker, routeBreakers }) => breaker !== 'closed' || routeBreakers.length > 0)
}
