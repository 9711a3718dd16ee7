import { LRUCache } from 'lru-cache'
import * as v from 'valibot'
import type { Engine } from '../../engine/engine.js'
import type { HeaderRecord } from '../../support/net/headers.js'
import { positiveDuration } from '../../support/schema.js'
import { ownCopy } from '../../support/text/own-copy.js'
import type { Exchange } from '../exchange/exchange.js'
import type { Reply } from '../exchange/reply.js'
import { filter, type RouteFilter } from '../factories/factory.js'
import { dataSize } from '../settings/relaxed.js'
import { itemsOf } from '../text/header-values.js'
import { laneAskedFor, laneServedBy, requestKeyOf } from './cache-key.js'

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

/** The gateway adds the peer to the forwarding headers only as it sends them. */
function variantOf(key: string, varies: readonly string[], { downstream }: Exchange, headers: HeaderRecord): string {
  const peer = varies.some((name) => name.includes('forwarded')) ? downstream.address : undefined
  return key + JSON.stringify([peer, ...varies.map((name) => headers[name])])
}

function withMaxAge(headers: HeaderRecord, milliseconds: number): HeaderRecord {
  const others = itemsOf(headers, 'cache-control').filter(
    (item) => !/^(max-age=|no-cache$|must-revalidate$)/i.test(item),
  )
  headers['cache-control'] = [...others, `max-age=${Math.floor(milliseconds / 1000)}`].join(',')
  delete headers.pragma
  delete headers.expires
  return headers
}

const forbids = (headers: HeaderRecord) =>
  says(headers, 'private', 'no-store', 'no-cache') ||
  itemsOf(headers, 'cache-control').some((item) => /^(max-age|s-maxage)="?0+"?$/i.test(item)) ||
  (headers['cache-control'] === undefined && /no-cache/i.test(String(headers.pragma)))

const isStorable = ({ status, headers }: Reply) =>
  [200, 206, 301].includes(status) &&
  !forbids(headers) &&
  !itemsOf(headers, 'vary').includes('*') &&
  headers['set-cookie'] === undefined

function sizeOf(entry: Stored | string[], key: string): number {
  const held = 'body' in entry ? entry.body.length + JSON.stringify(entry.headers).length : entry.join().length
  return OVERHEAD + key.length + held
}

function responseCache(timeToLive: number, maxSize: number, engine: Engine): RouteFilter {
  const { clock } = engine.environment
  // Under a request's key lie the names that its responses vary by; under that key with their values, a response.
  const entries = new LRUCache<string, Stored | string[]>({ maxSize, sizeCalculation: sizeOf })
  const misses = new WeakMap<Exchange, { key: string; headers: HeaderRecord }>()
  return {
    // Last, wherever it is listed: by then every check is passed, and the caller and the lane are known.
    order: 2 ** 31,
    pre(exchange) {
      const { method, body, headers, downstream } = exchange
      if (method !== 'GET' || body || downstream.upgrading || forbids(headers)) return
      const key = requestKeyOf(exchange)
      const inLane = key + laneAskedFor(engine, exchange)
      const varies = entries.get(inLane) as string[] | undefined
      const stored = varies && (entries.get(variantOf(inLane, varies, exchange, headers)) as Stored | undefined)
      const left = (stored?.expiresAt ?? 0) - clock.now()
      if (stored && left > 0) return { ...stored, headers: withMaxAge(structuredClone(stored.headers), left) }
      misses.set(exchange, { key, headers: { ...headers } })
      return undefined
    },
    post(exchange, reply) {
      const miss = misses.get(exchange)
      const lane = miss && isStorable(reply) ? laneServedBy(exchange) : undefined
      if (!miss || lane === undefined) return
      const key = miss.key + lane
      const head = { status: reply.status, headers: structuredClone(withMaxAge(reply.headers, timeToLive)) }
      const expiresAt = clock.now() + timeToLive
      reply.copyBody((bytes) => {
        // The other filters have seen the response by now, and may have made it private or vary further.
        if (!isStorable(reply)) return
        const names = [...itemsOf(head.headers, 'vary'), ...itemsOf(reply.headers, 'vary')]
        const varies = [...new Set(names.map((name) => ownCopy(name.toLowerCase())))]
        // A copy of its own, as `bytes` may be part of a larger piece of memory.
        const body = Buffer.alloc(bytes.length, bytes)
        entries.set(key, varies)
        entries.set(variantOf(key, varies, exchange, miss.headers), { ...head, body, expiresAt })
      })
    },
  }
}

export const LocalResponseCache = filter(
  'timeToLive, size',
  { timeToLive: v.optional(positiveDuration), size: v.optional(dataSize) },
  (args, { settings, runtime }) => {
    const { timeToLive, size } = { ...settings.filter.localResponseCache, ...args }
    return responseCache(timeToLive, size, runtime.engine)
  },
)
