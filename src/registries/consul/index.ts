import { type AdapterOptions, parseAdapterOptions } from '../adapter/options.js'
import { createRegistry, type Registry } from '../adapter/registry.js'
import { consulAdapter } from './adapter.js'
import { consulOptionsSchema } from './options.js'

export type ConsulOptions = AdapterOptions<typeof consulOptionsSchema>

/** Finds services in Consul and registers them there. Nothing is loaded or connected until it is first used. */
export function consulDiscovery(options: ConsulOptions): Registry {
  const { settings, environment } = parseAdapterOptions(consulOptionsSchema, options, 'consulDiscovery')
  return createRegistry(consulAdapter(settings, environment), settings, environment)
}
