// One key of Consul's store, or all below a prefix.
import * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import { parseOptions } from '../../core/parse-options.js'
import { unauthorized } from '../../discovery/errors.js'
import { jsonOf } from '../../registries/adapter/answers.js'
import type { ConsulAnswer } from '../../registries/consul/agent.js'
import { consulOptionsSchema } from '../../registries/consul/options.js'
import { Observable } from '../../support/rx.js'
import { oneOf, strict, text } from '../../support/schema.js'
import { decode } from '../../support/text/decode.js'
import { codeOf } from '../../support/thrown.js'
import { Collector } from '../formats/collector.js'
import { formatOf, parse } from '../formats/parse.js'
import { type Layer, stepsOf } from '../properties/property.js'

const optionsSchema = strict({
  ...consulOptionsSchema.entries,
  key: text,
  /** With `keys`, each key below `key` is one property. Default: by the ending of `key`. */
  format: v.optional(oneOf(['keys', 'yaml', 'properties'])),
})

const pairsSchema = v.array(v.object({ Key: v.string(), Value: v.nullish(v.string()) }))

type KeySettings = v.InferOutput<typeof optionsSchema>
type Pairs = v.InferOutput<typeof pairsSchema>

export const checkConsulKeyOptions = (options: unknown) => parseOptions(optionsSchema, options, "Consul's options")

export const nameOfKey = ({ key }: KeySettings) => `consul:${key}`

const refusal = (key: string) =>
  unauthorized('Consul', `the key ${key} is hidden`, 'Check the token: it needs key:read')

/** Each version as a function that gives its documents, or `undefined` while there is no such key. */
export function watchConsulKey(settings: KeySettings, { clock }: Environment): Observable<() => Layer[] | undefined> {
  const { key, format, wait } = settings
  const path = `/kv/${key.split('/').map(encodeURIComponent).join('/')}`
  const query = format === 'keys' ? { recurse: 'true' } : {}
  return new Observable((subscriber) => {
    const stopped = new AbortController()
    const follow = async () => {
      const { ConsulAgent } = await import('../../registries/consul/agent.js')
      const { blockingQuery } = await import('../../registries/consul/blocking-query.js')
      const agent = new ConsulAgent(settings, clock)
      subscriber.add(() => agent.close())
      let last: string | undefined
      for await (const answer of blockingQuery(
        agent,
        { path, query, signal: stopped.signal, mayBeMissing: true },
        wait,
        clock,
      )) {
        const pairs = pairsOf(answer, key)
        if (JSON.stringify(pairs) !== last) subscriber.next(() => layersOf(pairs, settings))
        last = JSON.stringify(pairs)
      }
    }
    follow().catch((error) => subscriber.error(codeOf(error) === 'REGISTRY_UNAUTHORIZED' ? refusal(key) : error))
    return () => stopped.abort()
  })
}

function pairsOf(answer: ConsulAnswer, key: string): Pairs {
  // What is left out may be the very keys that close the gateway.
  if (answer.headers['x-consul-results-filtered-by-acls'] === 'true') throw refusal(key)
  const found = v.safeParse(pairsSchema, answer.status === 404 ? [] : jsonOf('Consul', answer))
  if (found.success) return found.output
  throw new Error("the answer is not a list of keys; check that the address is Consul's")
}

function layersOf(pairs: Pairs, settings: KeySettings): Layer[] | undefined {
  const { key, format = formatOf(key) ?? 'yaml' } = settings
  const textOf = ({ Value }: Pairs[number]) => decode(Buffer.from(Value ?? '', 'base64'))
  if (!pairs[0]) return undefined
  if (format !== 'keys') return parse(textOf(pairs[0]), format, nameOfKey(settings))
  const collector = new Collector(nameOfKey(settings))
  collector.startLayer()
  for (const pair of pairs.filter(({ Key }) => !Key.endsWith('/')))
    collector.add(stepsOf(pair.Key.slice(key.length).replaceAll('/', '.')), pair.Value ? textOf(pair) : null)
  return collector.layers
}
