import { parseOptions } from '../core/schema.js'
import type { LoadBalancerOptions } from '../options/options.js'
import type { ConfiguredDiscovery } from './discovery.js'
import { type ConfigPaths, checkPaths, readLayers, readLimited } from './files.js'
import { type Configuration, interpret } from './interpret.js'
import { Lineage } from './lineage.js'
import { type LoadOptions, loadOptionsSchema } from './read-options.js'

export type LoadedOptions = LoadBalancerOptions & { readonly discovery: ConfiguredDiscovery }

/**
 * The options of `createLoadBalancer`, from YAML, JSON or `.properties`, in evenkeel's keys or in Spring's. Rejects
 * with `INVALID_CONFIG`, and the file, line and key of every problem. Nothing is connected.
 */
export async function loadConfig(paths: ConfigPaths, options: LoadOptions = {}): Promise<LoadedOptions> {
  const given = parseOptions(loadOptionsSchema, options, 'loadConfig options')
  return toOptions(await readConfiguration(checkPaths(paths), given), given)
}

export async function readConfiguration(paths: readonly string[], given: LoadOptions): Promise<Configuration> {
  const origin = { name: paths.join(', '), local: true, read: readLimited }
  return interpret(await readLayers(paths, given, origin.read), origin, given)
}

export async function toOptions(configuration: Configuration, given: LoadOptions): Promise<LoadedOptions> {
  const { options, discovery: data = { static: {} }, unsupported } = configuration
  const { logger } = given
  const lineage = new Lineage(logger)
  lineage.report(unsupported, given)
  return lineage.offer(data, (discovery) => ({ ...options, discovery, ...(logger && { logger }) }))
}
