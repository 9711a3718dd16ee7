import { LRUCache } from 'lru-cache'
import type { AttemptHandle } from '../../call/transport.js'
import { grpcPortOf } from '../../core/grpc-port.js'
import { formatGrpcTimeout, GrpcCode, httpStatusOfGrpc } from '../../support/net/grpc.js'
import { type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'
import { findRawHeader, type RawHeaders } from '../handlers/handler.js'
import type { ResponseHead } from '../handlers/held-response.js'
import type { ServiceRequest } from '../request/service-request.js'
import { type HttpCall, HttpUpstreamRequest } from './upstream-request.js'

/** A method whose last good call took no longer is not a subscription. */
const PROMPT = 10_000
const MAX_METHODS = 1000
const MAX_METHOD_LENGTH = 300
/** By service. A proxy is not told a method's shape, so it has to learn which ones owe an answer. */
const promptMethods = new WeakMap<object, LRUCache<string, true>>()

function grpcCodeIn(headers: RawHeaders | null): number | undefined {
  const text = headers ? findRawHeader(headers, 'grpc-status') : undefined
  return text === undefined ? undefined : /^\d+$/.test(text) ? Number(text) : GrpcCode.UNKNOWN
}

/** An attempt that passes a gRPC call on. Its gRPC status counts as it does on a `grpcChannel`. */
export class GrpcUpstreamRequest extends HttpUpstreamRequest {
  readonly #http: HttpCall
  readonly #attempt: AttemptHandle
  readonly #startedAt: number
  readonly #mayBeSubscription: boolean

  constructor(http: HttpCall, attempt: AttemptHandle) {
    super(http, attempt)
    const { call, options } = http
    this.#http = http
    this.#attempt = attempt
    this.#startedAt = call.clock.now()
    this.#mayBeSubscription = !promptMethods.get(call.service)?.get(options.path)
  }

  get mayBeQuiet(): boolean {
    return this.sent && this.#mayBeSubscription
  }

  /** A stream may rightly be silent for hours, so only a limit that the user has set holds. */
  protected override get idleTimeout(): number | false {
    const { timeout } = this.#http.call.plan.settings
    return timeout && timeout.idle !== undefined ? super.idleTimeout : false
  }

  protected override prepareH2(request: ServiceRequest): number {
    const { call, options } = this.#http
    const deadline = Math.min(
      options.grpc?.deadline ?? Number.POSITIVE_INFINITY,
      call.lifetime?.limit?.at ?? Number.POSITIVE_INFINITY,
    )
    const headers = toHeaderRecord(request.headers as HeadersInput)
    // It is how a gRPC server knows that the way back can carry its status.
    headers.te = 'trailers'
    if (Number.isFinite(deadline)) headers['grpc-timeout'] = formatGrpcTimeout(deadline - call.clock.now())
    request.headers = headers
    return options.grpc?.usesGrpcPort ? grpcPortOf(this.#attempt.member.instance) : super.prepareH2(request)
  }

  protected override statusOf({ statusCode, headers }: ResponseHead): number {
    const code = grpcCodeIn(headers)
    return code === undefined || this.#isOwnLimit(code) ? statusCode : httpStatusOfGrpc(code)
  }

  protected override failureIn(trailers: RawHeaders | null): Error | undefined {
    const code = grpcCodeIn(trailers)
    if (code === 0) this.#learnShape()
    if (code === undefined || httpStatusOfGrpc(code) < 500 || this.#isOwnLimit(code)) return undefined
    return new Error(`The call ended with gRPC status ${code}.`)
  }

  /** A subscription ends at its deadline however well its instance is. */
  #isOwnLimit(code: number): boolean {
    return code === GrpcCode.DEADLINE_EXCEEDED && (this.#mayBeSubscription || this.#http.call.isOutOfTime)
  }

  #learnShape(): void {
    const { service, clock } = this.#http.call
    const { path } = this.#http.options
    if (clock.now() - this.#startedAt > PROMPT) return void promptMethods.get(service)?.delete(path)
    if (!this.#mayBeSubscription || path.length > MAX_METHOD_LENGTH) return
    if (!promptMethods.has(service)) promptMethods.set(service, new LRUCache({ max: MAX_METHODS }))
    promptMethods.get(service)?.set(path, true)
  }
}
