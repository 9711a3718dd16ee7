import { promisify } from 'node:util'
import { brotliDecompress, gunzip, inflate } from 'node:zlib'
import type { RawHandler, RawHeaders } from '../../http/handlers/handler.js'
import { HeldResponse } from '../../http/handlers/held-response.js'
import { pump } from '../../http/handlers/pump.js'
import { type HeaderRecord, toHeaderRecord } from '../../support/net/headers.js'
import { isResponse } from '../../support/net/response.js'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { GatewayError, upstreamError } from '../errors.js'
import type { Content, GatewayAnswer, GatewayResponse } from '../types.js'
import { type BodyBuffer, noRoom } from './body-buffer.js'
import { EMPTY, toBytes } from './content.js'
import type { Downstream } from './downstream.js'
import type { Exchange } from './exchange.js'

const DECODERS = new Map([
  ['gzip', promisify(gunzip)],
  ['x-gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
  ['br', promisify(brotliDecompress)],
])
const REPLACED = new Error('The response was replaced.')

/** A response on its way back. Its body waits at the source until somebody takes it. */
export class Reply implements GatewayResponse {
  status: number
  readonly headers: HeaderRecord
  body: Buffer | HeldResponse
  /** What the source announced. Filters cannot change it, so they cannot break the framing. */
  readonly declaredLength: string | undefined
  /** Those that came after a body which has been read whole. */
  trailers: RawHeaders | null = null
  readonly #downstream: Downstream
  readonly #maxBytes: number
  #copies: BodyCopy[] | undefined
  #reading: Promise<Buffer> | undefined

  constructor(status: number, headers: HeaderRecord, body: Buffer | HeldResponse, { downstream, settings }: Exchange) {
    const length = headers['content-length']
    this.status = status
    this.headers = headers
    this.body = body
    this.declaredLength = typeof length === 'string' && status !== 204 && status !== 304 ? length : undefined
    this.#downstream = downstream
    this.#maxBytes = settings.limits.maxBufferedBody
  }

  /** Throws unless `answer` is one: a stray return value must not pass for a response, nor for consent. */
  static from(answer: GatewayAnswer, exchange: Exchange): Reply {
    const { downstream } = exchange
    if (answer instanceof Reply) return answer
    if (!isRecord(answer) || !Number.isInteger(answer.status) || answer.status < 200)
      throw new TypeError('A filter or handler returned something that is not { status, headers, body }.')
    const { status, body } = answer
    const headers = toHeaderRecord(answer.headers)
    delete headers['content-length']
    // fetch has decoded the body already.
    if (isResponse(answer)) delete headers['content-encoding']
    if (!(typeof body === 'object' && body !== null && Symbol.asyncIterator in body))
      return new Reply(status, headers, toBytes(body ?? '', headers), exchange)
    const held = hold(body as AsyncIterable<Uint8Array | string>)
    if (downstream.incoming.method === 'HEAD') {
      // Node would send the head only at the end of the stream, which may have none.
      held.cancel(REPLACED)
      return new Reply(status, headers, EMPTY, exchange)
    }
    downstream.source = held
    return new Reply(status, headers, held, exchange)
  }

  async readBody(): Promise<Buffer> {
    this.#reading ??= this.#read()
    await this.#reading
    return this.body as Buffer
  }

  setBody(content: Content): void {
    this.discard()
    this.body = toBytes(content, this.headers)
    delete this.headers['content-encoding']
    delete this.headers.etag
  }

  discard(): void {
    if (!Buffer.isBuffer(this.body)) this.body.cancel(REPLACED)
  }

  /** Calls back with the body once all of it has gone by, unless it is too large to keep. It delays nothing. */
  copyBody(onWhole: (body: Buffer) => void): void {
    if (Buffer.isBuffer(this.body)) return onWhole(this.body)
    this.#copies = [...(this.#copies ?? []), new BodyCopy(this.#downstream.buffer(this.#maxBytes), onWhole)]
  }

  /** Only for a body that is still at its source. */
  streamTo(reader: RawHandler): void {
    const source = this.body as HeldResponse
    source.handTo(this.#copies?.reduce((inner, copy) => copy.around(inner), reader) ?? reader)
  }

  async #read(): Promise<Buffer> {
    const bytes = Buffer.isBuffer(this.body) ? this.body : await this.#collect(this.body)
    const encoding = String(this.headers['content-encoding'] ?? 'identity').toLowerCase()
    this.body = bytes
    if (encoding === 'identity' || bytes.length === 0) return bytes
    const decode = DECODERS.get(encoding)
    if (!decode) throw new GatewayError(502, `The response has the encoding ${quote(encoding)}, which cannot be read.`)
    this.body = await decode(bytes, { maxOutputLength: this.#maxBytes }).catch((error) => {
      throw upstreamError(error)
    })
    if (!this.#downstream.reserve(this.body.length)) throw noRoom()
    delete this.headers['content-encoding']
    return this.body
  }

  #collect(source: HeldResponse): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const tooLarge = () => new GatewayError(502, `The response is larger than ${this.#maxBytes} bytes.`)
      const copy = new BodyCopy(this.#downstream.buffer(this.#maxBytes), resolve, (why) =>
        source.cancel(why === 'no room' ? noRoom() : tooLarge()),
      )
      const fail = (error: unknown) => reject(upstreamError(error))
      const onUpgrade: RawHandler['onUpgrade'] = (_status, _headers, socket) => {
        socket.destroy()
        fail(new Error('A WebSocket has no body to read.'))
      }
      const more = () => true
      const onComplete: RawHandler['onComplete'] = (trailers) => {
        this.trailers = trailers
      }
      this.streamTo(
        copy.around({ onConnect() {}, onHeaders: more, onUpgrade, onData: more, onComplete, onError: fail }),
      )
    })
  }
}

class BodyCopy {
  #buffer: BodyBuffer | undefined
  readonly #onWhole: (body: Buffer) => void
  readonly #onDropped: ((why: 'too large' | 'no room') => void) | undefined

  constructor(buffer: BodyBuffer, onWhole: (body: Buffer) => void, onDropped?: (why: 'too large' | 'no room') => void) {
    this.#buffer = buffer
    this.#onWhole = onWhole
    this.#onDropped = onDropped
  }

  around(reader: RawHandler): RawHandler {
    return {
      onConnect() {},
      onHeaders: (...head) => reader.onHeaders(...head),
      onUpgrade: (...head) => reader.onUpgrade?.(...head),
      onError: (error) => reader.onError(error),
      onData: (chunk) => {
        const result = this.#buffer?.add(chunk) ?? 'added'
        if (result !== 'added') {
          this.#buffer = undefined
          this.#onDropped?.(result)
        }
        return reader.onData(chunk)
      },
      onComplete: (trailers) => {
        if (this.#buffer) this.#onWhole(this.#buffer.bytes)
        reader.onComplete(trailers)
      },
    }
  }
}

/** Makes a handler's stream look like a service's, so that both take the same way out. */
function hold(body: AsyncIterable<Uint8Array | string>): HeldResponse {
  const held = new HeldResponse()
  const cancelled = new AbortController()
  held.onConnect((reason) => cancelled.abort(reason))
  pump({ status: 200, statusText: '', headers: [], body }, held, cancelled.signal)
    .then(() => held.onComplete(null))
    .catch((error) => held.onError(error))
  return held
}
