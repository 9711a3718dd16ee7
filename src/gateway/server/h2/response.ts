import { EventEmitter } from 'node:events'
import { validateHeaderName, validateHeaderValue } from 'node:http'
import { constants, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2'
// Not the global one, which a test's fake timers would stop.
import { setImmediate } from 'node:timers'
import { CONNECTION_HEADERS, sendHeaders, withoutPadding } from '../../../support/net/http2.js'
import type { HeaderList } from '../../exchange/hop-by-hop.js'
import type { Outgoing } from '../../exchange/outgoing.js'

/** The sending half of a client's stream. It emits `close`. */
export class H2Response extends EventEmitter implements Outgoing {
  readonly stream: ServerHttp2Stream
  statusCode = 200
  /** Not the stream's own, which Node also sets after a reset. */
  writableEnded = false
  writableFinished = false
  /** Whether the gateway has reset the stream, and not its client. */
  wasCut = false
  #awaitsTrailers = false
  #hasStoppedUpload = false

  constructor(stream: ServerHttp2Stream) {
    super()
    this.stream = stream
    stream
      .on('error', () => {})
      // Node would keep a stream that was reset until its body has been read.
      .on('aborted', () => stream.resume())
      // After a reset with NO_ERROR, it would also wait for good on a write that can no longer go out.
      .on('end', () => stream.closed && !this.#hasStoppedUpload && stream.destroy())
      .on('close', () => {
        this.writableFinished ||= this.writableEnded && stream.rstCode === constants.NGHTTP2_NO_ERROR
        this.emit('close')
      })
  }

  get headersSent(): boolean {
    return this.stream.headersSent
  }

  get isOpen(): boolean {
    return !this.stream.closed && !this.stream.destroyed
  }

  /** If the head is invalid, this throws before anything is sent. */
  writeHead(status: number, headers: OutgoingHttpHeaders, next: 'end' | 'body' | 'body-and-trailers'): void {
    if (!this.isOpen) return
    const options = { endStream: next === 'end', waitForTrailers: next === 'body-and-trailers' }
    headers[':status'] = status
    sendHeaders(headers, (sendable) => this.stream.respond(sendable, options))
    this.#awaitsTrailers = options.waitForTrailers
    if (!options.endStream) return
    this.writableEnded = true
    this.#stopUpload()
  }

  end(last: Buffer | undefined, trailers: OutgoingHttpHeaders = {}): void {
    const { stream } = this
    if (this.writableEnded || !this.isOpen) return
    this.writableEnded = true
    if (this.#awaitsTrailers) stream.once('wantTrailers', () => this.#sendTrailers(trailers))
    else if (!stream.endAfterHeaders) stream.once('finish', () => this.#stopUpload())
    stream.end(last)
  }

  destroy(): void {
    this.wasCut = true
    // Without an error, the reset would say that all is well.
    this.stream.destroy(new Error('The response was cut off.'))
  }

  #sendTrailers(trailers: OutgoingHttpHeaders): void {
    try {
      sendHeaders(trailers, (sendable) => this.stream.sendTrailers(sendable))
      this.#stopUpload()
    } catch {
      this.destroy()
    }
  }

  /** A reset with NO_ERROR tells a client to keep the response, and to send no more of a body that nobody wants. */
  #stopUpload(): void {
    const { stream } = this
    if (stream.endAfterHeaders || stream.readableEnded) return
    // After Node's own immediate, in which it sends the last frame.
    setImmediate(() => {
      this.#hasStoppedUpload = this.isOpen && !stream.state.remoteClose
      if (this.#hasStoppedUpload) stream.close()
      stream.removeAllListeners('data').resume()
    })
  }
}

/** Throws for what node:http would refuse to send. node:http2 checks little. */
export function toH2Headers(list: HeaderList): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = Object.create(null)
  for (let index = 0; index < list.length; index += 2) {
    const name = (list[index] as string).toLowerCase()
    if (CONNECTION_HEADERS.has(name) || name === 'te') continue
    validateHeaderName(name)
    const given = list[index + 1] as string | string[]
    const value = Array.isArray(given) ? given.map((each) => checked(name, each)) : checked(name, given)
    const earlier = headers[name] as string | string[] | undefined
    headers[name] = earlier === undefined ? value : [earlier, value].flat()
  }
  return headers
}

function checked(name: string, value: string): string {
  validateHeaderValue(name, value)
  return withoutPadding(String(value))
}
