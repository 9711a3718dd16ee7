import type { Exchange } from '../../exchange/exchange.js'

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS']

/**
 * Whether a page of another origin has made a request that can change something, or opened a WebSocket. Browsers say
 * so themselves, in headers that no script can set, so no token is needed. A request with neither is not a browser's.
 */
export function isForged(exchange: Exchange, ownOrigin: string): boolean {
  const { method, downstream } = exchange
  if (SAFE_METHODS.includes(method) && !downstream.upgrading) return false
  // The CORS rules trust that origin with the user's credentials.
  if (downstream.headers?.['access-control-allow-credentials'] === 'true') return false
  const site = exchange.header('sec-fetch-site')
  const origin = exchange.header('origin')
  if (site !== undefined) return site !== 'same-origin' && site !== 'none'
  return origin !== undefined && origin !== ownOrigin
}
