import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Environment } from '../../core/environment.js'
import { throttledWarning } from '../../core/logger.js'
import { EVENT_STREAM_GRACE } from '../../support/net/event-stream.js'
import { isGrpcType, parseGrpcTimeout } from '../../support/net/grpc.js'
import { inBackground } from '../../support/time/clock.js'
import { CLIENT_GONE, GatewayError } from '../errors.js'
import { Downstream } from '../exchange/downstream.js'
import { Exchange } from '../exchange/exchange.js'
import { readRequest } from '../exchange/request-line.js'
import type { RouteLoader } from '../routes/loader.js'
import { watchIdentity } from '../security/watch-identity.js'
import { accessLogOf } from '../settings/settings.js'
import type { GatewayErrorHandler } from '../types.js'
import type { RouteDispatcher } from './dispatch.js'
import { H2Response } from './h2/response.js'
import { asksForWebSocket } from './listener.js'
import { Pipelining } from './pipelining.js'
import { Responder, type ResponderContext } from './responder.js'
import type { CloseTunnel } from './tunnel.js'

/** How long the rest of an unwanted upload is read, so that its client gets to see the response. */
const LINGER = 2000

/** How long a WebSocket gets to finish its message and answer our close frame. */
const CLOSING_TIME = 5000

/** Told of each request once its response has ended. `elapsed` is in milliseconds. */
export type ServedListener = (exchange: Exchange, status: number, elapsed: number) => void

/** Takes requests and upgrades from a server, and knows which are under way. */
export class Acceptor {
  /** Requests that are not yet answered in full. An open WebSocket is not one. */
  active = 0
  /** While it drains, no connection is kept for another request. */
  draining = false
  readonly listeners: ServedListener[] = []
  readonly #context: ResponderContext
  readonly #dispatcher: RouteDispatcher
  readonly #loader: RouteLoader
  readonly #isLogged: boolean
  readonly pipelining: Pipelining
  readonly #memory = { held: 0, limit: 0 }
  /** The sockets that a server has handed over. Those that became WebSockets have the way to close them. */
  readonly #upgraded = new Map<Duplex, CloseTunnel | undefined>()
  /** The way to end each event stream that is open. */
  readonly #eventStreams = new Set<() => void>()
  #closesStreams = false

