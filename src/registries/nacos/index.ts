import { type AdapterOptions, parseAdapterOptions } from '../adapter/options.js'
import { createRegistry, type Registry } from '../adapter/registry.js'
import { nacosAdapter } from './adapter.js'
import { nacosOptionsSchema } from './options.js'

export type NacosOptions = AdapterOptions<typeof nacosOptionsSchema>

/** Finds services in Nacos and registers them there. Nothing is loaded or connected until it is first used. */
export function nacosDiscovery(options: NacosOptions): Registry {
  const { settings, environment } = parseAdapterOptions(nacosOptionsSchema, options, 'nacosDiscovery')
  return createRegistry(nacosAdapter(settings, environment), settings, environment)
}
