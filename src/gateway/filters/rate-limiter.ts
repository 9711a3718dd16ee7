import { createHash } from 'node:crypto'
import * as v from 'valibot'
import { positiveDuration } from '../../support/schema.js'
import { codeOf } from '../../support/thrown.js'
import { GatewayError } from '../errors.js'
import { type BuildContext, filter, reference, resolveReference } from '../factories/factory.js'
import { flagOr, looseFlag, looseInteger, looseStatus, relaxed, type Values } from '../settings/relaxed.js'
import type { Limit, Withdrawal } from '../stores/bucket.js'
import { takeFromRedis } from '../stores/redis-buckets.js'
import type { Awaitable, GatewayExchange } from '../types.js'

type KeyResolver = (exchange: GatewayExchange) => Awaitable<string | undefined>

const RESOLVERS: Record<string, KeyResolver> = {
  principalNameKeyResolver: ({ principal }) => principal,
  clientAddressKeyResolver: ({ clientAddress }) => clientAddress,
  routeKeyResolver: () => 'all',
}
const MAX_KEY_LENGTH = 200
/** Spring's mark for "Redis did not answer". */
const UNKNOWN: Withdrawal = { allowed: true, tokens: -1 }

const requestedTokens = v.optional(looseInteger(1), 1)
const period = v.pipe(positiveDuration, v.minValue(1000, 'must be at least 1s'))

const entries = {
  keyResolver: v.optional(reference),
  rateLimiter: v.optional(
    v.pipe(v.string(), v.regex(/^#\{@(redis|bucket4j)RateLimiter\}$/, 'must be left out; write a filter of your own')),
  ),
  statusCode: v.optional(looseStatus, 429),
  denyEmptyKey: v.optional(looseFlag),
  emptyKeyStatus: v.optional(looseStatus),
  throwOnLimit: flagOr(false),
  redisRateLimiter: v.optional(
    relaxed({
      replenishRate: looseInteger(1),
      replenishPeriod: v.optional(period, '1s'),
      burstCapacity: v.optional(looseInteger(0)),
      requestedTokens,
    }),
  ),
  bucket4jRateLimiter: v.optional(
    relaxed({
      capacity: looseInteger(1),
      refillPeriod: period,
      refillTokens: v.optional(looseInteger(1)),
      requestedTokens,
    }),
  ),
}

function limitOf({
  redisRateLimiter: redis,
  bucket4jRateLimiter: bucket4j,
}: Values<typeof entries>): Limit & { refill: number } {
  const given = redis ?? bucket4j
  if (!given || (redis && bucket4j))
    throw new Error('give redis-rate-limiter.replenishRate, or else bucket4j-rate-limiter')
  const [refill, every, capacity] =
    'capacity' in given
      ? [given.refillTokens ?? given.capacity, given.refillPeriod, given.capacity]
      : [given.replenishRate, given.replenishPeriod, given.burstCapacity ?? given.replenishRate]
  return { refill, rate: (refill * 1000) / every, capacity, cost: given.requestedTokens }
}

function bucketFor(limit: Limit, usual: 'allow' | 'deny', { settings, runtime }: BuildContext) {
  const { redis, buckets } = runtime
  if (!redis) return (key: string): Awaitable<Withdrawal> => buckets.take(key, limit)
  const whenDown = settings.filter.requestRateLimiter.whenRedisIsDown ?? usual
  redis.reserve()
  return (key: string) =>
    takeFromRedis(redis, key, limit).catch((cause) => {
      if (codeOf(cause) === 'MISSING_DEPENDENCY') throw cause
      if (whenDown === 'deny') throw new GatewayError(503, 'The rate limit cannot be checked.', { cause })
      return whenDown === 'local' ? buckets.take(key, limit) : UNKNOWN
    })
}

export const RequestRateLimiter = filter('', entries, (args, context) => {
  const { routeId, repeats, settings, runtime } = context
  const beans = { keyResolver: RESOLVERS.principalNameKeyResolver, ...RESOLVERS, ...runtime.extensions.beans }
  const usual = settings.filter.requestRateLimiter
  const resolveKey = resolveReference<KeyResolver>(args.keyResolver ?? usual.defaultKeyResolver ?? 'keyResolver', beans)
  const { denyEmptyKey = usual.denyEmptyKey, emptyKeyStatus = usual.emptyKeyStatusCode } = args
  if (resolveKey === RESOLVERS.principalNameKeyResolver && !context.knowsCaller) {
    const outcome = denyEmptyKey ? `every request gets ${emptyKeyStatus}` : 'nothing is limited'
    const advice = 'Set key-resolver to "#{@clientAddressKeyResolver}", or add a bean called keyResolver in a plugin'
    context.remark(`RequestRateLimiter has no caller's name for a key, so ${outcome}. ${advice}`, denyEmptyKey)
  }
  const limit = limitOf(args)
  const take = bucketFor(limit, args.bucket4jRateLimiter ? 'deny' : 'allow', context)
  // Each further limiter of a route has buckets of its own.
  const prefix = repeats === 0 ? routeId : `${routeId}#${repeats + 1}`
  const names = settings.redisRateLimiter

  return {
    async pre(exchange) {
      const key = String((await resolveKey(exchange)) ?? '')
      if (!key) return denyEmptyKey ? { status: emptyKeyStatus } : undefined
      const short = key.length > MAX_KEY_LENGTH ? createHash('sha256').update(key).digest('hex') : key
      const { allowed, tokens } = await take(`${prefix}.${short}`)
      const headers = exchange.responseHeaders
      if (names.includeHeaders) {
        headers[names.remainingHeader] = String(Math.floor(tokens))
        headers[names.replenishRateHeader] = String(limit.refill)
        headers[names.burstCapacityHeader] = String(limit.capacity)
        headers[names.requestedTokensHeader] = String(limit.cost)
      }
      if (allowed) return undefined
      // No wait helps a request that costs more than the bucket holds.
      if (limit.cost <= limit.capacity) headers['retry-after'] = String(Math.ceil((limit.cost - tokens) / limit.rate))
      if (args.throwOnLimit) throw new GatewayError(args.statusCode)
      return { status: args.statusCode }
    },
  }
})
