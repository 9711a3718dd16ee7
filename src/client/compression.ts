import { pipeline, type Readable } from 'node:stream'
import { promisify } from 'node:util'
import { brotliDecompress, createBrotliDecompress, createUnzip, gzip, unzip } from 'node:zlib'
import { enabled } from '../options/layers.js'
import { quote } from '../support/text/quote.js'
import { codeOf } from '../support/thrown.js'
import { mediaTypeOf } from './media-type.js'
import type { ClientRequest } from './messages.js'
import type { ClientSettings } from './settings.js'

export const ACCEPTED_ENCODINGS = 'gzip, deflate, br'

const COMPRESSED_TYPES = ['text/xml', 'application/xml', 'application/json']
const zlib = { whole: promisify(unzip), stream: createUnzip }
const DECODERS = new Map([
  ['gzip', zlib],
  ['x-gzip', zlib],
  ['deflate', zlib],
  ['br', { whole: promisify(brotliDecompress), stream: createBrotliDecompress }],
])

/** Gzips the body in place, if the settings ask for that. Blobs and streams go as they are. */
export async function compress(request: ClientRequest, { compression }: ClientSettings): Promise<void> {
  const { minSize = 2048, mediaTypes = COMPRESSED_TYPES } = enabled(compression?.request) ?? {}
  const { body, headers } = request
  if (typeof body !== 'string' && !(body instanceof Uint8Array)) return
  if (headers['content-encoding'] || Buffer.byteLength(body) < minSize) return
  if (!mediaTypes.includes(mediaTypeOf(String(headers['content-type'])))) return
  request.body = await promisify(gzip)(body)
  headers['content-encoding'] = 'gzip'
  delete headers['content-length']
}

export function tooLarge(maxBytes: number): RangeError {
  return new RangeError(`its body has over ${maxBytes} bytes; raise maxResponseBytes, or use responseType "stream"`)
}

export async function decompress(bytes: Buffer, contentEncoding: string, maxBytes: number): Promise<Buffer> {
  let result = bytes
  for (const { whole } of decodersOf(contentEncoding)) {
    result = await whole(result, { maxOutputLength: maxBytes }).catch((error) => {
      if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(maxBytes)
      throw new TypeError(`its body is not valid ${quote(contentEncoding)} data`, { cause: error })
    })
  }
  return result
}

export function decompressStream(stream: Readable, contentEncoding: string): Readable {
  // An error reaches the reader through the last stream, which the pipeline destroys with it.
  return decodersOf(contentEncoding).reduce<Readable>(
    (source, decoder) => pipeline(source, decoder.stream(), () => {}),
    stream,
  )
}

const MAX_ENCODINGS = 3

/** In the order in which they undo the encodings. */
function decodersOf(contentEncoding: string) {
  const names = contentEncoding
    .toLowerCase()
    .split(/[\s,]+/)
    .filter((name) => name && name !== 'identity')
  const decoders = names.flatMap((name) => DECODERS.get(name) ?? []).reverse()
  if (decoders.length === names.length && names.length <= MAX_ENCODINGS) return decoders
  throw new TypeError(`its Content-Encoding, ${quote(contentEncoding)}, is not supported`)
}
