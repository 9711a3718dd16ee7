import { type Dispatcher, errors } from 'undici'
import type { Call } from '../../call/call.js'
import type { AttemptHandle, Transport } from '../../call/transport.js'
import type { OutgoingRequest } from '../../core/hooks.js'
import type { Engine } from '../../engine/engine.js'
import { outgoingOf } from '../../engine/outgoing.js'
import { findHeader, type HeadersInput } from '../../support/net/headers.js'
import { inContext, type RawHandler } from '../handlers/handler.js'
import { streamSubstitute } from '../handlers/substitute.js'
import { type RequestBody, requestBody } from '../request/request-body.js'
import { normalize, type ServiceRequest } from '../request/service-request.js'
import { GrpcUpstreamRequest } from './grpc-request.js'
import { type Protocol, protocolOf } from './protocol.js'
import { type HttpCall, HttpUpstreamRequest, untracedOf } from './upstream-request.js'

const SHORT_UPLOAD = 256 * 1024

export interface Target {
  readonly serviceId: string
  /** Use TLS even if the instance does not ask for it. */
  readonly secure: boolean
  /** Call this one origin, under the service's options, instead of its instances. */
  readonly url?: string
}

/** The origin for which a test sets up its mock's replies. */
export function originOfTarget({ serviceId, secure, url }: Target): string {
  return url ?? `${secure ? 'https' : 'http'}://${serviceId.toLowerCase()}`
}

export type Dispatch = Dispatcher['dispatch']

/**
 * Sends one request to a service through the attempt loop. Every failure goes to the handler. With `via`, attempts go
 * through that dispatch function instead of our own pools.
 */
export function send(
  engine: Engine,
  target: Target,
  request: ServiceRequest,
  handler: RawHandler,
  via?: Dispatch,
): Call | undefined {
  let transport: HttpTransport
  try {
    const options = normalize(request)
    const call = engine.createCall(
      engine.services.get(target.serviceId, target.url),
      options as { headers?: HeadersInput },
      options.evenkeel,
      options.lifetime,
    )
    transport = new HttpTransport(
      engine,
      call,
      options,
      engine.marks.inUse || untracedOf(call) ? inContext(handler, call) : handler,
      target.secure,
      via,
    )
  } catch (error) {
    handler.onError(error)
    return undefined
  }
  transport.start()
  return transport.call
}

export class HttpTransport implements Transport, HttpCall {
  readonly isHttp = true
  readonly call: Call
  readonly options: ServiceRequest
  readonly handler: RawHandler
  readonly body: RequestBody
  readonly protocol: Protocol
  readonly secure: boolean
  readonly via: Dispatch | undefined
  readonly #engine: Engine
  #substitution: AbortController | undefined

  constructor(
    engine: Engine,
    call: Call,
    options: ServiceRequest,
    handler: RawHandler,
    secure: boolean,
    via: Dispatch | undefined,
  ) {
    this.options = options
    this.handler = handler
    this.protocol = via ? 'http/1.1' : protocolOf(options, call.plan.settings)
    // HTTP/2 can prove that a request was not processed, which then moves on whatever its method.
    const isKept = options.body && (this.protocol !== 'http/1.1' || call.repeatable)
    this.body = requestBody(options.body, isKept ? call.policy.retry.maxReplayBytes : 0)
    this.secure = secure
    this.via = via
    this.#engine = engine
    this.call = call
  }

  get canResend(): boolean {
    return this.body.replayable
  }

  get canHedge(): boolean {
    return this.body.replayable && this.body.complete && !this.options.upgrade
  }

  /** `timeout.attempt` counts from the last byte sent, so it says nothing yet of a request whose upload may be long. */
  get patience(): number {
    const { body, call, options } = this
    // gRPC has a header of its own.
    if (options.grpc) return Number.POSITIVE_INFINITY
    const length = body.headers?.['content-length'] ?? findHeader(options.headers as HeadersInput, 'content-length')
    const isShort = length === undefined ? body.complete : Number(length) <= SHORT_UPLOAD
    return isShort ? call.patience : call.timeLeft
  }

  start(): void {
    // The caller gets its abort function before any wait begins, and may use it at once.
    let started = false
    let early: { reason: unknown } | undefined
    const abort = (reason: unknown = new errors.RequestAbortedError()) => {
      if (started) this.call.abort(reason)
      else early ??= { reason }
    }
    try {
      this.handler.onConnect(abort)
    } catch (error) {
      abort(error)
    }
    started = true
    if (!early) return this.call.start(this)
    this.dispose()
    this.reject(early.reason)
  }

  open(attempt: AttemptHandle): HttpUpstreamRequest {
    return this.options.grpc ? new GrpcUpstreamRequest(this, attempt) : new HttpUpstreamRequest(this, attempt)
  }

  outgoing(attempt: AttemptHandle): OutgoingRequest | Promise<OutgoingRequest> | undefined {
    return outgoingOf(this.call, this.#engine.marks, this.options, attempt, this)
  }

  reject(error: unknown): void {
    this.handler.onError(error)
  }

  async substitute(value: unknown): Promise<() => void> {
    this.#substitution = new AbortController()
    await streamSubstitute(value, this.options.method, this.handler, this.#substitution.signal)
    return () => this.handler.onComplete([])
  }

  dispose(): void {
    this.body.dispose()
    this.#substitution?.abort()
  }
}
