// How long after a registry announces a change the next call goes to the new instance. A relay between the two notes
// the moment of the announcement, which is the first message from the server that names the service.
import { setTimeout as pause } from 'node:timers/promises'
import { createLoadBalancer } from 'evenkeel'
import { filter, firstValueFrom, timeout } from 'rxjs'
import { registryDrivers } from '../../test/interop/registries/drivers/index.mjs'
import { quantile } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

export const needsServers = true

const SERVICE = 'push-delay'
/** Long enough for the last round's messages to have passed. */
const QUIET = 250

export async function run({ quick }) {
  const fromAnnouncement = {}
  const fromWrite = {}
  for (const driver of registryDrivers.filter(({ pushes }) => pushes)) {
    const rounds = await measure(driver, quick ? 3 : 30)
    fromAnnouncement[driver.name] = rounds.map(({ announced, routed }) => routed - announced)
    fromWrite[driver.name] = rounds.map(({ written, routed }) => routed - written)
  }
  table("From the write to a call that is routed by it, the server's own delay included (ms)", fromWrite)
  table("From the server's announcement to a call that is routed by it (ms)", fromAnnouncement)
  for (const [name, delays] of Object.entries(fromAnnouncement)) {
    target(`${name}, slowest (ms)`, quantile(delays, 1), { atMost: 100 })
  }
}

async function measure(driver, count) {
  const registry = await driver.start()
  let announced
  const link = await registry.link((chunk) => {
    if (chunk.includes(SERVICE)) announced ??= performance.now()
  })
  const factory = (await import(`evenkeel/${driver.adapter}`))[`${driver.adapter}Discovery`]
  // No poll can help: the intervals are longer than the run.
  const slow = { consul: { wait: '10m' }, nacos: { interval: '10m' } }[driver.adapter]
  const lb = createLoadBalancer({ discovery: factory({ ...link.options, ...slow }) })
  const listed = (length) =>
    firstValueFrom(
      lb.instances(SERVICE).pipe(
        filter((instances) => instances.length === length),
        timeout(10_000),
      ),
    )

  const rounds = []
  try {
    for (let port = 9001; port <= 9000 + count; port++) {
      await listed(0)
      await pause(QUIET)
      announced = undefined
      const written = performance.now()
      const routing = listed(1).then(async () => ({ chosen: await lb.choose(SERVICE), routed: performance.now() }))
      const [{ chosen, routed }] = await Promise.all([routing, registry.put(SERVICE, { port })])
      if (chosen.port !== port || announced === undefined) throw new Error(`${driver.name} did not push port ${port}`)
      rounds.push({ written, announced, routed })
      await registry.remove(SERVICE, port)
    }
    return rounds
  } finally {
    await lb.close()
    link.close()
    await registry.server?.stop()
  }
}
