// Carries an attempt with node:http. undici drops the rest of an upload once its response has ended, and cannot use
// the agent or the TLS options that a request of node:http brings.

import { ClientRequest, type ClientRequestArgs, type IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'
import type { RawHandler } from '../handlers/handler.js'
import type { NodeWishes, ServiceRequest } from '../request/service-request.js'
import { readEarlyAnswers } from './legal-responses.js'

/** Marks the options of a request that has its instance already, so that `install` leaves it alone. */
export const BALANCED = Symbol.for('evenkeel.balanced')

export interface NodeAttempt {
  readonly request: ServiceRequest
  readonly wishes: NodeWishes
  /** Where to connect, and through which agent. */
  readonly options: ClientRequestArgs
  /** The `Host` of a request that has none. */
  readonly host: string
  readonly handler: RawHandler
  /** Is given a socket that has yet to connect. The result is called once it has, or never will. */
  whileConnecting(socket: Socket): () => void
}

const METHODS_WITH_BODY = new Set(['POST', 'PUT', 'PATCH'])
const known = new WeakSet<Socket>()

const toBytes = (texts: readonly string[]) => texts.map((text) => Buffer.from(text, 'latin1'))

export class NodeRequest {
  readonly #attempt: NodeAttempt
  readonly #outgoing: ClientRequest
  #socket: Socket | undefined
  #isOver = false
  /** Set if the response has ended before the upload. */
  #trailers: Buffer[] | undefined

  /** Throws if node:http refuses the request. */
  constructor(attempt: NodeAttempt) {
    const { request, options, host, handler } = attempt
    const { method, path } = request
    const given = { ...options, method, path, headers: headersOf(request, host), [BALANCED]: true }
    this.#attempt = attempt
    // Not `http.request`, which tracing and mocking tools wrap: they have seen the caller's own request already.
    this.#outgoing = new ClientRequest(given)
      .on('socket', (socket) => this.#onSocket(socket))
      .on('information', ({ statusCode, statusMessage, rawHeaders }) => {
        if (statusCode !== 100) handler.onHeaders(statusCode, toBytes(rawHeaders), () => {}, statusMessage)
      })
      .on('response', (response) => this.#onResponse(response))
      .on('upgrade', (...args) => this.#onUpgrade(...args))
      .on('connect', (...args) => this.#onUpgrade(...args))
      .on('finish', () => this.#onSent())
      .on('error', (error) => this.#fail(error))
      .on('close', () => this.#trailers && this.#fail(cutUploadError()))
  }

  #onSocket(socket: Socket): void {
    const isNew = !known.has(socket)
    const isSecure = 'encrypted' in socket
    this.#socket = socket
    if (isNew) readEarlyAnswers(socket)
    known.add(socket)
    // A TLS socket has no protocol until its handshake is done.
    const isReady = !socket.connecting && (!isSecure || Reflect.get(socket, 'alpnProtocol') !== null)
    if (isReady) return this.#send(socket)
    const connected = this.#attempt.whileConnecting(socket)
    socket.once('close', connected).once(isSecure ? 'secureConnect' : 'connect', () => {
      connected()
      this.#send(socket)
    })
  }

  #send(socket: Socket): void {
    const { request, wishes, handler } = this.#attempt
    const outgoing = this.#outgoing
    if (this.#isOver || socket.destroyed) return
    wishes.onConnection(socket, false)
    handler.onConnect((reason) => this.#fail(reason))
    if (this.#isOver) return
    const { body } = request
    if (!isStreamed(body)) return void outgoing.end(body ?? undefined)
    // Not `flushHeaders`, which in Node 20 writes them as UTF-8.
    outgoing.write(Buffer.alloc(0))
    void this.#upload(body)
  }

  async #upload(body: AsyncIterable<Uint8Array>): Promise<void> {
    const outgoing = this.#outgoing
    try {
      for await (const chunk of body) {
        // Not `drain`, which node:http stops passing on once the response has ended.
        await new Promise((resolve, reject) =>
          outgoing.write(chunk, (error) => (error ? reject(error) : resolve(true))),
        )
        if (this.#isOver) return
      }
      outgoing.end()
    } catch (error) {
      this.#fail(error)
    }
  }

  #onSent(): void {
    // node:http also says so of a request whose connection has broken.
    if (this.#isOver || this.#socket?.destroyed) return
    this.#attempt.wishes.onSent()
    if (this.#trailers) this.#complete(this.#trailers)
  }

  #onResponse(response: IncomingMessage): void {
    const { handler, wishes } = this.#attempt
    const { statusCode = 0, statusMessage = '', rawHeaders } = response
    response.on('error', (error) => this.#fail(error))
    response.on('data', (chunk) => this.#isOver || handler.onData(chunk) || response.pause())
    response.on('end', () => {
      const trailers = toBytes(response.rawTrailers)
      // After a refusal, nobody wants the rest of the upload.
      if (this.#outgoing.writableFinished || statusCode >= 300) return this.#complete(trailers)
      this.#trailers = trailers
      handler.onEarlyEnd?.(trailers)
    })
    wishes.onConnection(this.#socket as Socket, true)
    if (!handler.onHeaders(statusCode, toBytes(rawHeaders), () => response.resume(), statusMessage)) response.pause()
  }

  #onUpgrade({ statusCode = 0, rawHeaders }: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#isOver = true
    if (head.length > 0) socket.unshift(head)
    this.#socket?.setTimeout(0)
    this.#attempt.wishes.onConnection(this.#socket as Socket, true)
    this.#attempt.handler.onUpgrade?.(statusCode, toBytes(rawHeaders), socket)
  }

  #complete(trailers: Buffer[]): void {
    if (this.#isOver) return
    this.#isOver = true
    if (!this.#outgoing.writableFinished) this.#outgoing.destroy()
    this.#attempt.handler.onComplete(trailers)
  }

  #fail(error: unknown): void {
    if (this.#isOver) return
    this.#isOver = true
    this.#outgoing.destroy()
    this.#attempt.handler.onError(error)
  }
}

const isStreamed = (body: unknown): body is AsyncIterable<Uint8Array> => Symbol.asyncIterator in Object(body)

const cutUploadError = () =>
  Object.assign(new Error('The instance answered, and closed the connection before the upload had ended.'), {
    code: 'ECONNRESET',
  })

/** Names and values in turn, which node:http sends as they are. */
function headersOf({ method, headers, body, upgrade }: ServiceRequest, host: string): string[] {
  const record = toHeaderRecord(headers as HeadersInput)
  const isFlat = Array.isArray(headers) && typeof headers[0] === 'string'
  const own = isFlat
    ? (headers as string[])
    : Object.entries(record).flatMap(([name, values]) => [values].flat().flatMap((value) => [name, value]))
  const all = record.host === undefined ? ['Host', host, ...own] : [...own]
  if (upgrade) all.push('Connection', 'Upgrade', 'Upgrade', String(upgrade))
  if (record['content-length'] !== undefined) return all
  if (isStreamed(body)) all.push('Transfer-Encoding', 'chunked')
  else if (body || METHODS_WITH_BODY.has(method))
    all.push('Content-Length', String(Buffer.byteLength((body ?? '') as Buffer)))
  return all
}
