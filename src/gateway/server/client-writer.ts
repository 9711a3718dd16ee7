import type { ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import type { RawHandler, RawHeaders } from '../../http/handlers/handler.js'
import { GatewayError, upstreamError } from '../errors.js'
import type { Downstream } from '../exchange/downstream.js'
import { tunnel } from './tunnel.js'
import { batchWrite } from './write-batch.js'
import type { WriterHooks } from './writer-hooks.js'

const SMALL_BODY = 8 * 1024

/** Passes a body on at the client's pace, and hangs up on a client that takes nothing for too long. */
export class ClientWriter implements RawHandler {
  readonly #downstream: Downstream
  readonly #hooks: WriterHooks
  readonly #outgoing: ServerResponse
  readonly #timeout: number
  readonly #hasLength: boolean
  #resume: (() => void) | undefined
  /** The first chunk, while it waits for the end of the event loop's turn. Most bodies have no other. */
  #held: Buffer | undefined
  #complete = false
  #started = false
  #blocked = false
  #watching = false

  constructor(downstream: Downstream, hooks: WriterHooks, timeout: number, hasLength: boolean) {
    this.#downstream = downstream
    this.#hooks = hooks
    this.#outgoing = downstream.outgoing as ServerResponse
    this.#timeout = timeout
    this.#hasLength = hasLength
  }

  onConnect(): void {}

  onHeaders(_status: number, _headers: RawHeaders, resume: () => void): boolean {
    this.#resume = resume
    // The first event of a stream may be a long way off, and its client waits for the head. `flushHeaders` would
    // write that as UTF-8.
    if (!this.#hasLength) process.nextTick(() => this.#started || this.#outgoing.write('', 'latin1'))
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
    if (!this.#started) return this.#hold(chunk)
    this.#release()
    if (this.#write(chunk)) return true
    if (!this.#blocked) this.#awaitDrain()
    return false
  }

  onComplete(): void {
    this.#complete = true
    if (!this.#held) this.end(undefined)
  }

  onError(error: unknown): void {
    this.#started = true
    this.#release()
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

  #hold(chunk: Buffer): true {
    const { call } = this.#downstream
    this.#started = true
    this.#held = chunk
    batchWrite(() => (call ? call.runInAsyncScope(this.#release, this) : this.#release()))
    return true
  }

  #release(): void {
    const chunk = this.#held
    if (!chunk) return
    this.#held = undefined
    try {
      if (this.#complete) this.end(chunk)
      else if (!this.#write(chunk)) this.#awaitDrain()
    } catch (error) {
      // Middleware may have replaced the response's methods, and the other writes of the batch must go on.
      this.onError(error)
    }
  }

  #write(chunk: Buffer): boolean {
    this.#downstream.bytesSent += chunk.length
    return this.#outgoing.write(chunk)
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
