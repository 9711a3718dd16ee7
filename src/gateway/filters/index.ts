import type { Factory, RouteFilter } from '../factories/factory.js'
import * as bodies from './bodies.js'
import { CircuitBreaker } from './circuit-breaker.js'
import { RequestRateLimiter } from './rate-limiter.js'
import * as requestHeaders from './request-headers.js'
import { LocalResponseCache } from './response-cache.js'
import * as responseHeaders from './response-headers.js'
import { Retry } from './retry.js'
import * as sizes from './sizes.js'
import * as tokens from './token-relay.js'
import * as url from './url.js'

/** By the name that routes use, which is the name that each file exports. */
export const FILTERS: Readonly<Record<string, Factory<RouteFilter>>> = {
  ...bodies,
  ...requestHeaders,
  ...responseHeaders,
  ...sizes,
  ...tokens,
  ...url,
  CircuitBreaker,
  Hystrix: CircuitBreaker,
  LocalResponseCache,
  RequestRateLimiter,
  Retry,
}

export const MISSING_FILTERS = ['JsonToGrpc']
