import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import { codeOf } from '../../core/errors.js'
import { Observable } from '../../core/rx.js'
import { ConfigError } from '../../core/schema.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { watchInAnyCase } from '../adapter/any-case.js'
import { pollEvery } from '../adapter/poll-every.js'
import type { Adapter } from '../adapter/registry.js'
import type { RegistryEntry } from '../registration/kept-registration.js'
import { grpcNaming } from './grpc-naming.js'
import { describeHost, type NacosHost } from './hosts.js'
import { httpNaming } from './http-naming.js'
import { listServices, type Naming } from './naming.js'
import { GROUP_SEPARATOR, type NacosSettings } from './options.js'
import { NacosTransport } from './transport.js'

export function nacosAdapter(settings: NacosSettings, environment: Environment): Adapter {
  const transport = new NacosTransport('naming', settings, environment)
  let chosen: Naming | Promise<Naming> | undefined
  let listing: Promise<readonly string[]> | undefined

  const naming = async (): Promise<Naming> => {
    const protocol = await transport.protocol()
    chosen ??= protocol === 'grpc' ? grpcNaming(transport, settings) : httpNaming(transport, settings)
    return chosen
  }

  const services = () =>
    (listing ??= naming()
      .then(listServices)
      .finally(() => {
        listing = undefined
      }))

  // A user may have the right to read a service and not the right to list them all.
  const visibleServices = () =>
    services().catch((error) => (codeOf(error) === 'REGISTRY_UNAUTHORIZED' ? [] : Promise.reject(error)))

  const watchExactly = (name: string, context: WatchContext) => {
    const toInstances = validInstances(name, context.log, (host: NacosHost) => describeHost(host, settings.clusters))
    return new Observable<ReturnType<typeof toInstances>>((subscriber) => {
      const next = (hosts: readonly NacosHost[]) => subscriber.next(toInstances(hosts))
      const error = (cause: unknown) => subscriber.error(cause)
      const start = ({ watch }: Naming) => subscriber.add(watch(name, context).subscribe({ next, error }))
      naming().then((protocol) => subscriber.closed || start(protocol), error)
    })
  }

  return {
    name: 'Nacos',
    heartbeat: settings.heartbeat,
    watch: (serviceId, context) =>
      serviceId.includes(GROUP_SEPARATOR)
        ? new Observable((subscriber) => subscriber.next([]))
        : watchInAnyCase(
            serviceId,
            (name) => watchExactly(name, context),
            pollEvery(settings.interval, context, visibleServices),
          ),
    services,
    check({ serviceId }) {
      if (!serviceId.includes(GROUP_SEPARATOR)) return
      const message = `must not hold "${GROUP_SEPARATOR}"; the group is an option of nacosDiscovery`
      throw new ConfigError('registration for Nacos', [{ path: ['serviceId'], message }])
    },
    entry(wake) {
      let entry: RegistryEntry | undefined
      return {
        async write(instance) {
          entry ??= (await naming()).entry(wake)
          await entry.write(instance)
        },
        renew: async (instance) => entry?.renew(instance) ?? false,
        remove: async (instance) => entry?.remove(instance),
      }
    },
    close: () => transport.close(),
  }
}
