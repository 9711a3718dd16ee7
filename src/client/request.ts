import type { HeaderRecord } from '../support/net/headers.js'
import { isRecord } from '../support/schema.js'
import { hintFor } from '../support/text/nearest.js'
import { quote } from '../support/text/quote.js'
import { type CodecTable, FORM_TYPE, JSON_TYPE, MULTIPART_TYPE } from './codecs.js'
import type { Definition } from './endpoint.js'
import { charsetOf, isUtf8Label, mediaTypeOf } from './media-type.js'
import type { ClientRequest } from './messages.js'
import { addCookies, encodePairs, entriesOf, setHeaders, unwrapped } from './parameters.js'
import type { EndpointPlan } from './plan.js'
import { validated } from './standard-schema.js'
import type { CallControl } from './types.js'

const GROUPS = ['params', 'query', 'headers', 'cookies', 'body'] as const
const ARGUMENT_KEYS = new Set<string>([...GROUPS, 'signal', 'evenkeel'])

export type Args = CallControl & Partial<Record<(typeof GROUPS)[number], unknown>>

/** Throws if the arguments are invalid, or cannot be sent as they are. */
export async function buildRequest(
  endpoint: string,
  definition: Definition,
  plan: EndpointPlan,
  codecs: CodecTable,
  args: Args,
): Promise<ClientRequest> {
  checkKeys(args)
  const values = { ...args }
  for (const group of GROUPS) {
    const schema = definition[group]
    if (schema) values[group] = await validated(schema, group === 'body' ? args.body : (args[group] ?? {}), group)
  }
  // The schema of `params` may know only some of them, and strip the others.
  if (definition.params) values.params = Object.assign({}, args.params, values.params)

  const { method, template } = definition
  const path = plan.prefix + template.expand(values.params) || '/'
  const query = queryOf(definition, plan, values.query)
  const headers: HeaderRecord = {}
  for (const [name, texts] of plan.headers) headers[name] = unwrapped(texts)
  setHeaders(headers, values.headers)
  addCookies(headers, values.cookies)
  const body = values.body === undefined ? undefined : await encodeBody(values.body, headers, codecs)
  return { endpoint, route: plan.route, method, path: query ? `${path}?${query}` : path, headers, body }
}

function checkKeys(args: Args): void {
  if (!isRecord(args)) throw new TypeError('its argument must be an object, such as { params, query, body }')
  for (const key in args) {
    if (!ARGUMENT_KEYS.has(key)) throw new TypeError(`${quote(key)} is not an argument${hintFor(key, ARGUMENT_KEYS)}`)
  }
  if (args.signal !== undefined && !(args.signal instanceof AbortSignal))
    throw new TypeError('signal must be an AbortSignal')
}

function queryOf({ template, collectionFormat = 'exploded' }: Definition, plan: EndpointPlan, given: unknown): string {
  if (given === undefined && plan.query.length === 0) return template.query
  const own = entriesOf(given, 'query').filter(([, value]) => value !== undefined)
  const defaults = plan.query.filter(([name]) => !own.some(([ownName]) => ownName === name))
  const parts = [
    template.query,
    encodePairs(own, collectionFormat, 'query parameter'),
    encodePairs(defaults, 'exploded', 'query parameter'),
  ]
  return parts.filter(Boolean).join('&')
}

/** Also sets the Content-Type. Bytes, blobs and streams are sent as they are, whatever the type. */
async function encodeBody(value: unknown, headers: HeaderRecord, codecs: CodecTable): Promise<ClientRequest['body']> {
  const raw = rawBodyOf(value)
  if (raw) {
    headers['content-type'] ??= (raw instanceof Blob && raw.type) || 'application/octet-stream'
    return raw
  }
  const contentType = String(headers['content-type'] ?? usualTypeOf(value))
  const mediaType = mediaTypeOf(contentType)
  if (mediaType === JSON_TYPE && (value instanceof FormData || value instanceof URLSearchParams))
    throw new TypeError('a form cannot be sent as JSON; set the contentType of the endpoint')
  const codec = codecs.find(mediaType, 'encode')
  const body = codec ? await codec.encode?.(value) : value
  if (typeof body !== 'string' && !(body instanceof Uint8Array) && !(body instanceof Blob))
    throw new TypeError(
      `the body could not be encoded as ${quote(mediaType)}; give text or bytes, or add to \`codecs\``,
    )
  headers['content-type'] =
    typeof body === 'string' ? asUtf8(contentType) : (body instanceof Blob && body.type) || contentType
  return body
}

function rawBodyOf(value: unknown): Exclude<ClientRequest['body'], string> {
  if (typeof value !== 'object' || value === null) return undefined
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
  if (value instanceof ArrayBuffer) return new Uint8Array(value)
  return value instanceof Blob || Symbol.asyncIterator in value
    ? (value as Blob | AsyncIterable<Uint8Array>)
    : undefined
}

function usualTypeOf(value: unknown): string {
  if (typeof value === 'string') return 'text/plain'
  if (value instanceof URLSearchParams) return FORM_TYPE
  return value instanceof FormData ? MULTIPART_TYPE : JSON_TYPE
}

/** Unlabelled `text/*` is Latin-1 to many Java servers. */
function asUtf8(contentType: string): string {
  const charset = charsetOf(contentType)
  if (charset === undefined) return /^text\//i.test(contentType) ? `${contentType}; charset=utf-8` : contentType
  if (isUtf8Label(charset)) return contentType
  throw new TypeError(`text is sent as UTF-8; for ${quote(charset)}, give the body as bytes`)
}
