import { randomBytes } from 'node:crypto'
import { STATUS_CODES } from 'node:http'
import type { Environment } from '../../core/environment.js'
import { messageOf, quote } from '../../core/errors.js'
import { GatewayError, statusOf } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { Reply } from '../exchange/reply.js'
import type { GatewayPlan } from '../routes/loader.js'
import type { GatewayAnswer, GatewayErrorHandler } from '../types.js'
import type { DispatchCompletion } from './dispatch.js'
import { respond } from './respond.js'

export interface ResponderContext extends Environment {
  readonly onError: GatewayErrorHandler | undefined
  /** While it drains, no connection is kept for another request. */
  draining: boolean
}

/** Ends one request: with its reply, with an error body, or by passing it to the next middleware. */
export class Responder implements DispatchCompletion {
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

  pass(): void {
    if (this.#next) this.#next()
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
    const { downstream, route, settings } = this.#exchange
    const { log, onError } = this.#context
    if (downstream.gone) return
    const status = statusOf(error, settings.loadbalancer.use404)
    const requestId = randomBytes(4).toString('hex')
    // The path is left out, as it may hold a secret. The id leads from the client's report to this line.
    if (status >= 500)
      log.error(`request ${requestId} on route ${quote(route?.id ?? '')} got ${status}: ${messageOf(error)}`)
    const send = (answer: GatewayAnswer) => this.#send(Reply.from(answer, this.#exchange))
    const sendUsual = () => send({ status, body: this.#errorBody(error, status, requestId) })
    const answer = async () => {
      try {
        const own = await onError?.(this.#exchange, error, status)
        if (own !== undefined) return send(own)
      } catch (failure) {
        log.error(`the gateway's error handler failed: ${messageOf(failure)}`)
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

  #send(reply: Reply): void {
    const { downstream, settings } = this.#exchange
    if (downstream.gone) return reply.discard()
    if (this.#context.draining) downstream.outgoing.shouldKeepAlive = false
    try {
      respond(downstream, reply, this.#plan.hops, settings.limits.clientTimeout)
    } catch (error) {
      reply.discard()
      // Node has kept the reason phrase of the head that it refused.
      downstream.outgoing.statusMessage = ''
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
