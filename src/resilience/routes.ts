import type { LoadBalancerRequest } from '../core/request.js'
import { pathMatcher } from '../support/patterns/path-matcher.js'

const MAX_SEGMENTS = 6
const MAX_SEGMENT_LENGTH = 32
/** Words such as `v2`, `oauth2` or `k8s` have a digit too, yet are no ids. */
const WORD_WITH_DIGIT = /^[a-z_-]+\d[a-z_-]*$/i

/** Names the route of a path: the first configured pattern that matches it, else the path with its ids masked. */
export function routeNamer(patterns: readonly string[]): (path: string) => string {
  const match = pathMatcher(patterns)
  return (path) => match(path) ?? maskIds(path)
}

function maskIds(path: string): string {
  const segments = path.split('/', MAX_SEGMENTS + 2).map((segment) => (looksLikeId(segment) ? '{id}' : segment))
  if (segments.length > MAX_SEGMENTS + 1) segments[MAX_SEGMENTS + 1] = '**'
  return segments.join('/')
}

function looksLikeId(segment: string): boolean {
  return segment.length >= MAX_SEGMENT_LENGTH || (/[\d%@;=]/.test(segment) && !WORD_WITH_DIGIT.test(segment))
}

/** What a route breaker guards, such as `GET /orders/{id}`. */
export function endpointOf({ method, route }: LoadBalancerRequest): string | undefined {
  return route === undefined || method === undefined ? route : `${method} ${route}`
}

/** What is learnt of a route is kept under this. Calls that name no route share one. */
export const routeKeyOf = (request: LoadBalancerRequest) => endpointOf(request) ?? ''
