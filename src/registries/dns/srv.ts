import type { SrvRecord } from 'node:dns'
import { anyAccepts } from '../../discovery/accepts.js'
import type { Clock } from '../../support/time/clock.js'
import type { Records } from './records.js'

export interface SrvTarget {
  readonly host: string
  readonly port: number
  readonly weight?: number
  readonly metadata?: { readonly target: string; readonly priority: number }
}

/** Beside records that have a weight, one of weight 0 is chosen rarely, not never: this share of the lightest. */
const RARELY = 0.01

/** Makes the SRV lookup for one watch. It gives the endpoints of each priority, best first. */
export function srvLookup(name: string, family: 4 | 6 | undefined): (records: Records) => Promise<SrvTarget[][]> {
  let addressesOf = new Map<string, string[]>()

  return async (records) => {
    // The target "." arrives as an empty name, and means that the service is not offered.
    const found = (await records.srv(name)).filter((record) => record.name !== '')
    found.sort((a, b) => a.priority - b.priority || a.name.localeCompare(b.name) || a.port - b.port)
    const targets = [...new Set(found.map((record) => record.name))]
    const answers = await Promise.allSettled(targets.map((target) => records.addresses(target, family)))

    // One target that cannot be resolved just now keeps its addresses, and does not hold up news of the others.
    const addresses = answers.map((answer, index) =>
      answer.status === 'fulfilled' ? answer.value : (addressesOf.get(targets[index] as string) ?? []),
    )
    const failure = answers.find((answer) => answer.status === 'rejected')
    if (failure && !answers.some((answer) => answer.status === 'fulfilled' && answer.value.length > 0))
      throw failure.reason
    addressesOf = new Map(targets.map((target, index) => [target, addresses[index] as string[]]))

    return [...new Set(found.map(({ priority }) => priority))]
      .map((priority) =>
        endpointsOf(
          found.filter((record) => record.priority === priority),
          addressesOf,
        ),
      )
      .filter((endpoints) => endpoints.length > 0)
  }
}

function endpointsOf(records: readonly SrvRecord[], addressesOf: ReadonlyMap<string, readonly string[]>): SrvTarget[] {
  const weights = records.map(({ weight }) => weight).filter((weight) => weight > 0)
  const forZero = weights.length > 0 ? Math.min(...weights) * RARELY : 1
  return records.flatMap(({ name: target, port, priority, weight }) =>
    (addressesOf.get(target) ?? []).map((host, _index, all) => ({
      host,
      port,
      weight: (weight || forZero) / all.length,
      metadata: { target, priority },
    })),
  )
}

/** The best priority in which some endpoint takes a connection, or the best of all if none does. */
export async function firstReachable(
  priorities: SrvTarget[][],
  clock: Clock,
  signal: AbortSignal,
): Promise<SrvTarget[]> {
  if (priorities.length > 1) {
    // A record may have port 0, which is reported later as malformed.
    const hasPort = ({ port }: SrvTarget) => port > 0
    for (const endpoints of priorities) if (await anyAccepts(endpoints.filter(hasPort), clock, signal)) return endpoints
  }
  return priorities[0] ?? []
}
