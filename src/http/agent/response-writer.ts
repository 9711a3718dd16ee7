import type { Duplex } from 'node:stream'
import { codeOf } from '../../support/thrown.js'
import { type Abort, findRawHeader, type RawHandler, type RawHeaders } from '../handlers/handler.js'

/** The socket on which node:http waits for its response. */
export interface ResponseSink {
  /** False asks for a pause. `null` ends the stream. */
  receive(bytes: Buffer | null): boolean
  tunnelTo(socket: Duplex): void
  /** The call is over. */
  release(): void
  destroy(error?: Error): void
}

const CRLF = Buffer.from('\r\n')
const latin1 = (text: string) => Buffer.from(text, 'latin1')

/** Writes a service's response out again, for node:http to parse. */
export class ResponseWriter implements RawHandler {
  /** These two are set while the call goes on. */
  abort: Abort | undefined
  resume: (() => void) | undefined
  readonly #sink: ResponseSink
  readonly #method: string
  /** How the end of the body is told. `undefined` until the head is written. */
  #framing: 'length' | 'chunks' | 'close' | 'ended' | undefined

  constructor(sink: ResponseSink, method: string) {
    this.#sink = sink
    this.#method = method
  }

  onConnect(abort: Abort): void {
    this.abort = abort
  }

  onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    this.resume = resume
    if (statusCode >= 200) this.#framing = framingOf(this.#method, statusCode, headers)
    return this.#sink.receive(latin1(`HTTP/1.1 ${statusCode} ${statusText}\r\n${fields(headers)}`))
  }

  onUpgrade(statusCode: number, headers: RawHeaders, socket: Duplex): void {
    this.#release()
    this.#sink.tunnelTo(socket)
    const statusText = statusCode === 101 ? 'Switching Protocols' : ''
    this.#sink.receive(latin1(`HTTP/1.1 ${statusCode} ${statusText}\r\n${fields(headers)}`))
  }

  onData(chunk: Buffer): boolean {
    if (chunk.length === 0) return true
    if (this.#framing !== 'chunks') return this.#sink.receive(chunk)
    return this.#sink.receive(Buffer.concat([latin1(`${chunk.length.toString(16)}\r\n`), chunk, CRLF]))
  }

  onEarlyEnd(trailers: RawHeaders): void {
    if (this.#framing === 'chunks') this.#sink.receive(latin1(`0\r\n${fields(trailers)}`))
    else if (this.#framing === 'close') return
    this.#framing = 'ended'
  }

  onComplete(trailers: RawHeaders | null): void {
    this.#release()
    if (this.#framing === 'chunks') this.#sink.receive(latin1(`0\r\n${fields(trailers ?? [])}`))
    else if (this.#framing === 'close') this.#sink.receive(null)
  }

  onError(error: unknown): void {
    // A close is all that a real socket would show. Node makes "socket hang up" or "aborted" of it, which clients know.
    const closeTells =
      this.#framing === undefined
        ? codeOf(error) === 'UND_ERR_SOCKET'
        : this.#framing !== 'close' && this.#framing !== 'ended'
    this.abort = undefined
    this.#sink.destroy(closeTells ? undefined : (error as Error))
    this.#release()
  }

  #release(): void {
    this.abort = this.resume = undefined
    this.#sink.release()
  }
}

function framingOf(method: string, statusCode: number, headers: RawHeaders): 'length' | 'chunks' | 'close' {
  if (method === 'HEAD' || statusCode === 204 || statusCode === 304) return 'length'
  if (/chunked\s*$/i.test(findRawHeader(headers, 'transfer-encoding') ?? '')) return 'chunks'
  return findRawHeader(headers, 'content-length') === undefined ? 'close' : 'length'
}

/** With the empty line that ends them. */
function fields(raw: RawHeaders): string {
  let text = ''
  for (let index = 0; index < raw.length; index += 2)
    text += `${raw[index]?.toString('latin1')}: ${raw[index + 1]?.toString('latin1')}\r\n`
  return `${text}\r\n`
}
