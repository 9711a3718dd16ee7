// The requests for which we know, byte for byte, what the runtime's fetch would send.
import type { BalancedRequestInit, ServiceRequest } from '../service-request.js'

const PLAIN_KEYS = new Set(['method', 'headers', 'body', 'evenkeel'])
const BODILESS_METHODS = new Set(['GET', 'DELETE'])
const OTHER_METHODS = new Set(['POST', 'PUT', 'PATCH'])

/** fetch drops, rewrites or acts on these. A name of digits would change its place in an object. */
const SPECIAL_HEADER = /^(?:host|range|content-length|origin|referer|connection|upgrade|sec-.*|if-.*|\d+|__proto__)$/
const HEADER_NAME = /^[\w-]+$/
const HEADER_VALUE = /^[!-~](?:[ -~]*[!-~])?$/

type Headers = Readonly<Record<string, string>>

const FIRST_DEFAULTS = { accept: '*/*', 'accept-language': '*' }
const LAST_DEFAULTS = { 'user-agent': 'node', 'accept-encoding': 'gzip, deflate' }

/** The headers that fetch adds. Newer runtimes send Sec-Fetch-Mode only over TLS and to loopback. */
export const KNOWN_DEFAULTS: readonly Headers[] = [
  Object.freeze({ ...FIRST_DEFAULTS, 'sec-fetch-mode': 'cors', ...LAST_DEFAULTS }),
  Object.freeze({ ...FIRST_DEFAULTS, ...LAST_DEFAULTS }),
]
const MAYBE_LOOPBACK = /localhost\.?$|^127\.|^\[/

/** With a global origin set, fetch adds Referer and Origin. */
const GLOBAL_ORIGIN = Symbol.for('undici.globalOrigin.1')

/** What fetch would dispatch for these arguments; `undefined` if there is anything unusual about them. */
export function plainRequest(
  url: URL,
  init: BalancedRequestInit | undefined,
  defaults: Headers,
): ServiceRequest | undefined {
  const { href, origin, pathname, search } = url
  // So there are no credentials, no fragment and no empty query.
  const isPlainUrl =
    url.protocol === 'http:' && url.port === '' && href.length === origin.length + pathname.length + search.length
  if (
    !isPlainUrl ||
    MAYBE_LOOPBACK.test(url.hostname) ||
    (globalThis as Record<symbol, unknown>)[GLOBAL_ORIGIN] !== undefined
  )
    return undefined
  if (init !== undefined && !(isPlainObject(init) && Object.keys(init).every((key) => PLAIN_KEYS.has(key))))
    return undefined

  const { method = 'GET', body = null, evenkeel } = init ?? {}
  const allowed = OTHER_METHODS.has(method)
    ? body === null || typeof body === 'string'
    : BODILESS_METHODS.has(method) && body === null
  const headers = allowed ? plainHeaders(init?.headers, body !== null, defaults) : undefined
  return headers && { origin, path: pathname + search, method, headers, body: body as string | null, evenkeel }
}

function plainHeaders(given: unknown, hasBody: boolean, defaults: Headers): Headers | undefined {
  if (given === undefined && !hasBody) return defaults
  if (given !== undefined && !isPlainObject(given)) return undefined
  const headers: Record<string, string> = {}
  const names = new Set<string>()
  for (const [key, value] of Object.entries(given ?? {})) {
    const name = key.toLowerCase()
    if (!HEADER_NAME.test(name) || SPECIAL_HEADER.test(name) || names.has(name)) return undefined
    if (typeof value !== 'string' || !HEADER_VALUE.test(value)) return undefined
    names.add(name)
    headers[key] = value
  }
  if (hasBody && !names.has('content-type')) headers['content-type'] = 'text/plain;charset=UTF-8'
  for (const [name, value] of Object.entries(defaults)) if (!names.has(name)) headers[name] = value
  return headers
}

/** It has nothing inherited, hidden or keyed by a symbol, all of which fetch would read. */
function isPlainObject(value: unknown): value is object {
  if (typeof value !== 'object' || value === null || Object.getPrototypeOf(value) !== Object.prototype) return false
  return Reflect.ownKeys(value).length === Object.keys(value).length
}
