import { type ClientHttp2Session, type ClientHttp2Stream, connect, type OutgoingHttpHeaders } from 'node:http2'
import type { Socket } from 'node:net'
import { setImmediate } from 'node:timers'
import type { TLSSocket } from 'node:tls'
import { errors } from 'undici'
import type { ServiceInstance } from '../../core/instance.js'
import { lostConnection } from '../../support/net/connect-error.js'
import { CONNECTION_WINDOW, cancelStream, SESSION_MEMORY, STREAM_WINDOW, sendHeaders } from '../../support/net/http2.js'
import { codeOf } from '../../support/thrown.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import { notH2Error } from './errors.js'
import { Pinger } from './pinger.js'

/** Stream ids are odd numbers of 31 bits. */
const MAX_STREAMS_IN_LIFE = 2 ** 30 - 1
/** Node resets a response that has more than 128 headers. Their size is the limit that counts. */
const MAX_HEADER_PAIRS = 2000
const CHECK_INTERVAL = 5000
/** Servers take many resets for an attack, and hang up on every stream: Netty after 200 in 30 s, nghttp2 after 1,000. */
const MAX_RESETS = 100
const RESET_PERIOD = 30_000

export interface SessionTerms {
  readonly instance: ServiceInstance
  /** Its timers must not keep the process alive. */
  readonly clock: Clock
  /** Whether even its streams leave the process free to exit. */
  readonly background: boolean
  readonly maxAge: number | false
  readonly maxIdleTime: number
  readonly maxHeaderSize: number | undefined
}

export interface SessionListener {
  /** It has the peer's settings, or else `error` says why it never will. Nothing was sent on it before. */
  onConnected(session: H2Session, error: unknown): void
  /** It may have room for another stream, or it takes none any more. */
  onChange(): void
  onClosed(session: H2Session): void
}

/** One HTTP/2 connection to an instance. It holds the process only while it has streams. */
export class H2Session {
  readonly socket: Socket
  /** From the peer's GOAWAY. It has not processed the streams above this one, and will not. */
  lastStreamId: number | undefined
  goawayCode: number | undefined
  /** Why it has ended, unless that was in good order. */
  failure: unknown
  readonly #terms: SessionTerms
  readonly #listener: SessionListener
  readonly #expiresAt: number
  #state: 'connecting' | 'open' | 'draining' | 'closed' = 'connecting'
  #session!: ClientHttp2Session
  #pinger!: Pinger
  #maxStreams = 0
  #streams = 0
  #streamsInLife = 0
  #idleSince = 0
  #resets = 0
  #resetsSince = Number.NEGATIVE_INFINITY
  #timer: Timer | undefined

