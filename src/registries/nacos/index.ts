import { type AdapterOptions, parseAdapterOptions } from '../adapter/options.js'
import { createRegistry, type Registry } from '../adapter/registry.js'
import { nacosAdapter } from './adapter.js'
import { nacosOptionsSchema, type WithEndpoint, type WithServerAddr } from './options.js'

type AnyOptions = AdapterOptions<typeof nacosOptionsSchema>

export type NacosOptions = WithServerAddr<AnyOptions>

/** Finds services in Nacos and registers them there. Nothing is loaded or connected until it is first used. */
export function nacosDiscovery(options: NacosOptions): Registry
export function nacosDiscovery(options: WithEndpoint<AnyOptions>): Registry
export function nacosDiscovery(options: AnyOptions): Registry {
  const { settings, environment } = parseAdapterOptions(nacosOptionsSchema, options, 'nacosDiscovery')
  return createRegistry(nacosAdapter(settings, environment), settings, environment)
}
