import { parseOptions } from '../core/schema.js'
import type { LoadBalancerOptions } from '../options/options.js'
import type { ConfiguredDiscovery } from './discovery.js'
import { type ConfigPaths, checkPaths, namedRoots } from './files.js'
import type { Configuration } from './interpret.js'
import { Lineage } from './lineage.js'
import { readConfiguration } from './read.js'
import { type LoadOptions, loadOptionsSchema } from './read-options.js'

export type LoadedOptions = LoadBalancerOptions & { readonly discovery: ConfiguredDiscovery }

/**
 * The options of `createLoadBalancer`, from YAML, JSON or `.properties`, in evenkeel's keys or in Spring's. Rejects
 * with `INVALID_CONFIG`, and the file, line and key of every problem. It follows imported files, but connects to nothing.
 */
export async function loadConfig(paths: ConfigPaths, options: LoadOptions = {}): Promise<LoadedOptions> {
  const given = parseOptions(loadOptionsSchema, options, 'loadConfig options')
  return toOptions(await readConfiguration(namedRoots(checkPaths(paths)), given), given)
}

export async function toOptions(configuration: Configuration, given: LoadOptions): Promise<LoadedOptions> {
  const { options, discovery: data = { static: {} }, unsupported, fatal } = configuration
  const { logger } = given
  const lineage = new Lineage(logger)
  lineage.report([...fatal, ...unsupported], given)
  return lineage.offer(data, (discovery) => ({ ...options, discovery, ...(logger && { logger }) }))
}
