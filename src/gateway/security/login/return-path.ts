// How the page that a user wanted gets from the first redirect to the beginning of the login.
import type { Exchange } from '../../exchange/exchange.js'
import { isBrowsersPage } from '../browsers/navigation.js'
import type { OwnCookies, SentCookies } from './cookies.js'

const PARAMETER = 'continue'
const COOKIE = 'return'
const COOKIE_LIFETIME = 600_000
const MAX_LENGTH = 2000
/** A browser takes what follows two slashes, or a slash and a backslash, for another host. */
const LOCAL_PATH = /^\/(?![/\\])[!-~]*$/

export const isReturnable = (path: string) => path.length <= MAX_LENGTH && LOCAL_PATH.test(path)

/** Only what would change its meaning is encoded, since proxies limit the size of a Location. */
const queryFor = (path: string | undefined) =>
  path ? `?${PARAMETER}=${path.replace(/[%&+#]/g, encodeURIComponent)}` : ''

/**
 * Gives the query for the redirect. Only a URL can tell tabs apart that are restored at the same moment. Any other
 * client may count on Spring's URL as it is, so for its first page a cookie does the job.
 */
export function sendReturnPath(cookies: OwnCookies, exchange: Exchange, path: string): string {
  if (isBrowsersPage(exchange) || cookies.wasSent(exchange, COOKIE)) return queryFor(path)
  cookies.setOther(exchange, COOKIE, Buffer.from(path).toString('base64url'), COOKIE_LIFETIME)
  return ''
}

/** For a link that leads on to the beginning. */
export const passReturnPath = (exchange: Exchange) => queryFor(exchange.params(PARAMETER).find(isReturnable))

/** Empty if there is none. */
export function takeReturnPath(cookies: OwnCookies, exchange: Exchange, { others }: SentCookies): string {
  const named = exchange.params(PARAMETER).find(isReturnable)
  const kept = others.get(COOKIE)
  if (named || kept === undefined) return named ?? ''
  cookies.setOther(exchange, COOKIE, '', 0)
  return [Buffer.from(kept, 'base64url').toString()].find(isReturnable) ?? ''
}
