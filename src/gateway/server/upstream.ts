import type { Dispatcher } from 'undici'
import type { Engine } from '../../engine/engine.js'
import { type Ending, HeldResponse, type ResponseHead } from '../../http/handlers/held-response.js'
import type { ServiceRequest } from '../../http/request/service-request.js'
import { send, type Target } from '../../http/transport/transport.js'
import { overlay } from '../../options/layers.js'
import type { CallOptions } from '../../options/options.js'
import { codeOf } from '../../support/thrown.js'
import { upstreamError } from '../errors.js'
import { REQUEST_ID } from '../exchange/downstream.js'
import type { Exchange } from '../exchange/exchange.js'
import { addForwarding } from '../exchange/forwarded.js'
import { endToEnd, headersFrom } from '../exchange/hop-by-hop.js'
import { IncomingBody, stalledBody } from '../exchange/incoming-body.js'
import type { Completion } from '../exchange/pipeline.js'
import { Reply } from '../exchange/reply.js'
import { checkPath } from '../exchange/request-line.js'
import type { GatewayPlan } from '../routes/loader.js'
import { mergeSlashes } from '../text/path-spellings.js'

/** Sends the exchange to its target, through the engine's attempt loop. */
export function proxy(engine: Engine, plan: GatewayPlan, exchange: Exchange, completion: Completion): void {
  let request: ServiceRequest
  try {
    request = toRequest(exchange, plan)
    if (request.grpc) allowSilence(engine, exchange, request)
  } catch (error) {
    return completion.fail(error)
  }
  const upstream = new UpstreamResponse(exchange, completion)
  exchange.downstream.source = upstream
  exchange.downstream.call = send(engine, exchange.target as Target, request, upstream)
}

function toRequest(exchange: Exchange, { hops, connection }: GatewayPlan): ServiceRequest {
  const { downstream, settings, originalPath, routedPath, originalHost: host, query, body, upstreamHost } = exchange
  // A path that no filter has changed keeps its bytes, since a signature may cover them.
  const spelled = exchange.path === routedPath ? originalPath : exchange.path
  const path = settings.path.mergeSlashes ? mergeSlashes(spelled) : spelled
  // A rewrite can put a dot segment together from harmless parts.
  if (path !== originalPath) checkPath(path)
  // Added to a copy, since a fallback may send the exchange's headers once more.
  const record = settings.trustedProxies ? { ...exchange.headers } : exchange.headers
  if (settings.trustedProxies)
    addForwarding(record, downstream, { host, from: routedPath, to: mergeSlashes(exchange.path) }, settings)
  const headers = endToEnd(record, hops.request)
  if (downstream.sharesId && record[REQUEST_ID] === undefined) headers.push(REQUEST_ID, downstream.requestId)
  if (body instanceof IncomingBody && body.length !== undefined) headers.push('content-length', String(body.length))
  if (upstreamHost !== undefined) headers.push('host', upstreamHost)
  return {
    method: exchange.method,
    path: query ? `${path}?${query}` : path,
    headers: headers as string[],
    body: body as Dispatcher.DispatchOptions['body'],
    upgrade: downstream.upgrading ? 'websocket' : null,
    evenkeel: exchange.call,
    connection,
    offersH2: settings.server.http2.enabled,
    // Otherwise a route such as `/api/**` with StripPrefix would open every method on that port to any client.
    grpc: downstream.grpc && { deadline: downstream.grpc.deadline, usesGrpcPort: path === originalPath },
    lifetime: downstream.lifetime,
  }
}

const NO_ATTEMPT_TIMEOUT: CallOptions = Object.freeze({ timeout: { attempt: false } } as const)

/** A gRPC stream may rightly be silent for hours, so the built-in `timeout.attempt` is off. One that the user set holds. */
function allowSilence({ services }: Engine, { body, target, call }: Exchange, request: ServiceRequest): void {
  const { serviceId, url } = target as Target
  const { timeout } = services.get(serviceId, url).plan.settings
  if (body instanceof IncomingBody) body.mayBeQuiet = true
  if (timeout === false || timeout?.attempt !== undefined) return
  request.evenkeel = call ? overlay(NO_ATTEMPT_TIMEOUT, call) : NO_ATTEMPT_TIMEOUT
}

/** Gives the filters the head of the response, and holds the rest until they are done. */
class UpstreamResponse extends HeldResponse {
  readonly #exchange: Exchange
  #completion: Completion | undefined

  constructor(exchange: Exchange, completion: Completion) {
    super()
    this.#exchange = exchange
    this.#completion = completion
  }

  override cancel(reason: unknown): void {
    super.cancel(reason)
    this.#take()?.fail(reason)
  }

  protected override onHead({ statusCode, headers, socket }: ResponseHead): void {
    // undici has let go of an upgraded socket, and it may break while a filter holds it.
    socket?.on('error', () => {})
    this.#take()?.succeed(new Reply(statusCode, headersFrom(headers), this, this.#exchange))
  }

  protected override onEnding(ending: Ending): void {
    if (!('error' in ending)) return
    const { body } = this.#exchange
    const clientsFault = codeOf(ending.error) === 'TIMEOUT' && body instanceof IncomingBody && body.awaited
    this.#take()?.fail(clientsFault ? stalledBody() : upstreamError(ending.error))
  }

  #take(): Completion | undefined {
    const completion = this.#completion
    this.#completion = undefined
    return completion
  }
}
