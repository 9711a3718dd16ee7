import { type IncomingMessage, METHODS } from 'node:http'
import type { HeaderRecord } from '../../support/net/headers.js'
import type { Clock } from '../../support/time/clock.js'
import { GatewayError } from '../errors.js'
import { dropNamedByConnection } from './hop-by-hop.js'
import { IncomingBody } from './incoming-body.js'

export interface RequestLine {
  readonly method: string
  readonly path: string
  readonly query: string
  readonly headers: HeaderRecord
  readonly body: Buffer | IncomingBody | undefined
}

const ABSOLUTE_FORM = /^https?:\/\/([^/?#]*)/i
/** In every spelling that some server resolves: escaped dots and slashes, backslashes and `..;`. */
const DOT_SEGMENT = /(?:[/\\]|%2f|%5c)(?:\.|%2e){1,2}(?:$|[/\\;]|%2f|%5c|%3b|%00)/i
/** Patterns see an empty segment in it, but a rewrite sees one that is not. */
const ONLY_PARAMETERS = /\/;[^/]*\//
const HOST = /^(?:[\w.~-]{0,254}|\[[\da-f:.]{2,45}\])(?::\d{0,5})?$/i
/** Node drops the headers after this many without a word. */
export const MAX_HEADERS = 1000
const KNOWN_METHODS = new Set(METHODS.filter((method) => method !== 'CONNECT' && method !== 'PRI'))
const TARGET = /^[\x21-\x7e]+$/

export function readRequest(incoming: IncomingMessage, clock: Clock, clientTimeout: number): RequestLine {
  const headers = headersOf(incoming)
  let target = incoming.url ?? ''
  const absolute = target[0] === '/' ? null : ABSOLUTE_FORM.exec(target)
  if (absolute) {
    headers.host = absolute[1] as string
    target = target.slice(absolute[0].length).replace(/^\/?/, '/')
  }
  const mark = target.indexOf('?')
  const hasBody = headers['transfer-encoding'] !== undefined || (headers['content-length'] ?? '0') !== '0'
  // Now, and not on the way out: a client must not be able to name away a header that a filter adds.
  dropNamedByConnection(headers)
  return {
    method: incoming.method ?? 'GET',
    path: mark === -1 ? target : target.slice(0, mark),
    query: mark === -1 ? '' : target.slice(mark + 1),
    headers,
    body: hasBody ? new IncomingBody(incoming, clock, clientTimeout) : undefined,
  }
}

/** Node joins or drops the values of a repeated header, so those are taken from the raw list. */
function headersOf(incoming: IncomingMessage): HeaderRecord {
  const headers = { ...incoming.headers } as HeaderRecord
  if (Object.keys(headers).length * 2 === incoming.rawHeaders.length) return headers
  for (const [name, values = []] of Object.entries(incoming.headersDistinct))
    if (values.length > 1 && name !== 'cookie' && Object.hasOwn(headers, name)) headers[name] = values
  return headers
}

/** Refuses what the gateway and a service could read differently. */
export function checkRequest({ path, headers }: RequestLine, { rawHeaders }: IncomingMessage): void {
  checkPath(path)
  if (rawHeaders.length >= 2 * MAX_HEADERS)
    throw new GatewayError(431, `The request has ${MAX_HEADERS} headers or more.`)
  if (Array.isArray(headers.host)) throw new GatewayError(400, 'The request has more than one Host header.')
  if (!HOST.test(headers.host ?? '')) throw new GatewayError(400, 'The host is not a name or an address.')
  const coding = headers['transfer-encoding']
  if (coding !== undefined && String(coding).toLowerCase() !== 'chunked')
    throw new GatewayError(501, 'The only transfer coding that is supported is chunked.')
}

/** What Node's parser would have refused in HTTP/1.1, and HTTP/2 allows. A service may read `get` as GET. */
export function checkH2Request({ method = '', url = '', rawHeaders }: IncomingMessage, maxHeaderSize: number): void {
  if (!KNOWN_METHODS.has(method)) throw new GatewayError(400, 'The method is not one that the gateway passes on.')
  if (!TARGET.test(url)) throw new GatewayError(400, 'The request target is not a path.')
  if (rawHeaders.reduce((size, text) => size + text.length, url.length) > maxHeaderSize)
    throw new GatewayError(431, `The headers of the request are larger than ${maxHeaderSize} bytes.`)
}

export function checkPath(path: string): void {
  if (path[0] !== '/' || path.includes('#')) throw new GatewayError(400, 'The request target is not a path.')
  if (!/[.%;]/.test(path)) return
  if (DOT_SEGMENT.test(path)) throw new GatewayError(400, 'The path has a "." or ".." segment.')
  if (ONLY_PARAMETERS.test(path)) throw new GatewayError(400, 'The path has a segment of nothing but parameters.')
}
