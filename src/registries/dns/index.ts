import type { DiscoveryClient } from '../../core/discovery.js'
import { pollEvery } from '../../discovery/polling.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { closableWatches } from '../adapter/closable.js'
import { type AdapterOptions, byServiceName, parseAdapterOptions } from '../adapter/options.js'
import { dnsOptionsSchema } from './options.js'
import { dnsRecords } from './records.js'
import { firstReachable, type SrvTarget, srvLookup } from './srv.js'

export type DnsOptions = AdapterOptions<typeof dnsOptionsSchema>

/** Finds services in DNS: in SRV records, or, where a `port` is given, in A and AAAA records. */
export function dnsDiscovery(options: DnsOptions = {}): Required<DiscoveryClient> {
  const { settings, environment } = parseAdapterOptions(dnsOptionsSchema, options, 'dnsDiscovery')
  const optionsOf = byServiceName(settings.services)

  const { watch, close } = closableWatches('DNS', environment, (serviceId, context) => {
    const own = optionsOf(serviceId)
    const { port = settings.port, secure = settings.secure, family = settings.family } = own ?? {}
    const name = (own?.name ?? settings.name).replaceAll('{service}', () => serviceId)
    const lookUpSrv = srvLookup(name, family)
    const toInstances = validInstances(serviceId, context.log, (endpoint: SrvTarget) => ({ ...endpoint, secure }))

    return pollEvery(settings.interval, context, async (signal) => {
      const records = dnsRecords(settings, signal)
      if (port) return toInstances((await records.addresses(name, family)).map((host) => ({ host, port })))
      return toInstances(await firstReachable(await lookUpSrv(records), context.clock, signal))
    })
  })

  return {
    watch,
    // DNS cannot be asked what it holds.
    services: async () => Object.keys(settings.services),
    knows: (serviceId) => optionsOf(serviceId) !== undefined,
    close,
  }
}
