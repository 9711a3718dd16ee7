import { isUtf8 } from 'node:buffer'
import { findRawHeader, type RawHeaders } from '../http/handlers/handler.js'
import { type CodecTable, JSON_TYPE } from './codecs.js'
import { decompress, decompressStream } from './compression.js'
import type { Definition } from './endpoint.js'
import { decodeText, mediaTypeOf } from './media-type.js'
import type { ClientResponse } from './messages.js'
import { isSuccess, type RawResponse } from './send.js'

/** Most calls never look at their headers, and a `Headers` costs more than the rest of the decoding. */
export class DecodedResponse implements ClientResponse {
  status: number
  body: unknown
  readonly #raw: RawHeaders
  #headers: Headers | undefined

  constructor({ status, headers }: RawResponse, body: unknown) {
    this.status = status
    this.body = body
    this.#raw = headers
  }

  get headers(): Headers {
    if (this.#headers) return this.#headers
    const texts = this.#raw.map((bytes) => bytes.toString('latin1'))
    this.#headers = new Headers(texts.flatMap((name, index) => (index % 2 ? [] : [[name, texts[index + 1] as string]])))
    return this.#headers
  }
}

/** Throws if a 2xx body cannot be read. Any other is given as far as it can be, because its status matters more. */
export async function decodeBody(
  { status, headers, body }: RawResponse,
  { method, responseType }: Definition,
  codecs: CodecTable,
  maxBytes: number,
): Promise<unknown> {
  const bodiless = status === 204 || status === 205 || method === 'HEAD'
  const encoding = bodiless ? undefined : findRawHeader(headers, 'content-encoding')
  if (!Buffer.isBuffer(body)) return encoding ? decompressStream(body, encoding) : body

  const contentType = findRawHeader(headers, 'content-type') ?? ''
  let bytes = body
  try {
    if (encoding && body.length > 0) bytes = await decompress(body, encoding, maxBytes)
    const wanted = isSuccess(status) ? responseType : undefined
    if (wanted === 'bytes') return bytes
    if (wanted === 'text') return decodeText(bytes, contentType)
    const mediaType = wanted === 'json' ? JSON_TYPE : mediaTypeOf(contentType)
    if (bytes.length === 0) return mediaType.startsWith('text/') && !bodiless ? '' : undefined
    const codec = codecs.find(mediaType || JSON_TYPE, 'decode')
    return codec ? await codec.decode?.({ bytes, text: () => decodeText(bytes, contentType) }) : bytes
  } catch (error) {
    // Without a Content-Type, JSON was only a guess.
    const guessed = !contentType && !responseType && !encoding
    if (isSuccess(status) && !guessed) throw error
    return isUtf8(bytes) ? bytes.toString() : bytes
  }
}
