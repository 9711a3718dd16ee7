import { posix } from 'node:path'
import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import { closedError } from '../../discovery/errors.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { watchInAnyCase } from '../adapter/any-case.js'
import type { Adapter } from '../adapter/registry.js'
import { loadZooKeeper } from './client.js'
import { describeNode } from './curator.js'
import { zookeeperEntry } from './entry.js'
import { type ChildNode, childDataReader, childrenOf, follow, watchedChildrenOf } from './nodes.js'
import { namesIn, parseConnectString, type ZooKeeperSettings } from './options.js'
import { ZooKeeperSession } from './session.js'

export function zookeeperAdapter(settings: ZooKeeperSettings, { clock }: Environment): Adapter {
  const root = posix.join('/', ...parseConnectString(settings.connectString).chroot, ...namesIn(settings.root))
  let session: ZooKeeperSession | undefined
  let closed = false

  const open = async () => {
    const zookeeper = await loadZooKeeper()
    if (closed) throw closedError('ZooKeeper')
    if (!session || session.isOver) session = new ZooKeeperSession(zookeeper, settings, clock)
    return session
  }

  const names = follow(
    open,
    (path) => path === root,
    (current) => () => watchedChildrenOf(current, root),
  )

  const watchExactly = (name: string, { log }: WatchContext) => {
    const folder = posix.join(root, name)
    const toInstances = validInstances(name, log, ([path, data]: ChildNode) => {
      if (!Buffer.isBuffer(data)) throw data
      return describeNode([path, data])
    })
    let mayBeMissing = true
    return follow(
      open,
      (path) => path === folder || posix.dirname(path) === folder || (path === root && mayBeMissing),
      (current) => {
        const read = childDataReader(current, folder)
        return async (changed) => {
          mayBeMissing = true
          const nodes = await read(changed)
          mayBeMissing = nodes.length === 0
          return toInstances(nodes)
        }
      },
    )
  }

  return {
    name: 'ZooKeeper',
    // The session is the heartbeat, and a watch tells when the node goes. This only backs them up.
    heartbeat: () => settings.sessionTimeout,
    recordOf: ({ serviceId, instanceId }) => [settings.connectString, root, serviceId, instanceId],
    watch: (serviceId, context) => watchInAnyCase(serviceId, (name) => watchExactly(name, context), names),
    services: async () => (await childrenOf(await open(), root)) ?? [],
    entry: (wake) => zookeeperEntry(open, root, wake),
    async close() {
      closed = true
      await session?.close(closedError('ZooKeeper'))
    },
  }
}
