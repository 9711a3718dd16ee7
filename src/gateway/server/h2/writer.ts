import type { OutgoingHttpHeaders } from 'node:http2'
import type { RawHandler, RawHeaders } from '../../../http/handlers/handler.js'
import { isGrpcType } from '../../../support/net/grpc.js'
import type { Timer } from '../../../support/time/clock.js'
import { Deadline } from '../../../support/time/deadline.js'
import { GatewayError, statusOf, upstreamError } from '../../errors.js'
import type { Downstream } from '../../exchange/downstream.js'
import { endToEnd, type HeaderList, headersFrom } from '../../exchange/hop-by-hop.js'
import type { Reply } from '../../exchange/reply.js'
import type { WriterHooks } from '../writer-hooks.js'
import { grpcRefusal } from './grpc-refusal.js'
import { type H2Response, toH2Headers } from './response.js'

/** A body that is held whole goes out in pieces of this size, so that a slow client shows its progress. */
const PIECE = 64 * 1024
const WITHOUT_BODY = new Set([204, 205, 304])

export interface WriterTerms {
  /** The longest that the client may take nothing. */
  readonly timeout: number
  /** The fields that stay on this side of the gateway. */
  readonly hopByHop: ReadonlySet<string>
}

/** Writes a reply to an HTTP/2 client at that client's pace, with its trailers. A gRPC client always gets a status. */
export class H2Writer implements RawHandler {
  readonly #downstream: Downstream
  readonly #response: H2Response
  readonly #hooks: WriterHooks
  readonly #terms: WriterTerms
  #resume: (() => void) | undefined
  #stall: Timer | undefined

  constructor(downstream: Downstream, response: H2Response, hooks: WriterHooks, terms: WriterTerms) {
    this.#downstream = downstream
    this.#response = response
    this.#hooks = hooks
    this.#terms = terms
  }

  /** If the head is invalid, this throws before anything is sent. */
  send(reply: Reply, list: HeaderList): void {
    const { grpc, incoming } = this.#downstream
    const { status, body, trailers } = reply
    const response = this.#response
    const headers = toH2Headers(list)
    const isWhole = Buffer.isBuffer(body)
    if (grpc && !(status === 200 && isGrpcType(headers['content-type']))) return this.#refuse(reply, headers)
    const isOnlyHead = grpc
      ? headers['grpc-status'] !== undefined && (!isWhole || body.length === 0)
      : incoming.method === 'HEAD' || WITHOUT_BODY.has(status) || (isWhole && body.length === 0 && !trailers?.length)
    // A gRPC call that breaks is ended by its trailers, at whatever length.
    if (grpc) delete headers['content-length']
    // A client would miss the body that this announces, and reset the stream.
    if (status === 205) headers['content-length'] = '0'
    const hasTrailers = isWhole ? Boolean(trailers?.length) : true
    response.writeHead(status, headers, isOnlyHead ? 'end' : hasTrailers ? 'body-and-trailers' : 'body')
    response.statusCode = status
    response.once('close', () => this.#stall?.cancel())
    this.#noteStatus(headers)
    if (!isWhole) reply.streamTo(this)
    else if (!isOnlyHead) this.#writeWhole(body, trailers)
  }

  onConnect(): void {}

  onHeaders(_status: number, _headers: RawHeaders, resume: () => void): boolean {
    this.#resume = resume
    return true
  }

  onData(chunk: Buffer): boolean {
    const { stream, isOpen, writableEnded } = this.#response
    if (!isOpen || writableEnded) return true
    this.#downstream.bytesSent += chunk.length
    if (stream.write(chunk)) return true
    if (this.#stall) return false
    this.#limitSilence()
    stream.once('drain', () => {
      this.#stall?.cancel()
      this.#stall = undefined
      this.#resume?.()
    })
    return false
  }

  onComplete(trailers: RawHeaders | null): void {
    this.#end(undefined, trailers)
  }

  onError(error: unknown): void {
    if (this.#response.writableEnded || this.#downstream.gone) return
    const { grpc, requestId } = this.#downstream
    const failure = upstreamError(error)
    this.#hooks.onCut(failure)
    if (grpc) this.#endWith(undefined, grpcRefusal(statusOf(failure), failure, requestId))
    else this.#response.destroy()
  }

  /** An answer that is not gRPC's becomes a status with no body. Its headers, such as a rate limit's, stay. */
  #refuse(reply: Reply, headers: OutgoingHttpHeaders): void {
    const { failure, requestId } = this.#downstream
    const refusal = grpcRefusal(reply.status, failure, requestId)
    delete headers['content-length']
    delete headers['content-encoding']
    this.#response.writeHead(200, { ...refusal, ...headers, 'content-type': 'application/grpc' }, 'end')
    this.#response.statusCode = reply.status
    this.#noteStatus({ ...refusal, ...headers })
    reply.discard()
  }

  #writeWhole(body: Buffer, trailers: RawHeaders | null): void {
    let rest = body
    this.#resume = () => {
      while (rest.length > PIECE) {
        const piece = rest.subarray(0, PIECE)
        rest = rest.subarray(PIECE)
        if (!this.onData(piece)) return
      }
      this.#end(rest, trailers)
    }
    this.#resume()
  }

  #end(last: Buffer | undefined, trailers: RawHeaders | null): void {
    const list = trailers?.length ? endToEnd(headersFrom(trailers), this.#terms.hopByHop) : []
    this.#endWith(last, toH2Headers(list))
  }

  #endWith(last: Buffer | undefined, trailers: OutgoingHttpHeaders): void {
    if (this.#response.writableEnded || !this.#response.isOpen) return
    this.#downstream.bytesSent += last?.length ?? 0
    this.#noteStatus(trailers)
    this.#response.end(last, trailers)
    this.#limitSilence()
  }

  #noteStatus({ 'grpc-status': status }: OutgoingHttpHeaders): void {
    if (this.#downstream.grpc && status !== undefined) this.#downstream.grpc.status = Number(status)
  }

  /** Not the stream's own timeout, which traffic on any other stream would put off. */
  #limitSilence(): void {
    this.#stall?.cancel()
    this.#stall = new Deadline(this.#hooks.clock, this.#terms.timeout, () => {
      this.#hooks.onCut(new GatewayError(408, 'The client stopped taking the response.'))
      this.#response.destroy()
    })
  }
}
