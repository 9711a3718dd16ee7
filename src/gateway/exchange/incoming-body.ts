import type { IncomingMessage } from 'node:http'
import { type Clock, inBackground } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import { clientGone, GatewayError } from '../errors.js'
import { type BodyBuffer, noRoom } from './body-buffer.js'

/** A client's body, read once, at the pace of its reader and within the limits of size and silence. */
export class IncomingBody implements AsyncIterable<Buffer> {
  /** `undefined` if it is chunked. */
  readonly length: number | undefined
  maxBytes = Number.POSITIVE_INFINITY
  started = false
  /** Set once it is passed on as a gRPC stream, whose client may rightly be silent for hours. */
  mayBeQuiet = false
  /** Whether its reader is waiting for the client. */
  awaited = false
  readonly #incoming: IncomingMessage
  readonly #clock: Clock
  readonly #timeout: number

  constructor(incoming: IncomingMessage, clock: Clock, timeout: number) {
    const length = incoming.headers['content-length']
    this.length = length === undefined ? undefined : Number(length)
    this.#incoming = incoming
    this.#clock = inBackground(clock)
    this.#timeout = timeout
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    if (this.started || this.#incoming.readableDidRead)
      throw new GatewayError(500, 'The request body was already read. Mount the gateway before any body parser.')
    this.started = true
    // Destroying the request would take the socket that its response needs.
    const chunks = this.#incoming.iterator({ destroyOnReturn: false })
    let size = 0
    for (let step = await this.#next(chunks); !step.done; step = await this.#next(chunks)) {
      size += step.value.length
      if (size > this.maxBytes) throw this.#tooLarge()
      yield step.value
    }
  }

  async collect(buffer: BodyBuffer): Promise<Buffer> {
    this.maxBytes = Math.min(this.maxBytes, buffer.maxBytes)
    if ((this.length ?? 0) > this.maxBytes) throw this.#tooLarge()
    for await (const chunk of this) if (buffer.add(chunk) !== 'added') throw noRoom()
    return buffer.bytes
  }

  #tooLarge(): GatewayError {
    return new GatewayError(413, `The request body is larger than ${this.maxBytes} bytes.`)
  }

  #next(chunks: AsyncIterator<Buffer>): Promise<IteratorResult<Buffer>> {
    this.awaited = true
    return new Promise((resolve, reject) => {
      const timer = this.mayBeQuiet ? undefined : new Deadline(this.#clock, this.#timeout, () => reject(stalledBody()))
      const arrive = (step: IteratorResult<Buffer> | undefined) => {
        timer?.cancel()
        this.awaited = false
        if (step) resolve(step)
        else reject(clientGone())
      }
      chunks.next().then(arrive, () => arrive(undefined))
    })
  }
}

export const stalledBody = () => new GatewayError(408, 'The client stopped sending its request body.')
