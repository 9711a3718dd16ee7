import { AsyncResource } from 'node:async_hooks'
import type { Socket } from 'node:net'
import { type Duplex, PassThrough } from 'node:stream'
import { toUndiciHandler } from '../handlers/handler.js'
import type { Dispatch } from '../transport/transport.js'
import { type RequestHead, RequestParser } from './request-parser.js'
import { type ResponseSink, ResponseWriter } from './response-writer.js'
import { VirtualSocket } from './virtual-socket.js'

type Done = (error?: Error | null) => void

const CONTINUE = Buffer.from('HTTP/1.1 100 Continue\r\n\r\n')

/**
 * Stands where node:http expects a connection, for one request. It reads the request back and dispatches it, so the
 * attempt loop can send it to several instances, and the client sees one answer.
 */
export class ServiceSocket extends VirtualSocket implements ResponseSink {
  readonly #origin: string
  readonly #dispatch: Dispatch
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

  constructor(origin: string, dispatch: Dispatch) {
    super({ allowHalfOpen: false })
    this.#origin = origin
    this.#dispatch = dispatch
    this.#parser = new RequestParser(origin.slice(origin.indexOf('//') + 2))
    // node:http is done with it, and would now let a pool have it.
    this.on('free', () => this.setTimeout(0))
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
    if (!this.#parser.done) {
      const goOn = () => this.#finishWrite()
      this.#upload = new PassThrough().on('drain', goOn).on('close', goOn)
    }
    const body = this.#upload ?? (pieces.length === 0 ? null : Buffer.concat(pieces))
    this.#response = new ResponseWriter(this, method)
    // undici cannot wait for the instance's own word.
    if (expectsContinue) process.nextTick(() => this.receive(CONTINUE))
    // An agent that is set up for a proxy has put the whole URL there.
    const ownPath = path.startsWith(`${origin}/`) ? path.slice(origin.length) : path
    this.#dispatch({ origin, method, path: ownPath, headers, body, upgrade }, toUndiciHandler(this.#response))
  }

  /** Once the call is over, as after an early refusal, the rest of the body goes nowhere. */
  #feed(pieces: Buffer[], done: Done): void {
    const upload = this.#upload
    if (!upload?.writable) return done()
    // The client may fill its buffer again as soon as the write is done.
    const hasRoom = pieces.length === 0 || upload.write(Buffer.concat(pieces))
    if (this.#parser.done) upload.end()
    if (hasRoom || this.#parser.done) done()
    else this.#written = done
  }

  #finishWrite(): void {
    const done = this.#written
    this.#written = undefined
    done?.()
  }
}
