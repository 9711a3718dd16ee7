import * as v from 'valibot'
import { Observable } from '../../core/rx.js'
import { oneOf, parseOptions, positiveDuration, strict, text } from '../../core/schema.js'
import { withPairedCredentials } from '../../registries/adapter/options.js'
import { nacosConnectionEntries } from '../../registries/nacos/options.js'
import { FORMATS, formatOf, parse } from '../formats/parse.js'
import { ConfigFileError } from '../problems.js'
import { activeLayers, activeProfiles } from '../profiles.js'
import { readEntries } from '../read-options.js'
import { type ConfigSource, interpretLive, remoteOrigin, remoteSource } from './live.js'

const optionsSchema = withPairedCredentials(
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

export type NacosSourceOptions = v.InferInput<typeof optionsSchema>

/** Follows one entry of Nacos's configuration store. */
export function nacosSource(options: NacosSourceOptions): ConfigSource {
  const settings = parseOptions(optionsSchema, options, 'nacosSource options')
  const { dataId, group, format = formatOf(dataId) ?? 'yaml', profiles, env = process.env } = settings
  const origin = remoteOrigin(`nacos:${group}/${dataId}`)

  const versionOf = (content: string | undefined) => async () => {
    if (content === undefined) throw new ConfigFileError({ file: origin.name, message: 'does not exist' })
    const layers = parse(content, format, origin.name)
    return interpretLive(activeLayers(layers, activeProfiles(layers, profiles, env), env), origin, settings)
  }

  return remoteSource(
    settings,
    (environment) =>
      new Observable((subscriber) => {
        const error = (cause: unknown) => subscriber.error(cause)
        const next = (content: string | undefined) => subscriber.next(versionOf(content))
        import('./nacos-entry.js').then(({ watchEntry }) => {
          if (!subscriber.closed) subscriber.add(watchEntry(settings, environment).subscribe({ next, error }))
        }, error)
      }),
  )
}
