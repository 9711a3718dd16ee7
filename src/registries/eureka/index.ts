import { type AdapterOptions, parseAdapterOptions } from '../adapter/options.js'
import { createRegistry, type Registry } from '../adapter/registry.js'
import { eurekaAdapter } from './adapter.js'
import { eurekaOptionsSchema } from './options.js'

export type EurekaOptions = AdapterOptions<typeof eurekaOptionsSchema>

/** Finds services in Eureka and registers them there. Nothing is loaded or connected until it is first used. */
export function eurekaDiscovery(options: EurekaOptions): Registry {
  const { settings, environment } = parseAdapterOptions(eurekaOptionsSchema, options, 'eurekaDiscovery')
  return createRegistry(eurekaAdapter(settings, environment), settings, environment)
}
