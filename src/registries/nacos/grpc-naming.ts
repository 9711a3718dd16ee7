import { Observable, type Subscriber } from '../../support/rx.js'
import { isRecord } from '../../support/schema.js'
import type { NacosConnection } from './connection.js'
import { grpcEntry } from './grpc-entry.js'
import type { NacosHost } from './hosts.js'
import { hostsOf, type Naming } from './naming.js'
import type { NacosSettings } from './options.js'
import type { NacosTransport } from './transport.js'

interface Interest {
  watchers: number
  /** The last request about this service. The next waits for it, or an old "unsubscribe" could arrive last. */
  latest: Promise<unknown>
}

/** Naming for servers 2 and 3, which push every change. */
export function grpcNaming(transport: NacosTransport, { namespace, cluster }: NacosSettings): Naming {
  const interestsOf = new WeakMap<NacosConnection, Map<string, Interest>>()

  function subscribe(
    connection: NacosConnection,
    serviceName: string,
    groupName: string,
    subscriber: Subscriber<readonly NacosHost[]>,
  ) {
    const interests = interestsOf.get(connection) ?? new Map<string, Interest>()
    const interest = interests.get(serviceName) ?? { watchers: 0, latest: Promise.resolve() }
    interestsOf.set(connection, interests.set(serviceName, interest))
    const send = (subscribe: boolean) => {
      const fields = { namespace, groupName, serviceName, clusters: '', subscribe }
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
    watch: (name, group) =>
      transport.overConnection(
        (connection) => new Observable((subscriber) => subscribe(connection, name, group, subscriber)),
      ),

    async listPage(groupName, pageNo, pageSize) {
      const connection = await transport.connection()
      const fields = { namespace, groupName, serviceName: '', pageNo, pageSize }
      return (await connection.request('ServiceListRequest', fields)).serviceNames
    },

    entry: (groupName, wake) => grpcEntry(transport, { namespace, groupName }, cluster, wake),
  }
}
