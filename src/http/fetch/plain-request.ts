// The requests for which we know, byte for byte, what the runtime's fetch would send.
import { types } from 'node:util'
import type { BalancedRequestInit, ServiceRequest } from '../request/service-request.js'

/** No `signal`: only the runtime can make an abort reach a body that has come but has not been read. */
const PLAIN_KEYS = new Set(['method', 'headers', 'body', 'redirect', 'evenkeel'])
const REDIRECT_MODES = new Set<unknown>([undefined, 'follow', 'manual', 'error'])
const BODILESS_METHODS = new Set(['GET', 'DELETE'])
const OTHER_METHODS = new Set(['POST', 'PUT', 'PATCH'])

/** fetch drops, rewrites or acts on these. A name of digits would change its place in an object. */
const SPECIAL_HEADER = /^(?:host|range|content-length|origin|referer|connection|upgrade|sec-.*|if-.*|\d+|__proto__)$/
const HEADER_NAME = /^[\w-]+$/
const HEADER_VALUE = /^[!-~](?:[ -~]*[!-~])?$/

export type HeaderValues = Readonly<Record<string, string>>

const FIRST_DEFAULTS = { accept: '*/*', 'accept-language': '*' }

/** The headers that fetch adds. They depend on the runtime, and on whether the URL is https. */
export const KNOWN_DEFAULTS: readonly HeaderValues[] = [
  'gzip, deflate',
  'br, gzip, deflate',
  'br, gzip, deflate, zstd',
].flatMap((encodings) => {
  const last = { 'user-agent': 'node', 'accept-encoding': encodings }
  return [
    Object.freeze({ ...FIRST_DEFAULTS, 'sec-fetch-mode': 'cors', ...last }),
    Object.freeze({ ...FIRST_DEFAULTS, ...last }),
  ]
})
const MAYBE_LOOPBACK = /localhost\.?$|^127\.|^\[/

/** With a global origin set, fetch adds Referer and Origin. */
const GLOBAL_ORIGIN = Symbol.for('undici.globalOrigin.1')

/** A call's arguments as fetch takes them in: copied, and with the type of the body among the headers. */
export interface PlainInit extends Pick<BalancedRequestInit, 'redirect' | 'evenkeel'> {
  readonly method: string
  readonly headers: HeaderValues | undefined
  readonly body: string | Uint8Array | null
}

/** `undefined` if there is anything unusual about the call. It changes nothing, so fetch can still have it. */
export function plainInit(url: URL, init: BalancedRequestInit = NO_INIT): PlainInit | undefined {
  if (!isPlainUrl(url) || !isPlainObject(init) || !Object.keys(init).every((key) => PLAIN_KEYS.has(key)))
    return undefined
  const { method = 'GET', redirect, evenkeel } = init
  const content = contentOf(init.body)
  const isAllowed = OTHER_METHODS.has(method) || (BODILESS_METHODS.has(method) && content === NO_CONTENT)
  if (!content || !isAllowed || !REDIRECT_MODES.has(redirect)) return undefined
  const headers = init.headers === undefined && !content.type ? undefined : plainHeaders(init.headers, content.type)
  return headers === null ? undefined : { method, headers, body: content.body, redirect, evenkeel }
}

/** What fetch would dispatch. */
export function plainRequest(
  url: URL,
  { method, headers: own, body, evenkeel }: PlainInit,
  defaults: HeaderValues,
): ServiceRequest {
  let headers = defaults
  if (own) {
    const all: Record<string, string> = Object.assign({}, own)
    const names = Object.keys(own).map((name) => name.toLowerCase())
    for (const name in defaults) if (!names.includes(name)) all[name] = defaults[name] as string
    headers = all
  }
  return { origin: url.origin, path: url.pathname + url.search, method, headers, body, evenkeel }
}

const NO_INIT: BalancedRequestInit = {}
const NO_CONTENT = { body: null }

/** So there are no credentials, no fragment and no empty query. */
function isPlainUrl({ href, origin, pathname, search, port, protocol, hostname }: URL): boolean {
  return (
    (protocol === 'http:' || protocol === 'https:') &&
    port === '' &&
    href.length === origin.length + pathname.length + search.length &&
    !MAYBE_LOOPBACK.test(hostname) &&
    (globalThis as Record<symbol, unknown>)[GLOBAL_ORIGIN] === undefined
  )
}

function contentOf(body: unknown): { readonly body: PlainInit['body']; readonly type?: string } | undefined {
  if (body === undefined || body === null) return NO_CONTENT
  if (typeof body === 'string') return { body, type: 'text/plain;charset=UTF-8' }
  if (body instanceof URLSearchParams)
    return { body: body.toString(), type: 'application/x-www-form-urlencoded;charset=UTF-8' }
  const {
    buffer,
    byteOffset = 0,
    byteLength,
  } = ArrayBuffer.isView(body) ? body : { buffer: body, byteLength: Object(body).byteLength }
  // One that is empty may have been detached.
  if (!types.isArrayBuffer(buffer) || Object(buffer).resizable || byteLength === 0) return undefined
  return { body: Buffer.from(new Uint8Array(buffer, byteOffset, byteLength)) }
}

/** `null` if they are not plain. A `Headers` is not: it hides the order and letter case in which fetch sends them. */
function plainHeaders(given: unknown, contentType: string | undefined): HeaderValues | null {
  const entries = given === undefined ? [] : isPlainObject(given) && Object.entries(given)
  if (!entries) return null
  const headers: Record<string, string> = {}
  const names = new Set<string>()
  for (const [key, value] of entries) {
    const name = key.toLowerCase()
    if (!HEADER_NAME.test(name) || SPECIAL_HEADER.test(name) || names.has(name)) return null
    if (typeof value !== 'string' || !HEADER_VALUE.test(value)) return null
    names.add(name)
    headers[key] = value
  }
  if (contentType && !names.has('content-type')) headers['content-type'] = contentType
  return headers
}

/** It has nothing inherited, hidden or keyed by a symbol, all of which fetch would read. */
function isPlainObject(value: unknown): value is object {
  if (typeof value !== 'object' || value === null || Object.getPrototypeOf(value) !== Object.prototype) return false
  return Reflect.ownKeys(value).length === Object.keys(value).length
}
