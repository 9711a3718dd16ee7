// Consul's key-value store.
import * as v from 'valibot'
import type { Clock } from '../../support/time/clock.js'
import { jsonOf } from '../adapter/answers.js'
import { ConsulAgent, type ConsulAnswer, consulRefusal, wasFiltered } from './agent.js'
import { blockingQuery } from './blocking-query.js'
import type { ConsulSettings } from './options.js'

const pairsSchema = v.array(v.object({ Key: v.string(), Value: v.nullish(v.string()) }))

/** Each value is in base64. */
export type Pairs = v.InferOutput<typeof pairsSchema>

interface Scope {
  readonly key: string
  /** Whether all that lies below `key` is wanted. */
  readonly isFolder: boolean
  /** Whether to ask for a listing, which unlike a read of one key needs no right to a key that does not exist. */
  readonly isListed: boolean
}

/** Yields the pairs, and then each change. Keys that the token may not read are a refusal, and never "no keys". */
export async function* keyVersions(
  settings: ConsulSettings,
  { key, isFolder, isListed }: Scope,
  clock: Clock,
  signal: AbortSignal,
): AsyncGenerator<Pairs> {
  const use = { name: 'An import from Consul', rights: `key:read for ${key}` }
  const agent = new ConsulAgent(settings, clock, use)
  const path = `/kv/${key.split('/').map(encodeURIComponent).join('/')}`
  const request = { path, query: isListed ? { recurse: 'true' } : {}, signal, mayBeMissing: true }
  let last: string | undefined
  try {
    for await (const answer of blockingQuery(agent, request, settings.wait, clock)) {
      // What is left out may be the very keys that close the gateway.
      if (isFolder && wasFiltered(answer)) throw consulRefusal('some keys are hidden', use)
      const pairs = pairsOf(answer).filter(({ Key }) => isFolder || Key === key)
      const version = JSON.stringify(pairs)
      // A listing answers 404 to a caller without the right. Only a read of the key itself is refused.
      if (isListed && pairs.length === 0 && (wasFiltered(answer) || (version !== last && !marks(answer, settings))))
        await agent.request({ method: 'GET', path, signal })
      if (version !== last) yield pairs
      last = version
    }
  } finally {
    agent.close()
  }
}

/** Whether Consul would have marked a filtered answer. It does not without a token, and old agents send neither header. */
function marks({ headers }: ConsulAnswer, { token }: ConsulSettings): boolean {
  return token !== undefined && 'x-consul-default-acl-policy' in headers
}

function pairsOf(answer: ConsulAnswer): Pairs {
  const found = v.safeParse(pairsSchema, answer.status === 404 ? [] : jsonOf('Consul', answer))
  if (found.success) return found.output
  throw new Error("the answer is not a list of keys; check that the address is Consul's")
}