  constructor(
    environment: Environment,
    onError: GatewayErrorHandler | undefined,
    dispatcher: RouteDispatcher,
    loader: RouteLoader,
  ) {
    this.pipelining = new Pipelining(throttledWarning(environment.log, environment.clock))
    this.#context = {
      ...environment,
      clock: inBackground(environment.clock),
      onError,
      keepsAlive: (socket) => !this.draining || this.pipelining.hasWaiting(socket),
      lacksRoutes: () => !loader.hasReadAll,
      onTunnel: (exchange, close) => this.#onTunnel(exchange, close),
      onEventStream: (exchange, end) => this.#onEventStream(exchange, end),
    }
    this.#dispatcher = dispatcher
    this.#loader = loader
    this.#isLogged = accessLogOf(loader.current.settings).enabled
  }

  get isIdle(): boolean {
    return this.active === 0 && this.#upgraded.size === 0
  }

  request(incoming: IncomingMessage, outgoing: ServerResponse, next?: () => void): void {
    if (!outgoing.socket) this.pipelining.hold(incoming, outgoing, () => this.request(incoming, outgoing, next))
    else if (!outgoing.socket.destroyed) this.#serve(new Downstream(incoming, outgoing, false, this.#memory), next)
  }

  /** A request of HTTP/2. */
  stream(incoming: IncomingMessage, outgoing: H2Response): void {
    const downstream = new Downstream(incoming, outgoing, false, this.#memory)
    if (incoming.method === 'POST' && isGrpcType(incoming.headers['content-type'])) {
      const timeout = parseGrpcTimeout(incoming.headers['grpc-timeout'])
      const deadline = timeout === undefined ? undefined : this.#context.clock.now() + timeout
      downstream.grpc = { deadline, status: undefined }
    }
    this.#serve(downstream, undefined)
  }

  upgrade(incoming: IncomingMessage, socket: Duplex, head: Buffer): void {
    // A response of our own on the bare socket lets a refusal take the same way out as any other.
    const outgoing = new ServerResponse(incoming)
    outgoing.shouldKeepAlive = false
    try {
      outgoing.assignSocket(socket as Socket)
    } catch {
      // It came behind a request that is not yet answered, and the server no longer looks after this socket.
      return void socket.destroy()
    }
    outgoing.once('finish', () => socket.end(() => socket.destroy()))
    socket.on('drain', () => outgoing.emit('drain'))
    socket.on('error', () => socket.destroy())
    socket.on('timeout', () => socket.destroy())
    // The server allows half-open sockets, but a client that stops sending before the answer has left.
    socket.once('end', () => outgoing.headersSent || socket.destroy())
    socket.once('close', () => this.#upgraded.delete(socket))
    socket.unshift(head)
    this.#upgraded.set(socket, undefined)
    this.#serve(new Downstream(incoming, outgoing, asksForWebSocket(incoming), this.#memory), undefined, true)
  }

  /** Sends each WebSocket a close frame and soon ends each event stream, also any that begins later. */
  closeStreams(): void {
    this.#closesStreams = true
    for (const close of this.#upgraded.values()) close?.('going-away')
    for (const end of this.#eventStreams) this.#context.clock.background(EVENT_STREAM_GRACE, end)
  }

  destroyUpgraded(): void {
    for (const socket of this.#upgraded.keys()) socket.destroy()
  }

  #onTunnel({ incoming: { socket }, identity, settings: { security } }: Exchange, sendClose: CloseTunnel): void {
    const { clock } = this.#context
    const close: CloseTunnel = (reason) => {
      const timer = clock.background(CLOSING_TIME, () => socket.destroy())
      socket.once('close', () => timer.cancel())
      sendClose(reason)
    }
    this.#upgraded.set(socket, close)
    if (this.#closesStreams) close('going-away')
    if (identity && security !== false && security.closeWebSockets)
      socket.once(
        'close',
        watchIdentity(identity, clock, () => close('policy-violation')),
      )
  }

  #onEventStream({ downstream }: Exchange, end: () => void): void {
    if (this.#closesStreams) this.#context.clock.background(EVENT_STREAM_GRACE, end)
    this.#eventStreams.add(end)
    downstream.outgoing.once('close', () => this.#eventStreams.delete(end))
  }

  /** `handedOver`: the server has given up the socket, and so parses no body from it. */
  #serve(downstream: Downstream, next: (() => void) | undefined, handedOver = false): void {
    const { incoming, outgoing, upgrading } = downstream
    const { clock } = this.#context
    const plan = this.#loader.current
    const { settings } = plan
    const exchange = new Exchange(downstream, settings, readRequest(incoming, clock, settings.limits.clientTimeout))
    if (settings.requestId ?? this.#isLogged) downstream.shareId()
    const responder = new Responder(exchange, plan, this.#context, next)
    const start = this.listeners.length > 0 ? clock.now() : 0
    if (this.listeners.length > 0) void downstream.address
    this.#memory.limit = settings.limits.maxBufferedTotal
    const hadBody = exchange.body !== undefined
    if (!upgrading) this.active++
    const deadline = downstream.grpc?.deadline
    const timer =
      deadline === undefined
        ? undefined
        : clock.background(Math.max(0, deadline - clock.now()), () => responder.expire())
    outgoing.once('close', () => {
      if (!upgrading) this.active--
      timer?.cancel()
      downstream.release()
      if (!outgoing.writableEnded) downstream.leave()
      else if (hadBody && !incoming.readableEnded && !responder.passed && !(outgoing instanceof H2Response))
        this.#linger(incoming)
      const status = outgoing.headersSent ? outgoing.statusCode : CLIENT_GONE
      if (!responder.passed) for (const listener of this.listeners) listener(exchange, status, clock.now() - start)
    })
    if (handedOver && hadBody) responder.fail(new GatewayError(400, 'A request for an upgrade cannot have a body.'))
    else this.#dispatcher.dispatch(exchange, plan, responder)
  }

  #linger(incoming: IncomingMessage): void {
    const timer = this.#context.clock.background(LINGER, () => incoming.socket.destroy())
    incoming.once('close', () => timer.cancel())
    incoming.removeAllListeners('readable').resume()
  }
}
