import {
  type IncomingHttpHeaders,
  performServerHandshake,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2'
import type { Socket } from 'node:net'
import { CONNECTION_WINDOW, SESSION_MEMORY } from '../../../support/net/http2.js'
import type { Clock, Timer } from '../../../support/time/clock.js'
import { MAX_HEADERS } from '../../exchange/request-line.js'
import { H2IncomingMessage } from './request.js'
import { H2Response } from './response.js'

/** A stream that is reset leaves `maxStreams` at once, but has already cost a route and perhaps a call. */
const RESET_BURST = 500
const RESETS_PER_SECOND = 30
/** How long a connection without streams gets to take its GOAWAY. */
const CLOSING_TIME = 1000
/** In bytes a millisecond. What was written may still be on its way to a client as slow as this. */
const SLOWEST_READER = 16
/** Node resets a stream whose headers are larger. Up to here, the client gets a 431 that says why. */
const MIN_HEADER_LIST_SIZE = 64 * 1024

export interface H2Terms {
  readonly maxStreams: number
  readonly maxHeaderSize: number
  readonly headersTimeout: number
  readonly keepAliveTimeout: number
  readonly clientTimeout: number
  readonly clock: Clock
  warn(message: string): void
  serve(request: H2IncomingMessage, response: H2Response): void
}

/** One client's HTTP/2 connection, and its limits. */
export class H2Connection {
  readonly #socket: Socket
  readonly #terms: H2Terms
  readonly #session: ServerHttp2Session
  #streams = 0
  /** While it has no stream, it is closed at this time. */
  #idleUntil: number
  #lastStreamAt = 0
  #timer: Timer | undefined
  #resetsLeft = RESET_BURST
  #resetAt: number

  constructor(socket: Socket, terms: H2Terms) {
    const { maxStreams, maxHeaderSize, headersTimeout, clock } = terms
    this.#socket = socket
    this.#terms = terms
    this.#resetAt = clock.now()
    this.#idleUntil = clock.now() + headersTimeout
    // node:http allows it, but a client of HTTP/2 that has stopped sending has gone.
    socket.allowHalfOpen = false
    this.#session = performServerHandshake(socket, {
      maxSessionMemory: SESSION_MEMORY,
      maxHeaderListPairs: 2 * MAX_HEADERS,
      settings: {
        maxConcurrentStreams: maxStreams,
        maxHeaderListSize: Math.max(2 * maxHeaderSize, MIN_HEADER_LIST_SIZE),
      },
    })
    this.#session
      .on('error', () => {})
      .on('stream', (stream, headers, _flags, raw: string[] = []) => this.#onStream(stream, headers, raw))
      .once('connect', () => this.#session.destroyed || this.#session.setLocalWindowSize(CONNECTION_WINDOW))
    socket.once('close', () => this.#timer?.cancel())
    this.#checkIdleIn(headersTimeout)
  }

  /** Says GOAWAY. The streams that it has are served, and its client sends any other elsewhere. */
  close(): void {
    this.#session.close()
    if (this.#streams === 0) this.#destroySoon()
  }

  destroy(): void {
    this.#socket.destroy()
  }

  #onStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, raw: string[]): void {
    const response = new H2Response(stream)
    this.#streams++
    response.once('close', () => this.#onStreamClosed(response))
    if (!response.isOpen) return void stream.resume()
    if (headers.expect?.toLowerCase() === '100-continue') stream.additionalHeaders({ ':status': 100 })
    this.#terms.serve(new H2IncomingMessage(this.#socket, stream, headers, raw), response)
  }

  #onStreamClosed({ writableEnded, wasCut }: H2Response): void {
    const { clock, keepAliveTimeout } = this.#terms
    this.#streams--
    if (this.#socket.destroyed) return
    if (!writableEnded && !wasCut) this.#countReset()
    if (this.#streams > 0) return
    this.#lastStreamAt = clock.now()
    if (this.#session.closed) this.#destroySoon()
    else this.#idleUntil = this.#lastStreamAt + keepAliveTimeout
  }

  #countReset(): void {
    const now = this.#terms.clock.now()
    this.#resetsLeft = Math.min(RESET_BURST, this.#resetsLeft + ((now - this.#resetAt) / 1000) * RESETS_PER_SECOND) - 1
    this.#resetAt = now
    if (this.#resetsLeft >= 0 || this.#session.closed) return
    const limit = `${RESET_BURST} at once, or ${RESETS_PER_SECOND} a second`
    this.#terms.warn(`closed the connection of ${this.#socket.remoteAddress}: it reset more streams than ${limit}`)
    this.#session.close()
  }

  /** One timer that looks now and then costs less than one for each pause between two requests. */
  #checkIdleIn(delay: number): void {
    const { clock, keepAliveTimeout } = this.#terms
    this.#timer = clock.background(Math.min(delay, keepAliveTimeout), () => {
      const left = this.#streams > 0 ? keepAliveTimeout : this.#idleUntil - clock.now()
      if (left > 0) this.#checkIdleIn(left)
      else this.close()
    })
  }

  /**
   * Node would wait for good on a client that does not close its side. One that still reads gets its time: a closed
   * socket would answer its next window update with a reset, and drop what the kernel has yet to send.
   */
  #destroySoon(): void {
    const { clock, clientTimeout } = this.#terms
    const readBy = this.#lastStreamAt + Math.min(this.#socket.bytesWritten / SLOWEST_READER, clientTimeout)
    this.#timer?.cancel()
    this.#timer = clock.background(Math.max(CLOSING_TIME, readBy - clock.now()), () => this.destroy())
  }
}
