import { parseOptions } from '../core/parse-options.js'
import type { LoadBalancerOptions } from '../options/options.js'
import type { Configuration } from './binding/interpret.js'
import { readConfiguration } from './binding/read.js'
import type { ConfiguredDiscovery } from './discovery/discovery.js'
import { Lineage } from './discovery/lineage.js'
import { type ConfigPaths, checkPaths, namedRoots } from './imports/files.js'
import { type LoadOptions, loadOptionsSchema } from './schema/read-options.js'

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
