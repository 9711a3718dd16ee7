import type { HeaderRecord } from '../../support/net/headers.js'
import { itemsOf } from '../text/header-values.js'

/** With one of these, the service has said whether a shared cache may keep the answer. */
const DECIDES = /^(?:public|private|no-store|s-maxage=.*)$/i

/**
 * Keeps the answer to a known caller out of shared caches. A `max-age` alone does not open them: the service may have
 * seen an Authorization header, which would have kept them out, where a cache in front sees only a cookie.
 */
export function keptPrivate(status: number, headers: HeaderRecord): HeaderRecord {
  const directives = itemsOf(headers, 'cache-control')
  if (status === 101 || directives.some((directive) => DECIDES.test(directive))) return headers
  if (directives.length > 0 || headers.expires !== undefined)
    return { ...headers, 'cache-control': [...directives, 'private'].join(', ') }
  // A 304 without the header leaves in force what came with the body.
  return status === 304 ? headers : { ...headers, 'cache-control': 'no-store' }
}
