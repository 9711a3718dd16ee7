import { type ServerResponse, STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import type { Environment } from '../../core/environment.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'
import { GatewayError, statusOf } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { Reply } from '../exchange/reply.js'
import type { GatewayPlan } from '../routes/loader.js'
import type { GatewayAnswer, GatewayErrorHandler } from '../types.js'
import type { DispatchCompletion } from './dispatch.js'
import { grpcRefusal } from './h2/grpc-refusal.js'
import { H2Response } from './h2/response.js'
import { respond } from './respond.js'
import type { CloseTunnel } from './tunnel.js'
import type { WriterHooks } from './writer-hooks.js'

export interface ResponderContext extends Environment {
  readonly onError: GatewayErrorHandler | undefined
  /** Whether the connection may take another request after this one. */
  keepsAlive(socket: Socket): boolean
  /** Whether there may be routes that have not been read yet. */
  lacksRoutes(): boolean
  onTunnel(exchange: Exchange, close: CloseTunnel): void
  onEventStream(exchange: Exchange, end: () => void): void
}

/** Ends one request: with its reply, with an error body, or by passing it to the next middleware. */
export class Responder implements DispatchCompletion, WriterHooks {
  /** Whether the request has gone on to the next middleware. */
  passed = false
  readonly #exchange: Exchange
  readonly #plan: GatewayPlan
  readonly #context: ResponderContext
  readonly #next: (() => void) | undefined

  constructor(exchange: Exchange, plan: GatewayPlan, context: ResponderContext, next: (() => void) | undefined) {
    this.#exchange = exchange
    this.#plan = plan
    this.#context = context
    this.#next = next
  }

  get canPass(): boolean {
    return this.#next !== undefined
  }

  get clock(): Clock {
    return this.#context.clock
  }

  pass(): void {
    this.passed = this.canPass
    if (this.#next) this.#next()
    else if (this.#context.lacksRoutes()) this.fail(new GatewayError(503, 'The routes have not been read yet.'))
    else this.fail(new GatewayError(404, 'No route matches the request.'))
  }

  succeed(reply: Reply): void {
    try {
      this.#send(reply)
    } catch (error) {
      this.fail(error)
    }
  }

  fail(error: unknown): void {
    const { downstream, settings } = this.#exchange
    const { log, onError } = this.#context
    if (downstream.gone) return
    const status = statusOf(error, settings.loadbalancer.use404)
    const { requestId } = downstream
    downstream.failure = error
    if (status >= 500) log.error(`${this.#subject} got ${status}: ${messageOf(error)}`, { err: error })
    const send = (answer: GatewayAnswer) => this.#send(Reply.from(answer, this.#exchange))
    const sendUsual = () => send({ status, body: this.#errorBody(error, status, requestId) })
    const answer = async () => {
      try {
        const own = await onError?.(this.#exchange, error, status)
        if (own !== undefined) return send(own)
      } catch (failure) {
        log.error(`the gateway's error handler failed: ${messageOf(failure)}`, { err: failure })
      }
      // A filter may have put a header here that cannot be sent.
      try {
        sendUsual()
      } catch {
        downstream.headers = undefined
        sendUsual()
      }
    }
    answer().catch(() => downstream.outgoing.destroy())
  }

  /** The deadline of a gRPC call has passed. Its client may have been about to cancel it, so that is no error. */
  expire(): void {
    const { downstream } = this.#exchange
    const response = downstream.outgoing as H2Response
    if (response.writableEnded || !downstream.grpc) return
    const error = new GatewayError(504, 'The deadline of the call has passed.')
    const refusal = grpcRefusal(error.status, error, downstream.requestId)
    downstream.grpc.status = Number(refusal['grpc-status'])
    if (response.headersSent) response.end(undefined, refusal)
    else {
      response.writeHead(200, { ...refusal, 'content-type': 'application/grpc' }, 'end')
      response.statusCode = error.status
    }
    downstream.leave()
  }

  onCut(error: unknown): void {
    this.#exchange.downstream.cutOffBy = error
    this.#context.log[statusOf(error) >= 500 ? 'error' : 'warn'](`${this.#subject} was cut off: ${messageOf(error)}`, {
      err: error,
    })
  }

  onTunnel(close: CloseTunnel): void {
    this.#context.onTunnel(this.#exchange, close)
  }

  onEventStream(end: () => void): void {
    this.#context.onEventStream(this.#exchange, end)
  }

  /** For the log. The path is left out, as it may hold a secret. */
  get #subject(): string {
    const { downstream, route } = this.#exchange
    return `request ${downstream.requestId} on route ${quote(route?.id ?? '')}`
  }

  #send(reply: Reply): void {
    const { downstream } = this.#exchange
    if (downstream.gone) return reply.discard()
    const http1 = downstream.outgoing instanceof H2Response ? undefined : (downstream.outgoing as ServerResponse)
    if (http1 && !this.#context.keepsAlive(downstream.incoming.socket)) http1.shouldKeepAlive = false
    try {
      respond(this.#exchange, reply, this.#plan, this)
    } catch (error) {
      reply.discard()
      // Node has kept the reason phrase of the head that it refused.
      if (http1) http1.statusMessage = ''
      throw error
    }
  }

  #errorBody(error: unknown, status: number, requestId: string): object {
    const exchange = this.#exchange
    const { includeMessage } = exchange.settings.server.error
    const asked = includeMessage === 'on-param' && (exchange.param('message') ?? 'false') !== 'false'
    return {
      timestamp: new Date().toISOString(),
      path: exchange.originalPath,
      status,
      error: STATUS_CODES[status],
      requestId,
      message: includeMessage === 'always' || asked ? messageOf(error) : undefined,
    }
  }
}
