import type { Exchange } from '../../exchange/exchange.js'

/** An Android web view puts its app's package there, where a script puts a word such as `XMLHttpRequest`. */
const APP_PACKAGE = /^\w+(?:\.\w+)+$/

/** Browsers send these only for a page, also when a service worker passes the request on. */
export const isBrowsersPage = (exchange: Exchange) =>
  exchange.header('sec-fetch-mode') === 'navigate' || exchange.header('upgrade-insecure-requests') === '1'

/** Whether a person is opening a page, and so can follow a redirect to a login. */
export function isNavigation(exchange: Exchange): boolean {
  if (exchange.method !== 'GET' || exchange.downstream.upgrading) return false
  if (isBrowsersPage(exchange)) return true
  const requester = exchange.header('x-requested-with')
  const isScript =
    exchange.header('sec-fetch-dest') === 'empty' || (requester !== undefined && !APP_PACKAGE.test(requester))
  return !isScript && exchange.header('accept')?.includes('text/html') === true
}
