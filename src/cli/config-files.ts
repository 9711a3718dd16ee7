// What the commands that read a configuration have in common.
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Configuration } from '../config/interpret.js'
import { readConfiguration, toOptions } from '../config/load.js'
import { loadOptionsSchema } from '../config/read-options.js'
import { parseOptions } from '../core/schema.js'
import { createLoadBalancer, type LoadBalancer } from '../load-balancer.js'
import type { ServiceOptions } from '../options/options.js'
import { UsageError } from './command.js'

const USUAL_FILES = ['evenkeel', 'application'].flatMap((name) =>
  ['yml', 'yaml', 'json', 'properties'].map((ending) => `${name}.${ending}`),
)

export const CONFIG_FLAGS = {
  config: { type: 'string', short: 'c', multiple: true },
  profile: { type: 'string', short: 'p', multiple: true },
  code: { type: 'string' },
  json: { type: 'boolean' },
} as const

export const CONFIG_USAGE = `  -c, --config <file>    The configuration; repeat it to lay files on each other
                         (default: evenkeel.yml or application.yml, or .yaml, .json, .properties)
  -p, --profile <names>  The active profiles
      --code <module>    A module that exports the "strategies" and "suppliers" that the file names
      --json             Print JSON`

export interface Flags {
  readonly config?: readonly string[]
  readonly profile?: readonly string[]
  readonly code?: string
}

export function filesOf({ config = [] }: Flags): readonly string[] {
  const files = config.length > 0 ? config : USUAL_FILES.filter((file) => existsSync(file)).slice(0, 1)
  if (files.length === 0) throw new UsageError('There is no evenkeel.yml or application.yml here. Name a file with -c.')
  return files
}

/** The exports of the user's module, if there is one. */
export async function importCode({ code }: Flags): Promise<Record<string, unknown>> {
  return code ? import(pathToFileURL(resolve(code)).href) : {}
}

export async function readFiles(flags: Flags): Promise<Configuration> {
  const files = filesOf(flags)
  const { strategies, suppliers } = await importCode(flags)
  const profiles = flags.profile?.flatMap((names) => names.split(',').map((name) => name.trim()))
  return readConfiguration(files, parseOptions(loadOptionsSchema, { profiles, strategies, suppliers }, 'arguments'))
}

/** A balancer that only looks: it probes no instance, and neither trusts nor touches the application's snapshot. */
export async function openBalancer(flags: Flags): Promise<LoadBalancer> {
  const configuration = await readFiles(flags)
  const { length } = configuration.unsupported
  if (length > 0) console.error(`${length} Spring setting(s) have no effect here; "evenkeel check" lists them.`)
  const discovery = { ...configuration.discovery, snapshot: undefined }
  const options = await toOptions({ ...configuration, discovery, unsupported: [] }, {})
  const unprobed = (service: ServiceOptions | undefined) => ({ ...service, healthCheck: false })
  const services = Object.entries(options.services ?? {}).map(([name, service]) => [name, unprobed(service)])
  return createLoadBalancer({
    ...options,
    defaults: unprobed(options.defaults),
    services: Object.fromEntries(services),
  })
}
