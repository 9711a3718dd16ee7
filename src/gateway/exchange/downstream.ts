import { randomBytes, randomUUID } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import type { Call } from '../../call/call.js'
import type { Lifetime } from '../../core/lifetime.js'
import type { HeaderRecord } from '../../support/net/headers.js'
import { clientGone } from '../errors.js'
import { BodyBuffer } from './body-buffer.js'
import type { Outgoing } from './outgoing.js'

export const REQUEST_ID = 'x-request-id'
/** It goes into logs, so only what ids are usually made of is taken from a client. */
const USUAL_ID = /^[\w.:@=+/|-]{1,128}$/

/** The bodies that all of a gateway's requests hold whole. */
export interface BufferedBytes {
  held: number
  limit: number
}

/** The client's side of one request. A forward makes another exchange, but shares this. */
export class Downstream {
  readonly incoming: IncomingMessage
  readonly outgoing: Outgoing
  /** Whether it asks for a WebSocket. */
  readonly upgrading: boolean
  /** Set for a gRPC call: its deadline on the balancer's clock, and the status that it was sent. */
  grpc: { readonly deadline: number | undefined; status: number | undefined } | undefined
  /** Set if `deadlines` is on. */
  lifetime: Lifetime | undefined
  /** Set on whatever response is sent. */
  headers: HeaderRecord | undefined
  /** Whether the gateway's CORS rules speak for this response, in place of the service's. */
  corsHandled = false
  gone = false
  /** Whether `requestId` goes to the service and back to the client. */
  sharesId = false
  /** What is being fetched for it just now. */
  source: { cancel(reason: unknown): void } | undefined
  /** The latest call that was made for it. */
  call: Call | undefined
  /** What it got an error response of the gateway's for. */
  failure: unknown
  /** What broke its response after the head was out. */
  cutOffBy: unknown
  /** Of the response's body. */
  bytesSent = 0
  readonly #memory: BufferedBytes
  #reserved = 0
  #controller: AbortController | undefined
  #requestId: string | undefined

  constructor(incoming: IncomingMessage, outgoing: Outgoing, upgrading: boolean, memory: BufferedBytes) {
    this.incoming = incoming
    this.outgoing = outgoing
    this.upgrading = upgrading
    this.#memory = memory
  }

  /** An IPv4 peer of a dual-stack listener is given as IPv4. Node remembers it only if it was asked before the close. */
  get address(): string {
    return withoutMapping(this.incoming.socket.remoteAddress)
  }

  get protocol(): 'http' | 'https' {
    return 'encrypted' in this.incoming.socket ? 'https' : 'http'
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.gone) this.#controller.abort(clientGone())
    return this.#controller.signal
  }

  /** Leads from a client's report to the lines of the logs. */
  get requestId(): string {
    this.#requestId ??= randomBytes(4).toString('hex')
    return this.#requestId
  }

  /** Takes the client's id, or makes one that is unique beyond this process. */
  shareId(): void {
    const given = this.incoming.headers[REQUEST_ID]
    this.#requestId = typeof given === 'string' && USUAL_ID.test(given) ? given : randomUUID()
    this.sharesId = true
  }

  /** Its memory counts against the gateway's total until the response has ended. */
  buffer(maxBytes: number): BodyBuffer {
    return new BodyBuffer(maxBytes, (bytes) => this.reserve(bytes))
  }

  reserve(bytes: number): boolean {
    const memory = this.#memory
    // One request is never refused for want of room that it has taken itself.
    if (this.#reserved < 0 || (memory.held + bytes > memory.limit && memory.held > this.#reserved)) return false
    memory.held += bytes
    this.#reserved += bytes
    return true
  }

  /** The response has ended, one way or another. */
  release(): void {
    this.#memory.held -= Math.max(this.#reserved, 0)
    this.#reserved = -1
  }

  /** Nobody waits for its response any more. */
  leave(): void {
    const reason = clientGone()
    this.gone = true
    this.#controller?.abort(reason)
    // Its answer is dropped when it comes. A gRPC client that cancels means it.
    if (this.lifetime && this.call?.mustFinish && !this.outgoing.headersSent && !this.grpc) return
    this.source?.cancel(reason)
  }
}

export const withoutMapping = (address = '') => address.replace(/^::ffff:(?=\d+\.)/, '')
