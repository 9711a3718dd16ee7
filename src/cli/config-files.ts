// What the commands that read a configuration have in common.
import { existsSync, statSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Configuration } from '../config/binding/interpret.js'
import { namedRoots, type Roots, rootsIn } from '../config/imports/files.js'
import { toOptions } from '../config/load.js'
import { formatProblem } from '../config/problems.js'
import { type LoadOptions, loadOptionsSchema } from '../config/schema/read-options.js'
import { LiveConfiguration } from '../config/sources/live-configuration.js'
import { parseOptions } from '../core/parse-options.js'
import { createLoadBalancer, type LoadBalancer } from '../load-balancer.js'
import type { ServiceOptions } from '../options/options.js'
import { UsageError } from './command.js'
import { printable } from './terminal.js'

export const CONFIG_FLAGS = {
  config: { type: 'string', short: 'c', multiple: true },
  profile: { type: 'string', short: 'p', multiple: true },
  code: { type: 'string' },
  json: { type: 'boolean' },
} as const

export const CONFIG_USAGE = `  -c, --config <file>    The configuration, or its folder; repeat it to lay files on each other
                         (default: evenkeel.yml, or else bootstrap.* and application.* as Spring Boot finds them)
  -p, --profile <names>  The active profiles
      --code <module>    A module that exports the "strategies" and "suppliers" that the file names
      --json             Print JSON`

export interface Flags {
  readonly config?: readonly string[]
  readonly profile?: readonly string[]
  readonly code?: string
}

export function rootsOf({ config = [] }: Flags): Roots {
  const isFolder = (path: string) => path === '' || statSync(path, { throwIfNoEntry: false })?.isDirectory()
  const paths = config.length > 0 ? config : ['']
  if (!paths.some(isFolder)) return namedRoots(paths)
  const all = paths.map((path) => {
    const roots = isFolder(path) ? rootsIn(path) : namedRoots([path])
    if (roots.groups.flat().some((file) => existsSync(file))) return roots
    throw new UsageError(
      isFolder(path)
        ? 'There is no evenkeel.yml or application.yml here. Name a file with -c.'
        : `${path} does not exist.`,
    )
  })
  const folder = paths.find(isFolder) as string
  return { groups: all.flatMap(({ groups }) => groups), named: all.every(({ named }) => named), folder }
}

/** The exports of the user's module, if there is one. */
export async function importCode({ code }: Flags): Promise<Record<string, unknown>> {
  return code ? import(pathToFileURL(resolve(code)).href) : {}
}

export async function loadOptionsOf(flags: Flags): Promise<LoadOptions> {
  const { strategies, suppliers } = await importCode(flags)
  const profiles = flags.profile?.flatMap((names) => names.split(',').map((name) => name.trim()))
  return parseOptions(loadOptionsSchema, { profiles, strategies, suppliers }, 'arguments')
}

/** Reads it once, as `bootstrap` would. */
export async function readOnce(flags: Flags, remote: boolean): Promise<Configuration> {
  const live = new LiveConfiguration({ roots: rootsOf(flags), remote }, await loadOptionsOf(flags))
  return live.read().finally(() => live.close())
}

export async function openBalancer(flags: Flags): Promise<LoadBalancer> {
  const configuration = await readOnce(flags, true)
  for (const problem of configuration.fatal) console.error(printable(formatProblem(problem)))
  const { length } = configuration.unsupported
  if (length > 0) console.error(`${length} Spring setting(s) have no effect here; "evenkeel check" lists them.`)
  return lookingBalancer(configuration)
}

/** A balancer that only looks: it probes no instance, and neither trusts nor touches the application's snapshot. */
export async function lookingBalancer(configuration: Configuration): Promise<LoadBalancer> {
  const discovery = { ...configuration.discovery, snapshot: undefined }
  const options = await toOptions({ ...configuration, discovery, unsupported: [], fatal: [] }, {})
  const unprobed = (service: ServiceOptions | undefined) => ({ ...service, healthCheck: false })
  const services = Object.entries(options.services ?? {}).map(([name, service]) => [name, unprobed(service)])
  return createLoadBalancer({
    ...options,
    defaults: unprobed(options.defaults),
    services: Object.fromEntries(services),
  })
}
