import { createEnvironment, type Environment } from '../../core/environment.js'
import type { LoadBalancerOptions } from '../../options/options.js'
import { type OptionsStream, ORIGIN, REMOTE } from '../../options/updates.js'
import { Observable } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import { type Configuration, interpret, type Origin } from '../binding/interpret.js'
import { Lineage } from '../discovery/lineage.js'
import { readLimited } from '../imports/files.js'
import { ConfigFileError } from '../problems.js'
import type { Layer } from '../properties/property.js'
import type { LoadOptions } from '../schema/read-options.js'

/** For `lb.follow()`. */
export interface ConfigSource {
  watch(current: LoadBalancerOptions): OptionsStream
}

/** Gives one version of a configuration, or rejects with what is wrong with it. */
export type Version = () => Promise<Configuration>

/** Makes options of each version in turn. A bad version is reported; an error of `versions` is a lost connection. */
export function liveSource(
  given: LoadOptions,
  versions: (environment: Environment) => Observable<Version>,
): ConfigSource {
  return {
    watch: (current) =>
      new Observable((subscriber) => {
        const lineage = Lineage.of(current.discovery) ?? new Lineage(current.logger)
        const apply = async (version: Version) => {
          const { options, discovery: data, unsupported, fatal, name } = await version()
          const offer = (document: Partial<LoadBalancerOptions>) =>
            subscriber.next(Object.defineProperty(document, ORIGIN, { value: name }))
          if (subscriber.closed) return
          lineage.report([...fatal, ...unsupported], given)
          if (data) await lineage.offer(data, (discovery) => offer({ ...options, discovery }))
          else offer({ ...options })
        }
        const refuse = (error: unknown) => subscriber.next(error instanceof Error ? error : new Error(messageOf(error)))
        let queue = Promise.resolve()
        return versions(createEnvironment(current)).subscribe({
          next(version) {
            queue = queue.then(() => apply(version)).catch(refuse)
          },
          error: (error) => void queue.then(() => subscriber.error(error)),
        })
      }),
  }
}

export function remoteSource(...parts: Parameters<typeof liveSource>): ConfigSource {
  const source = liveSource(...parts)
  Object.defineProperty(source, REMOTE, { value: true })
  return source
}

export function remoteOrigin(name: string): Origin {
  return { name, read: readLimited }
}

export async function interpretLive(layers: readonly Layer[], origin: Origin, given: LoadOptions) {
  return refuseIfEmpty(await interpret(layers, origin, given))
}

/** An empty version is far more often an accident than a wish to drop every option. */
export function refuseIfEmpty(configuration: Configuration): Configuration {
  if (configuration.size === 0) throw new ConfigFileError({ file: configuration.name, message: 'is empty' })
  return configuration
}
