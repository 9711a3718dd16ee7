import type { HeaderRecord } from '../../support/net/headers.js'
import type { Content } from '../types.js'

export const EMPTY = Buffer.alloc(0)

/** The bytes of a body that code supplies. It gets a content type if `headers` have none. */
export function toBytes(content: Content, headers: HeaderRecord): Buffer {
  if (content instanceof Uint8Array) return Buffer.from(content.buffer, content.byteOffset, content.byteLength)
  if (content === '') return EMPTY
  headers['content-type'] ??= typeof content === 'string' ? 'text/plain;charset=UTF-8' : 'application/json'
  return Buffer.from(typeof content === 'string' ? content : JSON.stringify(content))
}