  /** `socket` has yet to connect. */
  constructor(socket: Socket, terms: SessionTerms, listener: SessionListener) {
    this.socket = socket
    this.#terms = terms
    this.#listener = listener
    this.#expiresAt = terms.maxAge ? terms.clock.now() + terms.maxAge : Number.POSITIVE_INFINITY
    socket.once('encrypted' in socket ? 'secureConnect' : 'connect', () => this.#begin())
    socket.on('error', (error) => this.#noteFailure(error)).once('close', () => this.#onClose())
  }

  get isConnecting(): boolean {
    return this.#state === 'connecting'
  }

  /** Whether it takes new streams, now or once others have ended. */
  get isOpen(): boolean {
    if (this.#state !== 'open') return false
    const isOld = this.#terms.maxAge !== false && this.#streamsInLife > 0 && this.#terms.clock.now() >= this.#expiresAt
    const isSpent = this.#session.closed || this.#session.destroyed || this.#streamsInLife >= MAX_STREAMS_IN_LIFE
    if (isOld || isSpent) this.drain()
    return this.#state === 'open'
  }

  get hasRoom(): boolean {
    return this.#streams < this.#maxStreams && this.isOpen
  }

  /** `release` must follow, unless this throws. */
  openStream(headers: OutgoingHttpHeaders, endStream: boolean): ClientHttp2Stream {
    const stream = sendHeaders(headers, (sendable) => this.#session.request(sendable, { endStream }))
    if (this.#streams++ === 0 && !this.#terms.background) this.socket.ref()
    this.#streamsInLife++
    this.#pinger.onStreamOpened()
    return stream
  }

  /** Part of a response has come. */
  heard(): void {
    this.#pinger.onHeard()
  }

  /** Resets the stream. After many, new calls go to another connection, before the peer ends this one. */
  cancel(stream: ClientHttp2Stream): void {
    if (!stream.closed) this.#countReset()
    cancelStream(stream)
  }

  release(): void {
    if (--this.#streams === 0) this.#rest()
    this.#listener.onChange()
  }

  /** It takes no further stream, and closes after the last. */
  drain(): void {
    if (this.#state !== 'open') return
    this.#state = 'draining'
    if (this.#streams === 0) this.#rest()
  }

  destroy(error: Error): void {
    this.socket.destroy(error)
  }

  #begin(): void {
    const { socket } = this
    const { instance, maxHeaderSize, clock } = this.#terms
    if ('encrypted' in socket && (socket as TLSSocket).alpnProtocol !== 'h2')
      return this.destroy(notH2Error(instance, 'did not choose h2 in the TLS handshake'))
    const session = connect('http://instance.invalid', {
      createConnection: () => socket,
      maxSessionMemory: SESSION_MEMORY,
      maxHeaderListPairs: MAX_HEADER_PAIRS,
      // Without it, Node would hold a peer that sets no limit to 100 streams.
      peerMaxConcurrentStreams: 2 ** 31 - 1,
      settings: {
        enablePush: false,
        initialWindowSize: STREAM_WINDOW,
        ...(maxHeaderSize && { maxHeaderListSize: maxHeaderSize }),
      },
    })
    this.#session = session
    this.#pinger = new Pinger(session, socket, clock, {
      onDead: (waited) => this.destroy(new errors.SocketError(`other side did not answer a ping within ${waited} ms`)),
      onDoubt: () => this.#stopTaking(),
    })
    session
      .on('error', (error) => this.#noteFailure(error))
      .on('remoteSettings', ({ maxConcurrentStreams = 0 }) => this.#onSettings(maxConcurrentStreams))
      .on('goaway', (code, lastStreamId) => {
        this.goawayCode = code
        this.lastStreamId = lastStreamId
        this.#stopTaking()
      })
      // Node only ends the socket, and would wait for good on a peer that does not.
      .once('close', () => socket.destroy())
  }

  #onSettings(maxStreams: number): void {
    this.#maxStreams = maxStreams
    if (!this.isConnecting) return this.#listener.onChange()
    if (this.#session.destroyed) return
    this.#state = 'open'
    this.#session.setLocalWindowSize(CONNECTION_WINDOW)
    this.#rest()
    this.#scheduleCheck()
    const refusal = this.hasRoom ? undefined : new errors.SocketError('other side takes no streams')
    if (refusal) this.drain()
    this.#listener.onConnected(this, refusal)
  }

  #countReset(): void {
    const now = this.#terms.clock.now()
    if (now - this.#resetsSince >= RESET_PERIOD) {
      this.#resetsSince = now
      this.#resets = 0
    }
    if (++this.#resets >= MAX_RESETS) this.drain()
  }

  #stopTaking(): void {
    this.drain()
    this.#listener.onChange()
  }

  #rest(): void {
    this.#idleSince = this.#terms.clock.now()
    this.socket.unref()
    if (this.#state === 'draining') this.#session.close()
  }

  #scheduleCheck(): void {
    const { clock, maxIdleTime } = this.#terms
    this.#timer = clock.background(Math.min(CHECK_INTERVAL, maxIdleTime), () => {
      this.#scheduleCheck()
      if (this.#streams > 0) this.#pinger.check()
      else if (clock.now() - this.#idleSince < maxIdleTime) return
      else if (this.#state === 'open') this.drain()
      // Its GOAWAY cannot be written, so the peer has gone.
      else this.socket.destroy()
    })
  }

  #noteFailure(error: unknown): void {
    this.failure ??= error
  }

  #onClose(): void {
    const { isConnecting } = this
    this.#state = 'closed'
    this.#timer?.cancel()
    this.#pinger?.stop()
    // The session's own error comes a tick after the socket's close.
    if (isConnecting) setImmediate(() => this.#listener.onConnected(this, this.#whyNotConnected()))
    this.#listener.onClosed(this)
  }

  #whyNotConnected(): unknown {
    const { failure } = this
    const { instance } = this.#terms
    if (codeOf(failure) === 'ERR_HTTP2_ERROR') return notH2Error(instance, 'did not answer in HTTP/2', failure)
    if (codeOf(failure) === 'ERR_SSL_TLSV1_ALERT_NO_APPLICATION_PROTOCOL')
      return notH2Error(instance, 'refused h2 in the TLS handshake', failure)
    const hungUp = this.#session !== undefined && (failure === undefined || lostConnection(failure))
    if (hungUp) return notH2Error(instance, 'closed the connection before it had begun HTTP/2', failure)
    return failure ?? new errors.SocketError('other side closed')
  }
}
