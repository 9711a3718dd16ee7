import * as v from 'valibot'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import type { Registration, RegistrationHandle } from '../core/registry.js'
import { createLoadBalancer, type LoadBalancer } from '../load-balancer.js'
import { flag, section, strict } from '../support/schema.js'
import type { Configuration } from './binding/interpret.js'
import { type ConfigPaths, checkPaths, namedRoots, type Roots, rootsIn } from './imports/files.js'
import type { RemoteEntry } from './imports/remote-entries.js'
import { toOptions } from './load.js'
import { ConfigFileError } from './problems.js'
import { type LoadOptions, loadOptionsSchema } from './schema/read-options.js'
import { LiveConfiguration, refuseIfFatal } from './sources/live-configuration.js'

export interface BootstrapOptions extends LoadOptions {
  /** Where the files are looked for. Default: the working directory. */
  readonly folder?: string | URL
  /** Read these instead of looking. */
  readonly files?: ConfigPaths
  /** Whether edits of the files take effect while it runs. Default true. Remote entries always do. */
  readonly watch?: boolean
}

/** Every member works unbound. */
export interface Bootstrapped {
  readonly lb: LoadBalancer
  /** Registers as the files say, with `overrides` on top. Gives `undefined` if they turn registration off. */
  register(overrides?: Partial<Registration>): Promise<RegistrationHandle | undefined>
  /** Deregisters, stops following the sources, and closes the balancer. */
  close(): Promise<void>
}

const optionsSchema = strict({
  ...loadOptionsSchema.entries,
  ...section({ folder: v.unknown(), files: v.unknown(), watch: flag }).entries,
})

/** Starts as Spring Boot does: from the files, their profiles and their imports, local and remote. All stay live. */
export async function bootstrap(options: BootstrapOptions = {}): Promise<Bootstrapped> {
  const { folder, files, watch = true, ...given } = parseOptions(optionsSchema, options, 'bootstrap options')
  const [home = ''] = folder === undefined ? [] : checkPaths(folder as string)
  const roots = files === undefined ? rootsIn(home) : { ...namedRoots(checkPaths(files as ConfigPaths)), folder: home }
  const { lb, register, close, follow } = await start(roots, given)
  follow(watch)
  return { lb, register, close }
}

/** As `bootstrap`, for a command that has more to set up before a new version may come. */
export async function start(
  roots: Roots,
  given: LoadOptions,
  overlay?: RemoteEntry,
): Promise<
  Bootstrapped & {
    readonly configuration: Awaited<ReturnType<LiveConfiguration['read']>>
    follow(watchesFiles: boolean): void
  }
> {
  const live = new LiveConfiguration({ roots, remote: true, overlay }, given)
  try {
    const configuration = await live.read()
    refuseIfFatal(configuration)
    const options = await toOptions(configuration, given)
    const lb = createLoadBalancer(options)
    // Closing the balancer itself is enough, too.
    lb.events.subscribe({ complete: () => live.close() })
    return {
      lb,
      configuration,
      follow: (watchesFiles) => void lb.follow(live.source(watchesFiles)),
      async register(overrides = {}) {
        const registration = registrationOf(configuration, overrides)
        return registration && options.discovery.register(registration)
      },
      close: () => lb.close(),
    }
  } catch (error) {
    live.close()
    throw error
  }
}

function registrationOf({ own }: Configuration, overrides: Partial<Registration>): Registration | undefined {
  if (own?.enabled === false) return undefined
  const unreadable = Object.entries(own?.problems ?? {}).flatMap(([field, found]) => (field in overrides ? [] : found))
  if (unreadable.length > 0) throw new ConfigFileError(unreadable)
  const { serviceId, port, ...rest } = { ...own?.fields, ...overrides }
  const missing = (path: string, message: string) => new ConfigError('registration', [{ path: [path], message }])
  if (!serviceId) throw missing('serviceId', 'is not known. Set spring.application.name, or give it to register()')
  if (!port) throw missing('port', 'is not known. Set server.port, or give register() the port that the server took')
  return { ...rest, serviceId, port, metadata: { ...own?.fields.metadata, ...overrides.metadata } }
}
