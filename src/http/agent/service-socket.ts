import { AsyncResource } from 'node:async_hooks'
import type { Socket } from 'node:net'
import { type Duplex, PassThrough } from 'node:stream'
import { toUndiciHandler } from '../handlers/handler.js'
import type { NodeWishes, ServiceRequest } from '../request/service-request.js'
import type { Dispatch } from '../transport/transport.js'
import { type RequestHead, RequestParser } from './request-parser.js'
import { type ResponseSink, ResponseWriter } from './response-writer.js'
import { VirtualSocket } from './virtual-socket.js'

type Done = (error?: Error | null) => void

/** A body up to this size that comes with its head is written in one go, so no answer can cut it short. */
const MAX_WHOLE_BODY = 64 * 1024

const CONTINUE = Buffer.from('HTTP/1.1 100 Continue\r\n\r\n')

/**
 * Stands where node:http expects a connection, for one request. It reads the request back and dispatches it, so the
 * attempt loop can send it to several instances, and the client sees one answer.
 */
export class ServiceSocket extends VirtualSocket implements ResponseSink {
  readonly #origin: string
  readonly #dispatch: Dispatch
  readonly #wishes: Pick<NodeWishes, 'options' | 'agent'>
  readonly #parser: RequestParser
  /** Of the code that made the request. Its body may be written from another. */
  readonly #context = new AsyncResource('evenkeel.request')
  #response: ResponseWriter | undefined
  /** The body, if it did not come whole with the head. */
  #upload: PassThrough | undefined
  /** Ends a write that waits for the upload to be read. */
  #written: Done | undefined
  /** The instance's own socket, after an upgrade. */
  #tunnel: Duplex | undefined
  #onReleased: (() => void) | undefined
  #isReleased = false

  constructor(origin: string, dispatch: Dispatch, wishes: Pick<NodeWishes, 'options' | 'agent'>) {
    super(origin.startsWith('https:'))
    this.#wishes = wishes
    this.#origin = origin
    this.#dispatch = dispatch
    this.#parser = new RequestParser(origin)
    // node:http is done with it, and would now let a pool have it.
    this.on('free', () => {
      this.setTimeout(0).on('error', () => {})
      // The request was given up before it had this socket.
      if (!this.#response) this.release()
    })
  }

  /** Calls back once the call is over, or will never be made. */
  onceReleased(callback: () => void): void {
    this.#onReleased = callback
  }

  release(): void {
    const callback = this.#onReleased
    this.#onReleased = undefined
    this.#isReleased = true
    // If the write ended first, node:http would take the request for finished, and never hear of the error.
    if (this.destroyed) this.once('close', () => this.#finishWrite())
    else this.#finishWrite()
    callback?.()
  }

  override _writev(pieces: { chunk: Buffer }[], done: Done): void {
    this.noteActivity()
    if (this.#tunnel) return void this.#tunnel.write(Buffer.concat(pieces.map(({ chunk }) => chunk)), done)
    const body: Buffer[] = []
    try {
      for (const { chunk } of pieces) this.#parser.parse(chunk, body)
    } catch (error) {
      return done(error as Error)
    }
    const { head } = this.#parser
    if (head && !this.#response) this.#context.runInAsyncScope(this.#send, this, head, body)
    this.#feed(body, done)
  }

  override _read(): void {
    this.#tunnel?.resume()
    this.#response?.resume?.()
  }

  override _final(done: Done): void {
    if (this.#tunnel) this.#tunnel.end(() => done())
    else done()
  }

  override _destroy(error: Error | null, done: Done): void {
    this.setTimeout(0)
    this.#response?.abort?.(error ?? undefined)
    this.#tunnel?.destroy()
    this.release()
    done(error)
  }

  override ref(): this {
    ;(this.#tunnel as Partial<Socket> | undefined)?.ref?.()
    return this
  }

  override unref(): this {
    ;(this.#tunnel as Partial<Socket> | undefined)?.unref?.()
    return this
  }

  receive(bytes: Buffer | null): boolean {
    this.noteActivity()
    // What the client's listeners throw is theirs. Thrown from here, it would pass for a failure of the call.
    try {
      return this.push(bytes)
    } catch (error) {
      process.nextTick(() => {
        throw error
      })
      return true
    }
  }

  tunnelTo(socket: Duplex): void {
    this.#tunnel = socket
    socket.on('data', (bytes) => this.receive(bytes) || socket.pause())
    socket.on('end', () => this.receive(null))
    socket.on('error', (error) => this.destroy(error))
    socket.on('close', () => socket.readableEnded || this.destroy())
  }

  #send({ method, path, headers, upgrade, expectsContinue }: RequestHead, pieces: Buffer[]): void {
    const origin = this.#origin
    const whole = this.#parser.done ? pieces.reduce((size, { length }) => size + length, 0) : undefined
    if (whole === undefined || whole > MAX_WHOLE_BODY) {
      const goOn = () => this.#parser.done || this.#finishWrite()
      this.#upload = new PassThrough().on('drain', goOn).on('close', goOn)
    }
    const body = this.#upload ?? (pieces.length === 0 ? null : Buffer.concat(pieces))
    this.#response = new ResponseWriter(this, method)
    // undici cannot wait for the instance's own word.
    if (expectsContinue) process.nextTick(() => this.receive(CONTINUE))
    const request: ServiceRequest = { origin, method, path, headers, body, upgrade, needsFraming: true }
    const { options, agent } = this.#wishes
    // undici is the quicker, and takes all requests that ask for nothing of which it is incapable.
    if (this.#upload || this.encrypted || agent || path === '*' || Object.keys(options).length > 0)
      request.node = {
        options,
        agent,
        onConnection: (socket, isAnswering) => this.standFor(socket, !isAnswering),
        onSent: () => this.#finishWrite(),
      }
    this.#dispatch(request, toUndiciHandler(this.#response))
  }

  /** Once the call is over, as after an early refusal, the rest of the body goes nowhere. */
  #feed(pieces: Buffer[], done: Done): void {
    const upload = this.#upload
    if (!upload?.writable || this.#isReleased) return done()
    // The client may fill its buffer again as soon as the write is done.
    const hasRoom = pieces.length === 0 || upload.write(Buffer.concat(pieces))
    if (this.#parser.done) upload.end()
    // The last write lasts until all is sent, or node:http would close the socket with part of it still here.
    if (hasRoom && !this.#parser.done) done()
    else this.#written = done
  }

  #finishWrite(): void {
    const done = this.#written
    this.#written = undefined
    done?.()
  }
}
