import { IncomingMessage } from 'node:http'
import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2'
import type { Socket } from 'node:net'

/**
 * A request of HTTP/2, in the shape that node:http gives one. Every check and filter then has one reading of a request:
 * `:authority` is its Host, and a body of unknown length is chunked.
 */
export class H2IncomingMessage extends IncomingMessage {
  readonly #stream: ServerHttp2Stream
  #isReading = false
  /** Whether the client has ended the body, of which the reader may have yet to take the last part. */
  #isWhole = true

  constructor(socket: Socket, stream: ServerHttp2Stream, given: IncomingHttpHeaders, raw: readonly string[]) {
    super(socket)
    const { ':authority': authority, host } = given
    const headers: IncomingMessage['headers'] = {}
    const add = (name: string, value: string) => {
      headers[name] ??= value
      this.rawHeaders.push(name, value)
    }
    // Should the two differ, the request has two hosts, and is refused for that.
    if (authority !== undefined && authority !== host) add('host', authority)
    for (let index = 0; index < raw.length; index += 2) {
      const name = raw[index] as string
      if (name[0] === ':') continue
      headers[name] = given[name]
      this.rawHeaders.push(name, raw[index + 1] as string)
    }
    if (!stream.endAfterHeaders && headers['content-length'] === undefined) add('transfer-encoding', 'chunked')
    this.headers = headers
    this.method = given[':method']
    this.url = given[':path']
    this.httpVersion = '2.0'
    this.httpVersionMajor = 2
    this.httpVersionMinor = 0
    this.complete = stream.endAfterHeaders
    this.#stream = stream
    if (!this.complete) this.#watchLastFrame()
  }

  // @ts-expect-error Node's types have it as a field, but it is a getter that only the parser's own state feeds.
  override get headersDistinct(): NodeJS.Dict<string[]> {
    const distinct: NodeJS.Dict<string[]> = Object.create(null)
    for (let index = 0; index < this.rawHeaders.length; index += 2) {
      const name = this.rawHeaders[index] as string
      distinct[name] ??= []
      distinct[name].push(this.rawHeaders[index + 1] as string)
    }
    return distinct
  }

  override _read(): void {
    const stream = this.#stream
    if (this.#isReading) return void stream.resume()
    this.#isReading = true
    // An empty body ends without being read.
    if (stream.readableEnded) return this.#onEnd()
    if (stream.destroyed) return void this.destroy()
    // Node keeps a closed stream until it has been read, so that one is not paused.
    stream
      .on('data', (chunk) => this.destroyed || this.push(chunk) || stream.closed || stream.pause())
      .on('end', () => this.#onEnd())
      .on('close', () => this.complete || this.destroy())
  }

  /** Node emits `end` also after a reset. Only the order tells them apart: a whole body ends before its stream closes. */
  #watchLastFrame(): void {
    const stream = this.#stream
    const { push } = stream
    this.#isWhole = !stream.closed && stream.state.remoteClose === 1
    stream.push = (chunk) => {
      if (chunk === null && stream.closed) stream.resume()
      else if (chunk === null) this.#isWhole ||= !stream.destroyed
      return push.call(stream, chunk)
    }
  }

  /** Half a body must not pass for a whole one. */
  #onEnd(): void {
    const stream = this.#stream
    // Once the response has ended, the rest is read with no listener.
    const wasDropped = stream.readableDidRead && stream.listenerCount('data') === 0
    this.complete = this.#isWhole && !wasDropped && !stream.aborted && !stream.rstCode
    if (this.complete) this.push(null)
    else this.destroy()
  }

  /** node:http's own would destroy the socket, which other streams share. */
  override _destroy(_error: Error | null, done: () => void): void {
    done()
  }
}
