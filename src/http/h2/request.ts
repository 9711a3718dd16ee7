// Carries an attempt with node:http2. undici's HTTP/2 client loses trailers, and the end of a body that has them.
import { type ClientHttp2Stream, constants } from 'node:http2'
import { errors } from 'undici'
import { authorityOf } from '../../core/instance.js'
import { messageOf } from '../../support/thrown.js'
import type { Timer } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import { indexOfRawValue, type RawHandler, type RawHeaders } from '../handlers/handler.js'
import type { ServiceRequest } from '../request/service-request.js'
import { type H2Message, toMessage } from './message.js'
import type { H2Pool, Queued } from './pool.js'
import type { H2Session } from './session.js'

export interface H2Handler extends RawHandler {
  /**
   * The instance has said that it did not process the request. `resend` sends it to the same instance once more, and is
   * given if it was only the connection that was closing. Unless that is called, `onError` follows.
   */
  onUnprocessed?(resend: ((body: ServiceRequest['body']) => void) | undefined): void
}

/** A server that closes each connection after some requests can send a call to the back of the queue several times. */
const MAX_RESENDS = 20
const CHUNKED = ['transfer-encoding', 'chunked'].map((text) => Buffer.from(text))

export class H2Request implements Queued {
  readonly #pool: H2Pool
  readonly #request: ServiceRequest
  readonly #handler: H2Handler
  readonly #message: H2Message
  readonly #resends: number
  #session: H2Session | undefined
  #stream!: ClientHttp2Stream
  #statusCode = 0
  #trailers: RawHeaders = []
  /** Whether the peer has ended the response, of which the reader may have yet to take the last part. */
  #isWhole = false
  /** Set if the response has been read before the upload had ended. */
  #endedEarly = false
  #isOver = false
  #error: unknown
  #headersTimer: Timer | undefined

  /** Throws if the request is not valid. */
  constructor(pool: H2Pool, request: ServiceRequest, handler: H2Handler, resends = 0) {
    this.#pool = pool
    this.#request = request
    this.#handler = handler
    this.#message = toMessage(request, pool.terms.scheme, authorityOf(pool.terms.instance))
    this.#resends = resends
  }

