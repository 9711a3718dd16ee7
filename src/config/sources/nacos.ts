import * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import { parseOptions } from '../../core/parse-options.js'
import {
  nacosConnectionEntries,
  type WithEndpoint,
  type WithServerAddr,
  withNacosChecks,
} from '../../registries/nacos/options.js'
import { Observable } from '../../support/rx.js'
import { oneOf, positiveDuration, strict, text } from '../../support/schema.js'
import { FORMATS, formatOf, parse } from '../formats/parse.js'
import { ConfigFileError } from '../problems.js'
import { activeLayers, activeProfiles } from '../profiles/profiles.js'
import type { Layer } from '../properties/property.js'
import { readEntries } from '../schema/read-options.js'
import { type ConfigSource, interpretLive, remoteOrigin, remoteSource } from './live.js'

const optionsSchema = withNacosChecks(
  strict({
    ...readEntries,
    ...nacosConnectionEntries,
    dataId: text,
    group: v.optional(text, 'DEFAULT_GROUP'),
    namespace: v.optional(text, 'public'),
    /** Default: the ending of `dataId`, or else YAML. */
    format: v.optional(oneOf(FORMATS)),
    /** How often the entry is asked for. Over gRPC that only backs up the server's pushes. */
    interval: v.optional(positiveDuration, '5s'),
  }),
)

type AnyOptions = v.InferInput<typeof optionsSchema>

export type NacosSourceOptions = WithServerAddr<AnyOptions>

export const checkNacosOptions = (options: unknown) => parseOptions(optionsSchema, options, 'nacosSource options')

type EntrySettings = ReturnType<typeof checkNacosOptions>

export const nameOfEntry = ({ group, dataId }: EntrySettings) => `nacos:${group}/${dataId}`

/** Follows one entry of Nacos's configuration store. */
export function nacosSource(options: NacosSourceOptions): ConfigSource
export function nacosSource(options: WithEndpoint<AnyOptions>): ConfigSource
export function nacosSource(options: AnyOptions): ConfigSource {
  const settings = checkNacosOptions(options)
  const { profiles, env = process.env } = settings
  const origin = remoteOrigin(nameOfEntry(settings))

  const versionOf = (read: () => Layer[] | undefined) => async () => {
    const layers = read()
    if (!layers) throw new ConfigFileError({ file: origin.name, message: 'does not exist' })
    return interpretLive(activeLayers(layers, activeProfiles(layers, profiles, env), env), origin, settings)
  }

  return remoteSource(
    settings,
    (environment) =>
      new Observable((subscriber) =>
        watchNacos(settings, environment).subscribe({
          next: (read) => subscriber.next(versionOf(read)),
          error: (error) => subscriber.error(error),
        }),
      ),
  )
}

/** Each version as a function that gives its documents, or `undefined` while there is no such entry. */
export function watchNacos(settings: EntrySettings, environment: Environment): Observable<() => Layer[] | undefined> {
  const { dataId, format = formatOf(dataId) ?? 'yaml' } = settings
  return new Observable((subscriber) => {
    const error = (cause: unknown) => subscriber.error(cause)
    const next = (content: string | undefined) =>
      subscriber.next(() => (content === undefined ? undefined : parse(content, format, nameOfEntry(settings))))
    import('./nacos-entry.js').then(({ watchEntry }) => {
      if (!subscriber.closed) subscriber.add(watchEntry(settings, environment).subscribe({ next, error }))
    }, error)
  })
}
