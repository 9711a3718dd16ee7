import { type AdapterOptions, parseAdapterOptions } from '../adapter/options.js'
import { createRegistry, type Registry } from '../adapter/registry.js'
import { zookeeperAdapter } from './adapter.js'
import { zookeeperOptionsSchema } from './options.js'

export type ZooKeeperOptions = AdapterOptions<typeof zookeeperOptionsSchema>

/** Finds services in ZooKeeper and registers them there. Nothing is loaded or connected until it is first used. */
export function zookeeperDiscovery(options: ZooKeeperOptions): Registry {
  const { settings, environment } = parseAdapterOptions(zookeeperOptionsSchema, options, 'zookeeperDiscovery')
  return createRegistry(zookeeperAdapter(settings, environment), settings, environment)
}
