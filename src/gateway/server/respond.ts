import type { ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import type { RawHandler, RawHeaders } from '../../http/handler.js'
import { GatewayError, upstreamError } from '../errors.js'
import type { Downstream } from '../exchange/downstream.js'
import { endToEnd } from '../exchange/hop-by-hop.js'
import type { Reply } from '../exchange/reply.js'
import type { GatewayPlan } from '../routes/loader.js'
import { overrule } from '../settings/cors.js'
import { tunnel } from './tunnel.js'

const SMALL_BODY = 8 * 1024

export interface WriterHooks {
  /** The head is out, so cutting the connection was the only way left to say that something went wrong. */
  onCut(error: unknown): void
  onTunnel(goAway: () => void): void
}

/** Writes the reply to the client. If its head is invalid, this throws before anything is sent. */
export function respond(
  downstream: Downstream,
  reply: Reply,
  { hops, settings }: GatewayPlan,
  hooks: WriterHooks,
): void {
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

  const writer = new ClientWriter(
    downstream,
    hooks,
    settings.limits.clientTimeout,
    length === undefined ? undefined : Number(length),
  )
  if (whole) writer.end(body)
  else reply.streamTo(writer)
}

/** Passes a body on at the client's pace, and hangs up on a client that takes nothing for too long. */
class ClientWriter implements RawHandler {
  readonly #downstream: Downstream
  readonly #hooks: WriterHooks
  readonly #outgoing: ServerResponse
  readonly #timeout: number
  readonly #length: number | undefined
  #resume: (() => void) | undefined
  #started = false
  #blocked = false
  #watching = false

  constructor(downstream: Downstream, hooks: WriterHooks, timeout: number, length: number | undefined) {
    this.#downstream = downstream
    this.#hooks = hooks
    this.#outgoing = downstream.outgoing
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
    if (socket && !service.destroyed) return this.#hooks.onTunnel(tunnel(this.#downstream, socket, service))
    service.destroy()
    socket?.destroy()
  }

  onData(chunk: Buffer): boolean {
    this.#started = true
    if (chunk.length === this.#length) this.end(chunk)
    else this.#downstream.bytesSent += chunk.length
    if (this.#outgoing.writableEnded || this.#outgoing.write(chunk)) return true
    if (!this.#blocked) this.#awaitDrain()
    return false
  }

  onComplete(): void {
    if (!this.#outgoing.writableEnded) this.end(undefined)
  }

  onError(error: unknown): void {
    this.#started = true
    if (!this.#downstream.gone) this.#hooks.onCut(upstreamError(error))
    this.#outgoing.destroy()
  }

  end(last: Buffer | undefined): void {
    this.#started = true
    this.#downstream.bytesSent += last?.length ?? 0
    // Node joins text to the head and writes both at once, which is much cheaper than its way with a Buffer.
    if (last && last.length <= SMALL_BODY) this.#outgoing.end(last.toString('latin1'), 'latin1')
    else this.#outgoing.end(last)
    if (this.#outgoing.writableLength === 0) return
    // Once it is out, Node sets the keep-alive timeout in place of this one.
    this.#limitSilence()
  }

  /** A socket's own timeout counts bytes that leave as activity. */
  #limitSilence(): void {
    this.#outgoing.socket?.setTimeout(this.#timeout)
    if (this.#watching) return
    this.#watching = true
    this.#outgoing.once('timeout', () => this.onError(new GatewayError(408, 'The client stopped taking the response.')))
  }

  #awaitDrain(): void {
    const { socket } = this.#outgoing
    const usual = socket?.timeout ?? 0
    this.#limitSilence()
    this.#blocked = true
    this.#outgoing.once('drain', () => {
      this.#blocked = false
      socket?.setTimeout(usual)
      this.#resume?.()
    })
  }
}
