// One key of Consul's store, or all below a prefix.
import * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import { parseOptions } from '../../core/parse-options.js'
import type { Pairs } from '../../registries/consul/keys.js'
import { consulOptionsSchema } from '../../registries/consul/options.js'
import { Observable } from '../../support/rx.js'
import { oneOf, strict, text } from '../../support/schema.js'
import { decode } from '../../support/text/decode.js'
import { Collector } from '../formats/collector.js'
import { formatOf, parse } from '../formats/parse.js'
import { type Layer, stepsOf } from '../properties/property.js'

const optionsSchema = strict({
  ...consulOptionsSchema.entries,
  key: text,
  /** With `keys`, each key below `key` is one property. Default: by the ending of `key`. */
  format: v.optional(oneOf(['keys', 'yaml', 'properties'])),
})

type KeySettings = v.InferOutput<typeof optionsSchema>

export const checkConsulKeyOptions = (options: unknown) => parseOptions(optionsSchema, options, "Consul's options")

export const nameOfKey = ({ key }: KeySettings) => `consul:${key}`

/** Each version as a function that gives its documents, or `undefined` while there is no such key. */
export function watchConsulKey(settings: KeySettings, { clock }: Environment): Observable<() => Layer[] | undefined> {
  return new Observable((subscriber) => {
    const stopped = new AbortController()
    const follow = async () => {
      const { keyVersions } = await import('../../registries/consul/keys.js')
      const { key, format } = settings
      const scope = { key, isFolder: format === 'keys', isListed: format !== undefined }
      for await (const pairs of keyVersions(settings, scope, clock, stopped.signal))
        subscriber.next(() => layersOf(pairs, settings))
    }
    follow().catch((error) => subscriber.error(error))
    return () => stopped.abort()
  })
}

function layersOf(pairs: Pairs, settings: KeySettings): Layer[] | undefined {
  const { key, format = formatOf(key) ?? 'yaml' } = settings
  const textOf = ({ Value }: Pairs[number]) => decode(Buffer.from(Value ?? '', 'base64'))
  if (!pairs[0]) return undefined
  if (format !== 'keys') return parse(textOf(pairs[0]), format, nameOfKey(settings))
  const collector = new Collector(nameOfKey(settings))
  collector.startLayer()
  const values = pairs.filter(({ Key }) => !Key.endsWith('/'))
  const names = withIndexes(values.map(({ Key }) => Key.slice(key.length).replaceAll('/', '.')))
  // A value that was put from a file ends with a line break.
  for (const [index, pair] of values.entries())
    collector.add(stepsOf(names[index] as string), pair.Value ? textOf(pair).replace(/\r?\n$/, '') : null)
  return collector.layers
}

/** Spring binds `routes/0/id` as a list. Numbers without a 0 beside them, such as statuses, stay the keys of a map. */
function withIndexes(names: readonly string[]): string[] {
  const lists = new Set(
    names.flatMap((name) => [...name.matchAll(/\.0(?=\.|$)/g)].map(({ index }) => name.slice(0, index))),
  )
  return names.map((name) =>
    name.replace(/\.(\d+)(?=\.|$)/g, (step, number, at) => (lists.has(name.slice(0, at)) ? `[${number}]` : step)),
  )
}
