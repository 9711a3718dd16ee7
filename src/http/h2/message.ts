// A request in undici's terms, as HTTP/2 wants it. What undici would refuse is refused with undici's errors.
import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { OutgoingHttpHeaders } from 'node:http2'
import { errors } from 'undici'
import { type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'
import { CONNECTION_HEADERS, withoutPadding } from '../../support/net/http2.js'
import { messageOf } from '../../support/thrown.js'
import { formBlob, isFormData } from '../request/multipart.js'
import type { ServiceRequest } from '../request/service-request.js'

export interface H2Message {
  readonly headers: OutgoingHttpHeaders
  readonly body: Uint8Array | AsyncIterable<Uint8Array> | undefined
  /** What its headers announce. */
  readonly length: number | undefined
}

const PATH = /^(?:\/[\x21-\xff]*|\*)$/
const METHOD = /^[\w!#$%&'*+.^`|~-]+$/
const METHODS_WITH_BODY = new Set(['POST', 'PUT', 'PATCH'])

export function toMessage(request: ServiceRequest, scheme: string, authority: string): H2Message {
  const { method, path, query } = request
  if (!PATH.test(path) || query) throw new errors.InvalidArgumentError('invalid request path')
  if (!METHOD.test(method)) throw new errors.InvalidArgumentError('invalid request method')
  const headers: OutgoingHttpHeaders = { ':method': method, ':scheme': scheme, ':authority': authority, ':path': path }
  const given = toHeaderRecord(request.headers as HeadersInput)
  for (const name in given) {
    const value = checked(name, given[name] as string | string[])
    if (name === 'host') headers[':authority'] = value
    else if (name === 'te') headers.te = /\btrailers\b/i.test(String(value)) ? 'trailers' : undefined
    else if (!CONNECTION_HEADERS.has(name)) headers[name] = value
  }

  const content = contentOf(request.body)
  const size = content instanceof Blob ? content.size : content instanceof Uint8Array ? content.length : undefined
  const length = given['content-length'] === undefined ? size : Number(given['content-length'])
  if (length !== undefined && !(Number.isInteger(length) && length >= 0))
    throw new errors.InvalidArgumentError('invalid content-length header')
  if (size && length !== size) throw new errors.RequestContentLengthMismatchError()
  if (content === undefined || size === 0) {
    headers['content-length'] = METHODS_WITH_BODY.has(method) ? 0 : undefined
    return { headers, body: undefined, length: 0 }
  }
  headers['content-length'] = length
  if (!(content instanceof Blob)) return { headers, body: content, length }
  if (content.type) headers['content-type'] ??= content.type
  return { headers, body: content.stream(), length }
}

/** node:http2 sends whatever it is given, and a hop that goes on in HTTP/1.1 could read a line break as a new header. */
function checked(name: string, value: string | string[]): string | string[] {
  if (Array.isArray(value)) return value.map((each) => checked(name, String(each)) as string)
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value)
  } catch (error) {
    throw new errors.InvalidArgumentError(messageOf(error))
  }
  return withoutPadding(value)
}

function contentOf(body: unknown): Uint8Array | Blob | AsyncIterable<Uint8Array> | undefined {
  if (body === undefined || body === null) return undefined
  if (typeof body === 'string') return Buffer.from(body)
  if (body instanceof ArrayBuffer) return Buffer.from(body)
  if (ArrayBuffer.isView(body)) return Buffer.from(body.buffer, body.byteOffset, body.byteLength)
  if (body instanceof Blob || Symbol.asyncIterator in Object(body)) return body as Blob | AsyncIterable<Uint8Array>
  if (isFormData(body)) return formBlob(body)
  throw new errors.InvalidArgumentError('body must be a string, a Buffer, a Readable stream or an iterable')
}
