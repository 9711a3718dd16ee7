import { posix } from 'node:path'
import type { ServiceInstance } from '../../core/instance.js'
import type { Subscription } from '../../support/rx.js'
import type { RegistryEntry } from '../registration/entry.js'
import { EPHEMERAL, hasCode, NO_NODE, NODE_EXISTS, PERSISTENT } from './client.js'
import { toNode } from './curator.js'
import { statOf, unlessMissing } from './nodes.js'
import type { ZooKeeperSession } from './session.js'

/** An ephemeral node. It wakes its keeper when the node changes or the connection is lost. */
export function zookeeperEntry(open: () => Promise<ZooKeeperSession>, root: string, wake: () => void): RegistryEntry {
  const since = Date.now()
  const pathOf = ({ serviceId, instanceId }: ServiceInstance) => posix.join(root, serviceId, instanceId)
  let owner: ZooKeeperSession | undefined
  let alarms: Subscription | undefined

  async function remove(instance: ServiceInstance): Promise<void> {
    alarms?.unsubscribe()
    if (owner && !owner.isOver) await removeOwn(owner, pathOf(instance))
  }

  return {
    async write(instance, status) {
      const path = pathOf(instance)
      const data = toNode(instance, status === 'up', since)
      const session = await open()
      owner = session
      alarms?.unsubscribe()
      alarms = session.interruptions.subscribe(wake)
      alarms.add(session.changes.subscribe((changed) => changed === path && wake()))

      // The watch that this sets fires on the write below, and the renewal that follows sets the next.
      const stat = await statOf(session, path)
      if (!stat) await create(session, path, data)
      else if (stat.ephemeralOwner.equals(session.id)) {
        await session.request(path, (client, done) => client.setData(path, data, stat.version, done))
      } else {
        // The node of an earlier session, which would vanish with it. In one step, so that no reader sees a gap.
        await session.request(path, (client, done) =>
          client.transaction().remove(path, stat.version).create(path, data, session.acl, EPHEMERAL).commit(done),
        )
      }
    },
    // A node that a newer process has taken over is left to it, or the two would take it from each other for ever.
    renew: async (instance) => owner?.isOver === false && (await statOf(owner, pathOf(instance))) !== null,
    remove,
    release: remove,
  }
}

async function removeOwn(session: ZooKeeperSession, path: string): Promise<void> {
  try {
    const stat = await statOf(session, path)
    if (!stat?.ephemeralOwner.equals(session.id)) return
    await session.request(path, (client, done) => client.remove(path, stat.version, done)).catch(unlessMissing)
  } catch (error) {
    // No lease runs out here: if the session survives, so does the node, unless it is removed on reconnecting.
    session.onNextConnection(() => void removeOwn(session, path).catch(() => {}))
    throw error
  }
}

/** Creates an ephemeral node if there is data, and otherwise a parent. Missing parents are created on the way. */
async function create(session: ZooKeeperSession, path: string, data?: Buffer): Promise<void> {
  const mode = data ? EPHEMERAL : PERSISTENT
  try {
    await session.request(path, (client, done) => client.create(path, data, session.acl, mode, done))
  } catch (error) {
    if (!data && hasCode(error, NODE_EXISTS)) return
    if (!hasCode(error, NO_NODE)) throw error
    await create(session, posix.dirname(path))
    await create(session, path, data)
  }
}
