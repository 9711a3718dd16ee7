import type { ServiceInstance } from '../../core/instance.js'
import { Observable, type Subscriber } from '../../core/rx.js'
import { isRecord } from '../../core/schema.js'
import type { NacosConnection } from './connection.js'
import { hostWriter, type NacosHost } from './hosts.js'
import { hostsOf, type Naming } from './naming.js'
import type { NacosSettings } from './options.js'
import type { NacosTransport } from './transport.js'

interface Interest {
  watchers: number
  /** The last request about this service. The next waits for it, or an old "unsubscribe" could arrive last. */
  latest: Promise<unknown>
}

/** Naming for servers 2 and 3, which push every change. */
export function grpcNaming(transport: NacosTransport, { namespace, group, cluster }: NacosSettings): Naming {
  const scope = { namespace, groupName: group }
  const interestsOf = new WeakMap<NacosConnection, Map<string, Interest>>()

  function subscribe(connection: NacosConnection, serviceName: string, subscriber: Subscriber<readonly NacosHost[]>) {
    const interests = interestsOf.get(connection) ?? new Map<string, Interest>()
    const interest = interests.get(serviceName) ?? { watchers: 0, latest: Promise.resolve() }
    interestsOf.set(connection, interests.set(serviceName, interest))
    const send = (subscribe: boolean) => {
      const fields = { ...scope, serviceName, clusters: '', subscribe }
      const answer = interest.latest.then(() => connection.request('SubscribeServiceRequest', fields))
      interest.latest = answer.catch(() => {})
      return answer
    }
    const fail = (error: unknown) => subscriber.error(error)
    let pushed = false

    interest.watchers++
    send(true)
      // A push that overtook this answer is the newer of the two.
      .then(({ serviceInfo }) => pushed || subscriber.next(hostsOf(serviceInfo)))
      .catch(fail)
    const pushes = connection.pushes.subscribe({
      next({ type, body: { serviceInfo } }) {
        if (type !== 'NotifySubscriberRequest' || !isRecord(serviceInfo) || serviceInfo.name !== serviceName) return
        pushed = true
        try {
          subscriber.next(hostsOf(serviceInfo))
        } catch (error) {
          fail(error)
        }
      },
      error: fail,
    })
    subscriber.add(() => {
      pushes.unsubscribe()
      if (--interest.watchers > 0 || !connection.isOpen) return
      send(false).catch(() => {})
      const { latest } = interest
      void latest.then(() => interest.latest === latest && interests.delete(serviceName))
    })
  }

  return {
    watch: (name) =>
      new Observable((subscriber) => {
        transport.connection().then(
          (connection) => subscriber.closed || subscribe(connection, name, subscriber),
          (error) => subscriber.error(error),
        )
      }),

    async listPage(pageNo, pageSize) {
      const connection = await transport.connection()
      const fields = { ...scope, serviceName: '', pageNo, pageSize }
      return (await connection.request('ServiceListRequest', fields)).serviceNames
    },

    // Nacos keeps one instance of a service for each connection, so every registration has a connection of its own.
    entry(wake) {
      const toHost = hostWriter(cluster)
      let connection: NacosConnection | undefined
      const send = (type: string, instance: ServiceInstance) =>
        connection?.request('InstanceRequest', {
          ...scope,
          serviceName: instance.serviceId,
          type,
          instance: toHost(instance),
        })

      return {
        async write(instance) {
          if (!connection?.isOpen) {
            connection = await transport.connect()
            connection.pushes.subscribe({ error: wake })
          }
          await send('registerInstance', instance)
        },
        // The instance lives as long as the connection, which checks its own health.
        renew: async () => connection?.isOpen === true,
        async remove(instance) {
          try {
            if (connection?.isOpen) await send('deregisterInstance', instance)
          } finally {
            connection?.close()
          }
        },
      }
    },
  }
}
