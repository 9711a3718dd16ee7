import { parseArgs } from 'node:util'
import { originOf } from '../../core/instance.js'
import type { ServiceSnapshot } from '../../engine/snapshot.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import { MAX_DELAY } from '../../support/time/clock.js'
import { UsageError } from '../command.js'
import { CONFIG_FLAGS, CONFIG_USAGE, openBalancer } from '../config-files.js'
import { printable, table } from '../terminal.js'

export const usage = `Usage: evenkeel instances <service> [options]

Lists the instances that discovery gives for a service.

${CONFIG_USAGE}
  -w, --watch            Print the list again on each change, until interrupted (with --json, one line each)

Exits with 1 if discovery fails or the service has no instance.`

export async function run(args: string[]): Promise<number> {
  const options = { ...CONFIG_FLAGS, watch: { type: 'boolean', short: 'w' } } as const
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true })
  const [serviceId] = positionals
  if (!serviceId || positionals.length > 1) throw new UsageError('Name one service.')

  const lb = await openBalancer(values)
  const current = () => lb.snapshot().services[0] as ServiceSnapshot
  const print = () => console.log(values.json ? JSON.stringify(asData(current())) : asText(current()))
  try {
    if (values.watch) return await watch(lb, serviceId, print)
    // A pick waits for the first list, and says why if none comes.
    await lb.choose(serviceId).catch((error) => codeOf(error) === 'NO_INSTANCE' || Promise.reject(error))
    print()
    return current().instances.length > 0 ? 0 : 1
  } finally {
    await lb.close()
  }
}

async function watch(lb: LoadBalancer, serviceId: string, print: () => void): Promise<number> {
  lb.events.subscribe((event) => {
    if (event.type === 'discovery-failed') console.error(printable(`Discovery is failing: ${messageOf(event.error)}`))
    if (event.type === 'discovery-recovered') console.error('Discovery works again.')
  })
  // The balancer's own timers let a process end.
  const keepAlive = setInterval(() => {}, MAX_DELAY)
  return new Promise<number>((resolve, reject) => {
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => resolve(0))
    lb.instances(serviceId).subscribe({ next: print, error: reject })
  }).finally(() => clearInterval(keepAlive))
}

function asData({ serviceId, instances }: ServiceSnapshot) {
  return {
    serviceId,
    instances: instances.map(({ instanceId, host, port, secure, weight, lane, zone, metadata }) => ({
      instanceId,
      host,
      port,
      secure,
      weight,
      lane,
      zone,
      metadata,
    })),
  }
}

function asText({ serviceId, instances }: ServiceSnapshot): string {
  const heading = printable(`${serviceId} has ${instances.length} instance(s)`)
  if (instances.length === 0) return heading
  const rows = instances.map((instance) => [
    instance.instanceId,
    originOf(instance),
    String(instance.weight),
    instance.lane,
    instance.zone ?? '-',
    Object.entries(instance.metadata)
      .map((entry) => entry.join('='))
      .join(' '),
  ])
  return `${heading}\n${table([['INSTANCE', 'ADDRESS', 'WEIGHT', 'LANE', 'ZONE', 'METADATA'], ...rows])}`
}
