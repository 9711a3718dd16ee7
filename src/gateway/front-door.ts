import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Environment } from '../core/environment.js'
import type { Dispatcher } from './dispatch.js'
import { CLIENT_GONE, GatewayError } from './errors.js'
import { Exchange } from './exchange.js'
import { asksForWebSocket } from './listener.js'
import { Client } from './proxy/client.js'
import { readRequest } from './proxy/request-line.js'
import type { Edition } from './routes/routing.js'
import type { GatewayErrorHandler } from './types.js'
import { type Front, Visit } from './visit.js'

/** How long the rest of an unwanted upload is read, so that its client gets to see the response. */
const LINGER = 2000

/** Takes requests and upgrades from a server, and knows how many are under way. */
export class FrontDoor {
  /** Requests that are not yet answered in full. An open WebSocket is not one. */
  active = 0
  /** Hears of the end of each request. `elapsed` is in milliseconds. */
  onServed: ((exchange: Exchange, status: number, elapsed: number) => void) | undefined
  readonly #front: Front
  readonly #dispatcher: Dispatcher
  readonly #edition: () => Edition
  readonly #upgraded = new Set<Duplex>()

  constructor(
    environment: Environment,
    onError: GatewayErrorHandler | undefined,
    dispatcher: Dispatcher,
    edition: () => Edition,
  ) {
    this.#front = { ...environment, onError, draining: false }
    this.#dispatcher = dispatcher
    this.#edition = edition
  }

  get draining(): boolean {
    return this.#front.draining
  }

  request(incoming: IncomingMessage, outgoing: ServerResponse, next?: () => void): void {
    // A pipelined request waits for its turn: until then, Node would not tell it that its client has gone.
    if (!outgoing.socket) outgoing.once('socket', () => process.nextTick(() => this.request(incoming, outgoing, next)))
    else if (!outgoing.socket.destroyed) this.#serve(new Client(incoming, outgoing, false), next)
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
    this.#serve(new Client(incoming, outgoing, asksForWebSocket(incoming)), undefined, true)
  }

  startDraining(): void {
    this.#front.draining = true
  }

  closeWebSockets(): void {
    for (const socket of this.#upgraded) socket.destroy()
  }

  /** `handedOver`: the server has given up the socket, and so parses no body from it. */
  #serve(client: Client, next: (() => void) | undefined, handedOver = false): void {
    const { incoming, outgoing, upgrading } = client
    const { clock } = this.#front
    const edition = this.#edition()
    const { settings } = edition
    const exchange = new Exchange(client, settings, readRequest(incoming, clock, settings.limits.clientTimeout))
    const { onServed } = this
    const start = onServed ? clock.now() : 0
    const hadBody = exchange.body !== undefined
    if (!upgrading) this.active++
    outgoing.on('close', () => {
      if (!upgrading) this.active--
      if (!outgoing.writableEnded) client.leave()
      else if (hadBody && !incoming.readableEnded && exchange.route) this.#linger(incoming)
      onServed?.(exchange, outgoing.headersSent ? outgoing.statusCode : CLIENT_GONE, clock.now() - start)
    })
    const visit = new Visit(exchange, edition, this.#front, next)
    if (handedOver && hadBody) visit.fail(new GatewayError(400, 'A request for an upgrade cannot have a body.'))
    else this.#dispatcher.dispatch(exchange, edition, visit)
  }

  #linger(incoming: IncomingMessage): void {
    const timer = this.#front.clock.background(LINGER, () => incoming.socket.destroy())
    incoming.once('close', () => timer.cancel())
    incoming.removeAllListeners('readable').resume()
  }
}