  sendOn(session: H2Session): void {
    const { headers, body } = this.#message
    this.#request.node?.onConnection(session.socket, false)
    this.#handler.onConnect((reason) => this.fail(reason))
    if (this.#isOver) return
    try {
      this.#stream = session.openStream(headers, body === undefined)
    } catch (error) {
      return this.fail(new errors.InvalidArgumentError(messageOf(error)))
    }
    this.#session = session
    this.#listenTo(this.#stream)
    this.#awaitHeaders()
    if (body instanceof Uint8Array) this.#stream.end(body)
    else if (body) void this.#upload(body)
  }

  fail(error: unknown): void {
    if (this.#finish()) this.#handler.onError(error)
  }

  /** As in undici, the wait begins again with each part of an upload. */
  #awaitHeaders(): void {
    const { headersTimeout } = this.#request
    if (!headersTimeout || this.#statusCode !== 0 || this.#isOver) return
    this.#headersTimer?.cancel()
    this.#headersTimer = new Deadline(this.#pool.terms.clock, headersTimeout, () =>
      this.fail(new errors.HeadersTimeoutError()),
    )
  }

  #listenTo(stream: ClientHttp2Stream): void {
    const { push } = stream
    // Node emits `end` also for a stream that was reset, or whose connection closed. Only the order tells them apart:
    // a whole response ends before its stream closes.
    stream.push = (chunk) => {
      if (chunk === null) this.#onLastFrame()
      return push.call(stream, chunk)
    }
    stream
      .on('headers', (headers, _flags, raw?: string[]) => this.#onInterim(Number(headers[':status']), raw))
      .on('response', (headers, _flags, raw?: string[]) => this.#onResponse(Number(headers[':status']), raw))
      .on('data', (chunk: Buffer) => this.#onData(chunk))
      .on('trailers', (_headers, _flags, raw?: string[]) => {
        this.#trailers = toRawHeaders(raw)
      })
      .on('end', () => this.#onEnd())
      .on('frameError', () => this.#onFrameError())
      .on('error', (error) => {
        this.#error = error
      })
      .on('close', () => this.#onClose())
  }

  async #upload(body: AsyncIterable<Uint8Array>): Promise<void> {
    const stream = this.#stream
    const { length } = this.#message
    let size = 0
    try {
      for await (const chunk of body) {
        if (stream.closed || stream.destroyed) return
        size += chunk.length
        if (length !== undefined && size > length) throw new errors.RequestContentLengthMismatchError()
        this.#awaitHeaders()
        // The source may fill the same buffer again. Why a write failed, the stream's close will tell.
        await new Promise((resolve) => stream.write(chunk, resolve))
        if (stream.closed || stream.destroyed) return
      }
      if (length !== undefined && size < length) throw new errors.RequestContentLengthMismatchError()
      if (!stream.closed && !stream.destroyed) stream.end(() => this.#onSent())
    } catch (error) {
      this.fail(error)
    }
  }

  #onSent(): void {
    if (this.#isOver) return
    this.#request.node?.onSent()
    if (this.#endedEarly) this.#complete()
  }

  #onInterim(statusCode: number, raw: string[] | undefined): void {
    if (statusCode === 100 || this.#isOver) return
    try {
      this.#handler.onHeaders(statusCode, toRawHeaders(raw), () => {}, '')
    } catch (error) {
      this.fail(error)
    }
  }

  #onResponse(statusCode: number, raw: string[] | undefined): void {
    if (this.#isOver) return
    const session = this.#session as H2Session
    const stream = this.#stream
    const headers = toRawHeaders(raw)
    this.#statusCode = statusCode
    this.#headersTimer?.cancel()
    session.heard()
    if (this.#request.needsFraming && indexOfRawValue(headers, 'content-length') === -1) headers.push(...CHUNKED)
    this.#request.node?.onConnection(session.socket, true)
    if (!this.#handler.onHeaders(statusCode, headers, () => stream.resume(), '') && !this.#isWhole) stream.pause()
  }

  #onData(chunk: Buffer): void {
    if (this.#isOver) return
    this.#session?.heard()
    if (!this.#handler.onData(chunk) && !this.#isWhole) this.#stream.pause()
  }

  /** What is left is at most one window. Node would drop it if the connection closed before a slow reader came back. */
  #onLastFrame(): void {
    this.#isWhole ||= !this.#stream.closed && !this.#stream.destroyed
    this.#stream.resume()
  }

  #onEnd(): void {
    if (this.#isOver) return
    // After a reset with NO_ERROR, Node would wait for good on an upload that can no longer go out.
    if (!this.#isWhole) return void this.#stream.destroy()
    const { writableFinished, closed } = this.#stream
    // As over HTTP/1.1, only node:http's callers may go on uploading after a good answer.
    if (writableFinished || closed || !this.#request.node || this.#statusCode >= 300) return this.#complete()
    this.#endedEarly = true
    this.#handler.onEarlyEnd?.(this.#trailers)
  }

  /** Before a GOAWAY, only the request's own headers can be why its frame was not sent. */
  #onFrameError(): void {
    if (this.#session?.lastStreamId === undefined && this.#statusCode === 0)
      this.fail(new errors.InvalidArgumentError('The headers of the request are too large for HTTP/2.'))
  }

  #onClose(): void {
    if (this.#isOver) return
    if (this.#endedEarly) return this.#complete()
    const { lastStreamId, goawayCode, failure, socket } = this.#session as H2Session
    const { id = Number.POSITIVE_INFINITY, rstCode } = this.#stream
    const isBeyondLast = lastStreamId !== undefined && id > lastStreamId
    // Node gives the code of a GOAWAY to every stream, also to those that the peer has processed.
    const isRefused = rstCode === constants.NGHTTP2_REFUSED_STREAM && goawayCode !== rstCode
    const isUnprocessed = this.#statusCode === 0 && (isBeyondLast || isRefused)
    this.#finish()
    if (isUnprocessed && this.#reportUnprocessed()) return
    const what = isUnprocessed ? 'refused the stream' : socket.destroyed ? 'closed' : `reset the stream (${rstCode})`
    const lost = Object.assign(new errors.SocketError(`other side ${what}`), { cause: failure ?? this.#error })
    this.#handler.onError(failure instanceof errors.SocketError ? failure : lost)
  }

  /** Whether it was sent again. A connection that has served no stream at all speaks for its instance. */
  #reportUnprocessed(): boolean {
    let isResent = false
    const resend = (body: ServiceRequest['body']) => {
      isResent = true
      this.#pool.dispatch(new H2Request(this.#pool, { ...this.#request, body }, this.#handler, this.#resends + 1))
    }
    this.#handler.onUnprocessed?.(this.#session?.lastStreamId && this.#resends < MAX_RESENDS ? resend : undefined)
    return isResent
  }

  #complete(): void {
    if (!this.#finish()) return
    try {
      this.#handler.onComplete(this.#trailers)
    } catch (error) {
      // As undici does. Thrown from the stream's listener, it would end the process.
      this.#handler.onError(error)
    }
  }

  /** False if it was over already. */
  #finish(): boolean {
    if (this.#isOver) return false
    this.#isOver = true
    this.#headersTimer?.cancel()
    if (!this.#session) return true
    if (!(this.#isWhole && this.#stream.writableFinished)) this.#session.cancel(this.#stream)
    this.#session.release()
    return true
  }
}

/** Without the pseudo-headers. */
function toRawHeaders(raw: readonly string[] = []): RawHeaders {
  const headers: RawHeaders = []
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index] as string
    if (name[0] !== ':') headers.push(Buffer.from(name, 'latin1'), Buffer.from(raw[index + 1] as string, 'latin1'))
  }
  return headers
}
