import type { SrvRecord } from 'node:dns'
import { Resolver } from 'node:dns/promises'
import { codeOf } from '../../support/thrown.js'
import type { DnsSettings } from './options.js'

export interface Records {
  srv(name: string): Promise<SrvRecord[]>
  /** With no family: the IPv4 addresses, or if there are none the IPv6 ones, so that no host is counted twice. */
  addresses(name: string, family: 4 | 6 | undefined): Promise<string[]>
}

/** These say that there are no such records, or that there can be none. Every other code is a failure to find out. */
const NO_RECORDS = new Set(['ENOTFOUND', 'ENODATA', 'EBADNAME'])

/** DNS queries that all end when `signal` aborts. */
export function dnsRecords({ servers, timeout }: DnsSettings, signal: AbortSignal): Records {
  // The resolver doubles the wait for its second try, which makes up for one lost datagram.
  const resolver = new Resolver({ timeout: Math.ceil(timeout / 3), tries: 2 })
  if (servers) resolver.setServers(servers)
  signal.addEventListener('abort', () => resolver.cancel())

  const ask = async <T>(query: () => Promise<T[]>): Promise<T[]> => {
    signal.throwIfAborted()
    return query().catch((error) => (NO_RECORDS.has(codeOf(error) ?? '') ? [] : Promise.reject(error)))
  }
  return {
    srv: (name) => ask(() => resolver.resolveSrv(name)),
    async addresses(name, family) {
      const found = family === 6 ? [] : await ask(() => resolver.resolve4(name))
      // Servers rotate their answers, which must not look like a change.
      return (found.length > 0 || family === 4 ? found : await ask(() => resolver.resolve6(name))).sort()
    },
  }
}
