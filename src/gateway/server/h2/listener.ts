import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'
import { FIRST_REQUEST_WAIT } from '../../../discovery/shutdown/drain.js'
import { H2Connection, type H2Terms } from './connection.js'

/** How a client begins that knows HTTP/2 to be there. No request of HTTP/1.1 does. */
const PREFACE = Buffer.from('PRI * HTTP/2.0')

/** Takes the connections that speak HTTP/2 from a server of node:http or node:https, which keeps the others. */
export class H2Listener {
  readonly #terms: H2Terms
  readonly #connections = new Set<H2Connection>()
  /** Those that have yet to show their protocol. */
  readonly #undecided = new Set<Socket>()
  #closing = false

  constructor(server: Server, terms: H2Terms) {
    const isSecure = 'setSecureContext' in server
    const event = isSecure ? 'secureConnection' : 'connection'
    const listeners = server.listeners(event)
    this.#terms = terms
    server.removeAllListeners(event).on(event, (socket: Socket) => {
      const serve = (isH2: boolean) => {
        if (isH2) this.#accept(socket)
        else for (const listener of listeners) listener.call(server, socket)
      }
      if (isSecure) serve((socket as TLSSocket).alpnProtocol === 'h2')
      else this.#sniff(socket, serve)
    })
  }

  /** Tells each client to go, also any that connects later. */
  close(): void {
    this.#closing = true
    for (const connection of this.#connections) connection.close()
    this.#terms.clock.background(FIRST_REQUEST_WAIT, () => this.#destroyUndecided())
  }

  destroy(): void {
    this.#destroyUndecided()
    for (const connection of this.#connections) connection.destroy()
  }

  #destroyUndecided(): void {
    for (const socket of this.#undecided) socket.destroy()
  }

  #accept(socket: Socket): void {
    const connection = new H2Connection(socket, this.#terms)
    this.#connections.add(connection)
    socket.once('close', () => this.#connections.delete(connection))
    if (this.#closing) connection.close()
  }

  /** Reads only as much as it takes to tell, and puts that back. */
  #sniff(socket: Socket, serve: (isH2: boolean) => void): void {
    const destroy = () => socket.destroy()
    const timer = this.#terms.clock.background(this.#terms.headersTimeout, destroy)
    const forget = () => {
      timer.cancel()
      this.#undecided.delete(socket)
    }
    let seen: Buffer = Buffer.alloc(0)
    const look = (chunk: Buffer) => {
      seen = seen.length === 0 ? chunk : Buffer.concat([seen, chunk])
      const length = Math.min(seen.length, PREFACE.length)
      const isH2 = PREFACE.compare(seen, 0, length, 0, length) === 0
      if (isH2 && length < PREFACE.length) return
      forget()
      socket.off('data', look).off('error', destroy).off('end', destroy).off('close', forget).pause().unshift(seen)
      serve(isH2)
      // node:http2 takes what is buffered by itself.
      if (!isH2) socket.resume()
    }
    this.#undecided.add(socket)
    socket.on('data', look).on('error', destroy).on('end', destroy).on('close', forget)
  }
}
