// The options that only code can give.
import * as v from 'valibot'
import { compilePathPattern } from '../../support/patterns/path-pattern.js'
import { callback, dictionary, implementing, isRecord, list, parsed, section } from '../../support/schema.js'
import type { RedisClient } from '../stores/redis-connection.js'
import type { GatewayErrorHandler, GatewayFactory, GatewayFilter, GatewayHandler, GatewayPredicate } from '../types.js'

export const isFilter = (value: unknown): value is GatewayFilter =>
  isRecord(value) && ['pre', 'post', 'onError'].some((phase) => typeof value[phase] === 'function')

export const extensionsSchema = section({
  /** By the name that routes use. One of yours takes the place of a built-in one. */
  predicates: dictionary(implementing<GatewayFactory<GatewayPredicate>>('{ args, create }', 'create')),
  filters: dictionary(implementing<GatewayFactory<GatewayFilter>>('{ args, create }', 'create')),
  /** They run on every route. */
  globalFilters: list(v.custom<GatewayFilter>(isFilter, 'must be { pre, post, onError }')),
  /** What `#{@name}` refers to: key resolvers, body predicates and rewrite functions. */
  beans: dictionary(callback<(...args: never[]) => unknown>()),
  /** Where `forward:` leads, by path pattern. */
  handlers: parsed(
    dictionary(callback<GatewayHandler>()),
    (handlers) => Object.entries(handlers).map(([path, handle]) => ({ pattern: compilePathPattern(path), handle })),
    'has a key that is no path pattern',
  ),
  /** Its answer takes the place of the JSON error body. */
  onError: callback<GatewayErrorHandler>(),
  /** An ioredis client of your own, in place of the `redis` settings. It is yours to close. */
  redisClient: implementing<RedisClient>('an ioredis client', 'eval'),
})

export type ExtensionsInput = v.InferInput<typeof extensionsSchema>
export type Extensions = v.InferOutput<typeof extensionsSchema>
