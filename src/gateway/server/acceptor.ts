import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Environment } from '../../core/environment.js'
import { CLIENT_GONE, GatewayError } from '../errors.js'
import { Downstream } from '../exchange/downstream.js'
import { Exchange } from '../exchange/exchange.js'
import { readRequest } from '../exchange/request-line.js'
import type { GatewayPlan } from '../routes/loader.js'
import type { GatewayErrorHandler } from '../types.js'
import type { RouteDispatcher } from './dispatch.js'
import { asksForWebSocket } from './listener.js'
import { Responder, type ResponderContext } from './responder.js'

/** How long the rest of an unwanted upload is read, so that its client gets to see the response. */
const LINGER = 2000

/** Takes requests and upgrades from a server, and knows how many are under way. */
export class Acceptor {
  /** Requests that are not yet answered in full. An open WebSocket is not one. */
  active = 0
  /** Hears of the end of each request. `elapsed` is in milliseconds. */
  onServed: ((exchange: Exchange, status: number, elapsed: number) => void) | undefined
  readonly #context: ResponderContext
  readonly #dispatcher: RouteDispatcher
  readonly #plan: () => GatewayPlan
  readonly #upgraded = new Set<Duplex>()

  constructor(
    environment: Environment,
    onError: GatewayErrorHandler | undefined,
    dispatcher: RouteDispatcher,
    plan: () => GatewayPlan,
  ) {
    this.#context = { ...environment, onError, draining: false }
    this.#dispatcher = dispatcher
    this.#plan = plan
  }

  get draining(): boolean {
    return this.#context.draining
  }

  request(incoming: IncomingMessage, outgoing: ServerResponse, next?: () => void): void {
    // A pipelined request waits for its turn: until then, Node would not tell it that its client has gone.
    if (!outgoing.socket) outgoing.once('socket', () => process.nextTick(() => this.request(incoming, outgoing, next)))
    else if (!outgoing.socket.destroyed) this.#serve(new Downstream(incoming, outgoing, false), next)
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
    this.#upgraded.add(socket)
    this.#serve(new Downstream(incoming, outgoing, asksForWebSocket(incoming)), undefined, true)
  }

  startDraining(): void {
    this.#context.draining = true
  }

  closeWebSockets(): void {
    for (const socket of this.#upgraded) socket.destroy()
  }

  /** `handedOver`: the server has given up the socket, and so parses no body from it. */
  #serve(downstream: Downstream, next: (() => void) | undefined, handedOver = false): void {
    const { incoming, outgoing, upgrading } = downstream
    const { clock } = this.#context
    const plan = this.#plan()
    const { settings } = plan
    const exchange = new Exchange(downstream, settings, readRequest(incoming, clock, settings.limits.clientTimeout))
    const { onServed } = this
    const start = onServed ? clock.now() : 0
    const hadBody = exchange.body !== undefined
    if (!upgrading) this.active++
    outgoing.on('close', () => {
      if (!upgrading) this.active--
      if (!outgoing.writableEnded) downstream.leave()
      else if (hadBody && !incoming.readableEnded && exchange.route) this.#linger(incoming)
      onServed?.(exchange, outgoing.headersSent ? outgoing.statusCode : CLIENT_GONE, clock.now() - start)
    })
    const responder = new Responder(exchange, plan, this.#context, next)
    if (handedOver && hadBody) responder.fail(new GatewayError(400, 'A request for an upgrade cannot have a body.'))
    else this.#dispatcher.dispatch(exchange, plan, responder)
  }

  #linger(incoming: IncomingMessage): void {
    const timer = this.#context.clock.background(LINGER, () => incoming.socket.destroy())
    incoming.once('close', () => timer.cancel())
    incoming.removeAllListeners('readable').resume()
  }
}
