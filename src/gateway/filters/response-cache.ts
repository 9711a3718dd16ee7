import { LRUCache } from 'lru-cache'
import * as v from 'valibot'
import type { Clock } from '../../core/clock.js'
import type { HeaderRecord } from '../../core/headers.js'
import { positiveDuration } from '../../core/schema.js'
import type { Exchange } from '../exchange/exchange.js'
import type { Reply } from '../exchange/reply.js'
import { filter, type RouteFilter } from '../factories/factory.js'
import { dataSize } from '../settings/relaxed.js'
import { itemsOf } from '../text/header-values.js'

interface Stored {
  readonly status: number
  readonly headers: HeaderRecord
  readonly body: Buffer
  readonly expiresAt: number
}

/** What an entry costs besides its key and body. */
const OVERHEAD = 1024

const says = (headers: HeaderRecord, ...directives: string[]) =>
  itemsOf(headers, 'cache-control').some((item) => directives.includes(item.toLowerCase().split('=', 1)[0] as string))

/** With the credentials both as they came and as they are now, since a filter may have swapped them. */
function keyOf({ incoming, path, query, principal, headers }: Exchange): string {
  const { host, authorization, cookie } = incoming.headers
  const sent = [headers.authorization, headers.cookie, headers.range]
  return JSON.stringify([host, incoming.url, authorization, cookie, path, query, principal, ...sent])
}

const variantOf = (key: string, varies: readonly string[], headers: HeaderRecord) =>
  key + JSON.stringify(varies.map((name) => headers[name]))

function withMaxAge(headers: HeaderRecord, milliseconds: number): HeaderRecord {
  const others = itemsOf(headers, 'cache-control').filter(
    (item) => !/^(max-age=|no-cache$|must-revalidate$)/i.test(item),
  )
  headers['cache-control'] = [...others, `max-age=${Math.floor(milliseconds / 1000)}`].join(',')
  delete headers.pragma
  delete headers.expires
  return headers
}

const isStorable = ({ status, headers }: Reply) =>
  [200, 206, 301].includes(status) &&
  !says(headers, 'private', 'no-store') &&
  !itemsOf(headers, 'vary').includes('*') &&
  headers['set-cookie'] === undefined

function responseCache(timeToLive: number, maxSize: number, clock: Clock): RouteFilter {
  // Under a request's key lie the names that its responses vary by; under that key with their values, a response.
  const entries = new LRUCache<string, Stored | string[]>({
    maxSize,
    sizeCalculation: (entry, key) => OVERHEAD + key.length + ('body' in entry ? entry.body.length : 0),
  })
  const misses = new WeakMap<Exchange, { key: string; headers: HeaderRecord }>()
  return {
    pre(exchange) {
      const { method, body, headers, downstream } = exchange
      if (method !== 'GET' || body || downstream.upgrading || says(headers, 'private', 'no-store', 'no-cache')) return
      const key = keyOf(exchange)
      const varies = entries.get(key) as string[] | undefined
      const stored = varies && (entries.get(variantOf(key, varies, headers)) as Stored | undefined)
      const left = (stored?.expiresAt ?? 0) - clock.now()
      if (stored && left > 0) return { ...stored, headers: withMaxAge({ ...stored.headers }, left) }
      misses.set(exchange, { key, headers: { ...headers } })
      return undefined
    },
    post(exchange, reply) {
      const miss = misses.get(exchange)
      if (!miss || !isStorable(reply)) return
      const head = { status: reply.status, headers: structuredClone(withMaxAge(reply.headers, timeToLive)) }
      const expiresAt = clock.now() + timeToLive
      const varies = itemsOf(reply.headers, 'vary').map((name) => name.toLowerCase())
      reply.copyBody((body) => {
        entries.set(miss.key, varies)
        entries.set(variantOf(miss.key, varies, miss.headers), { ...head, body, expiresAt })
      })
    },
  }
}

export const LocalResponseCache = filter(
  'timeToLive, size',
  { timeToLive: v.optional(positiveDuration), size: v.optional(dataSize) },
  (args, { settings, runtime }) => {
    const { timeToLive, size } = { ...settings.filter.localResponseCache, ...args }
    return responseCache(timeToLive, size, runtime.environment.clock)
  },
)
