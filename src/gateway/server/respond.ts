import type { ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import type { RawHandler, RawHeaders } from '../../http/handler.js'
import type { Downstream } from '../exchange/downstream.js'
import { endToEnd, type HopByHop } from '../exchange/hop-by-hop.js'
import type { Reply } from '../exchange/reply.js'
import { overrule } from '../settings/cors.js'

const SMALL_BODY = 8 * 1024

/** Writes the reply to the client. If its head is invalid, this throws before anything is sent. */
export function respond(downstream: Downstream, reply: Reply, hops: HopByHop, clientTimeout: number): void {
  const { outgoing } = downstream
  const { status, headers, body } = reply
  if (downstream.corsHandled) overrule(headers)
  if (downstream.headers) Object.assign(headers, downstream.headers)
  const list = endToEnd(headers, hops.response)
  const whole = Buffer.isBuffer(body)
  // The answer to HEAD has the length of a body that is not there.
  const length =
    whole && (body.length > 0 || downstream.incoming.method !== 'HEAD') ? body.length : reply.declaredLength
  if (status === 101) list.push('connection', 'upgrade', 'upgrade', 'websocket')
  // Last, because Node garbles a non-ASCII Content-Disposition that follows it.
  else if (length !== undefined && status !== 204 && status !== 304) list.push('content-length', String(length))
  outgoing.writeHead(status, list)

  const writer = new ClientWriter(outgoing, clientTimeout, length === undefined ? undefined : Number(length))
  if (whole) writer.end(body)
  else reply.streamTo(writer)
}

/** Passes a body on at the client's pace, and hangs up on a client that takes nothing for too long. */
class ClientWriter implements RawHandler {
  readonly #outgoing: ServerResponse
  readonly #timeout: number
  readonly #length: number | undefined
  #resume: (() => void) | undefined
  #started = false
  #blocked = false

  constructor(outgoing: ServerResponse, timeout: number, length: number | undefined) {
    this.#outgoing = outgoing
    this.#timeout = timeout
    this.#length = length
  }

  onConnect(): void {}

  onHeaders(_status: number, _headers: RawHeaders, resume: () => void): boolean {
    this.#resume = resume
    // The first event of a stream may be a long way off, and its client waits for the head. `flushHeaders` would
    // write that as UTF-8.
    if (this.#length === undefined) process.nextTick(() => this.#started || this.#outgoing.write('', 'latin1'))
    return true
  }

  onUpgrade(_status: number, _headers: RawHeaders, service: Duplex): void {
    const { socket } = this.#outgoing
    this.#started = true
    this.#outgoing.flushHeaders()
    if (socket && !service.destroyed) return tunnel(socket, service)
    service.destroy()
    socket?.destroy()
  }

  onData(chunk: Buffer): boolean {
    this.#started = true
    if (chunk.length === this.#length) this.end(chunk)
    if (this.#outgoing.writableEnded || this.#outgoing.write(chunk)) return true
    if (!this.#blocked) this.#awaitDrain()
    return false
  }

  onComplete(): void {
    if (!this.#outgoing.writableEnded) this.end(undefined)
  }

  /** The head is out, so a cut connection is the only way left to say that the body is incomplete. */
  onError(): void {
    this.#started = true
    this.#outgoing.destroy()
  }

  end(last: Buffer | undefined): void {
    this.#started = true
    // Node joins text to the head and writes both at once, which is much cheaper than its way with a Buffer.
    if (last && last.length <= SMALL_BODY) this.#outgoing.end(last.toString('latin1'), 'latin1')
    else this.#outgoing.end(last)
    if (this.#outgoing.writableLength === 0) return
    // Once it is out, Node sets the keep-alive timeout in place of this one.
    this.#outgoing.socket?.setTimeout(this.#timeout)
  }

  #awaitDrain(): void {
    const { socket } = this.#outgoing
    const usual = socket?.timeout ?? 0
    // A socket's own timeout counts bytes that leave as activity, and the server destroys the socket when it fires.
    socket?.setTimeout(this.#timeout)
    this.#blocked = true
    this.#outgoing.once('drain', () => {
      this.#blocked = false
      socket?.setTimeout(usual)
      this.#resume?.()
    })
  }
}

function tunnel(downstream: Duplex, service: Duplex): void {
  for (const [from, to] of [
    [downstream, service],
    [service, downstream],
  ] as const) {
    from.on('error', () => to.destroy())
    // What is still buffered for the other side goes out first.
    from.on('close', () => to.end(() => to.destroy()))
    from.pipe(to)
  }
}
