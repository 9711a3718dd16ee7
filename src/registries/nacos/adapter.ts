import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import { ConfigError } from '../../core/parse-options.js'
import { pollEvery } from '../../discovery/polling.js'
import { emptyListDoubt } from '../../discovery/recovery.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { Observable } from '../../support/rx.js'
import { codeOf } from '../../support/thrown.js'
import { watchInAnyCase } from '../adapter/any-case.js'
import { byServiceName } from '../adapter/options.js'
import type { Adapter } from '../adapter/registry.js'
import type { RegistryEntry } from '../registration/entry.js'
import { grpcNaming } from './grpc-naming.js'
import { describeHost, type NacosHost } from './hosts.js'
import { httpNaming, loadNamingProxy } from './http-naming.js'
import { listServices, type Naming } from './naming.js'
import { GROUP_SEPARATOR, type NacosSettings } from './options.js'
import { NacosTransport } from './transport.js'

/** Without a beat for this long, the server calls an instance unhealthy. Its metadata can name another time. */
const EXPIRY = 15_000
const OWN_EXPIRY = 'preserved.heart.beat.timeout'
const BEATS_PER_EXPIRY = 3

export function nacosAdapter(settings: NacosSettings, environment: Environment): Adapter {
  const transport = new NacosTransport('naming', settings, environment, loadNamingProxy)
  if (settings.heartbeat > EXPIRY / BEATS_PER_EXPIRY)
    environment.log.warn('the heartbeat to Nacos is sent every 5s, since the server waits only 15s for one')
  let chosen: Naming | Promise<Naming> | undefined
  const listings = new Map<string, Promise<readonly string[]>>()
  const optionsOf = byServiceName(settings.services)
  const groupOf = (serviceId: string) => optionsOf(serviceId)?.group ?? settings.group

  const naming = async (): Promise<Naming> => {
    const protocol = await transport.protocol()
    chosen ??= protocol === 'grpc' ? grpcNaming(transport, settings) : httpNaming(transport, settings)
    return chosen
  }

  const servicesIn = (group: string) => {
    const listing =
      listings.get(group) ??
      naming()
        .then((protocol) => listServices(protocol, group))
        .finally(() => listings.delete(group))
    listings.set(group, listing)
    return listing
  }

  // A user may have the right to read a service and not the right to list them all.
  const visibleServices = (group: string) =>
    servicesIn(group).catch((error) => (codeOf(error) === 'REGISTRY_UNAUTHORIZED' ? [] : Promise.reject(error)))

  const watchExactly = (name: string, context: WatchContext) => {
    const toInstances = validInstances(name, context.log, (host: NacosHost) => describeHost(host, settings.clusters))
    return new Observable<ReturnType<typeof toInstances>>((subscriber) => {
      const doubt = emptyListDoubt(settings.recoveryGrace, context, (instances) => subscriber.next(instances))
      subscriber.add(doubt.stop)
      // When another node of the cluster restarts, ours pushes an empty list until that node's clients are back.
      const next = (hosts: readonly NacosHost[]) => doubt.offer(toInstances(hosts), hosts.length === 0)
      const error = (cause: unknown) => subscriber.error(cause)
      const start = ({ watch }: Naming) =>
        subscriber.add(watch(name, groupOf(name), context).subscribe({ next, error }))
      naming().then((protocol) => subscriber.closed || start(protocol), error)
    })
  }

  return {
    name: 'Nacos',
    heartbeat: ({ metadata }) =>
      Math.min(
        settings.heartbeat,
        EXPIRY / BEATS_PER_EXPIRY,
        (Number(metadata[OWN_EXPIRY]) || EXPIRY) / BEATS_PER_EXPIRY,
      ),
    recordOf: ({ serviceId, host, port }) => [
      settings.endpoint ?? settings.serverAddr,
      settings.namespace,
      groupOf(serviceId),
      settings.cluster,
      serviceId,
      host,
      port,
    ],
    watch: (serviceId, context) =>
      serviceId.includes(GROUP_SEPARATOR)
        ? new Observable((subscriber) => subscriber.next([]))
        : watchInAnyCase(
            serviceId,
            (name) => watchExactly(name, context),
            pollEvery(settings.interval, context, () => visibleServices(groupOf(serviceId))),
          ),
    async services() {
      const found = await servicesIn(settings.group)
      return [...found.filter((name) => !optionsOf(name)), ...Object.keys(settings.services)]
    },
    check({ serviceId }) {
      if (!serviceId.includes(GROUP_SEPARATOR)) return
      const message = `must not hold "${GROUP_SEPARATOR}"; the group is an option of nacosDiscovery`
      throw new ConfigError('registration for Nacos', [{ path: ['serviceId'], message }])
    },
    entry(wake) {
      let entry: RegistryEntry | undefined
      let isDisabled = false
      return {
        async write(instance, status) {
          entry ??= (await naming()).entry(groupOf(instance.serviceId), wake)
          // r-nacos never enables an instance that it already has. Nobody sees the gap, as it was disabled.
          if (isDisabled && status === 'up') await entry.remove(instance)
          isDisabled = status !== 'up'
          await entry.write(instance, status)
        },
        renew: async (instance, status) => entry?.renew(instance, status) ?? false,
        remove: async (instance) => entry?.remove(instance),
        release: async (instance) => entry?.release?.(instance),
      }
    },
    close: () => transport.close(),
  }
}
