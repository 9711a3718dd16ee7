import type { ServiceInstance } from '../../core/instance.js'
import type { EntryStatus, RegistryEntry } from '../registration/entry.js'
import type { NacosConnection } from './connection.js'
import { hostWriter } from './hosts.js'
import type { NacosTransport } from './transport.js'

/** Nacos keeps one instance of a service for each connection, so every registration has a connection of its own. */
export function grpcEntry(
  transport: NacosTransport,
  scope: { readonly namespace: string; readonly groupName: string },
  cluster: string,
  wake: () => void,
): RegistryEntry {
  const toHost = hostWriter(cluster)
  let current: NacosConnection | undefined
  const isSettled = () => current?.isOpen === true && !current.move
  const send = (connection: NacosConnection, type: string, instance: ServiceInstance, status?: EntryStatus) =>
    connection.request('InstanceRequest', {
      ...scope,
      serviceName: instance.serviceId,
      type,
      instance: toHost(instance, status),
    })

  /** The instance lives as long as the old connection, so that is closed only once the new one holds it. */
  async function replace(instance: ServiceInstance, status: EntryStatus): Promise<void> {
    const old = current?.isOpen ? current : undefined
    const fresh = await transport.connect(old?.move)
    try {
      await send(fresh, 'registerInstance', instance, status)
    } catch (error) {
      // The request may have arrived all the same, and then this connection is the only one that holds the instance.
      if (old) fresh.close()
      else adopt(fresh)
      throw error
    }
    adopt(fresh)
    old?.close()
  }

  function adopt(connection: NacosConnection): void {
    current = connection
    connection.moves.subscribe(wake)
    connection.pushes.subscribe({ error: () => current === connection && wake() })
  }

  return {
    async write(instance, status) {
      try {
        if (!isSettled()) return await replace(instance, status)
      } catch (error) {
        if (!current?.move || current.move.silence || !current.isOpen) throw error
        // The server would like us elsewhere, but only it answers.
        current.move = undefined
      }
      await send(current as NacosConnection, 'registerInstance', instance, status)
    },
    // The connection checks its own health.
    renew: async () => isSettled(),
    async remove(instance) {
      try {
        if (current?.isOpen) await send(current, 'deregisterInstance', instance)
      } finally {
        current?.close()
      }
    },
    release: async () => current?.close(),
  }
}
