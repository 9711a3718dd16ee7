import { type Dispatcher, errors } from 'undici'
import type { Call } from '../../call/call.js'
import { outgrownError, unusableHostError } from '../../call/refusals.js'
import type { AttemptHandle, UpstreamRequest } from '../../call/transport.js'
import type { OutgoingRequest } from '../../core/hooks.js'
import { urlOriginOf } from '../../core/instance.js'
import { parseRetryAfter } from '../../resilience/retry/policy.js'
import { failedToConnect } from '../../support/net/connect-error.js'
import type { HeadersInput } from '../../support/net/headers.js'
import { codeOf } from '../../support/thrown.js'
import { wasConnectError } from '../connections/connect-errors.js'
import { Connections } from '../connections/connections.js'
import { UNASKED_CONTINUE } from '../connections/legal-responses.js'
import { adviseOnH2, PROTOCOL_MISMATCH } from '../h2/errors.js'
import { type H2Handler, H2Request } from '../h2/request.js'
import {
  type Abort,
  findRawHeader,
  indexOfRawValue,
  type RawHandler,
  type RawHeaders,
  toUndiciHandler,
} from '../handlers/handler.js'
import { type Ending, HeldResponse, type ResponseHead } from '../handlers/held-response.js'
import { keepOneTrace } from '../request/one-trace.js'
import type { RequestBody } from '../request/request-body.js'
import { addHeaders, type ServiceRequest } from '../request/service-request.js'
import type { Protocol } from './protocol.js'
import { pathAtInstance } from './redirects.js'
import { SilenceWatch } from './silence-watch.js'

const CALLERS_FAULTS = new Set([
  'UND_ERR_INVALID_ARG',
  'UND_ERR_NOT_SUPPORTED',
  'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH',
  'UND_MOCK_ERR_MOCK_NOT_MATCHED',
])

export const untracedOf = ({ observers }: Call) => observers.find(({ untraced }) => untraced)?.untraced

/** What the HTTP attempts of one call share. */
export interface HttpCall {
  readonly call: Call
  readonly options: ServiceRequest
  readonly handler: RawHandler
  readonly body: RequestBody
  readonly protocol: Protocol
  /** Use TLS even if the instance does not ask for it. */
  readonly secure: boolean
  /** The user's own agent, which then takes the place of our pools. */
  readonly via: Dispatcher['dispatch'] | undefined
  /** The path and headers of one attempt; `undefined` if they are the caller's own, which are then not copied. */
  outgoing(attempt: AttemptHandle): OutgoingRequest | Promise<OutgoingRequest> | undefined
}

/** One HTTP attempt: it sends the request to the chosen instance, and is undici's handler for the response. */
export class HttpUpstreamRequest extends HeldResponse implements UpstreamRequest, H2Handler {
  sent = false
  readonly #http: HttpCall
  readonly #attempt: AttemptHandle
  #dispatched = false
  #paused = false
  #receivedBytes = 0
  /** Whether the response is being gathered, to be reported once it is whole. */
  #buffering = false
  #silences: SilenceWatch | undefined
  #releaseTrace: (() => void) | undefined
  /** `undefined` with the user's own agent. */
  #connections: Connections | undefined
  /** Set while HTTP/2 carries it. */
  #overH2: ServiceRequest | undefined

  constructor(http: HttpCall, attempt: AttemptHandle) {
    super()
    this.#http = http
    this.#attempt = attempt
  }

  get silence(): UpstreamRequest['silence'] {
    if (this.sent) return this.#http.body.starved ? 'caller' : 'instance'
    return !this.#dispatched || this.#connections?.isConnecting === false ? 'local' : 'instance'
  }

  /** Paused after its last byte, undici would take the close of the idle connection for a broken body. */
  get #hasWholeBody(): boolean {
    return findRawHeader(this.head?.headers ?? [], 'content-length') === String(this.#receivedBytes)
  }

  start(): void {
    // An upload that went on after its stream was refused may have outgrown what is kept of it.
    if (!this.#http.body.intact) return this.#attempt.fail(outgrownError(), 'caller')
    // The body is opened first: while a transformer runs, another attempt may read on and free the first chunks.
    const body = this.#openBody()
    const outgoing = this.#http.outgoing(this.#attempt)
    if (outgoing instanceof Promise) void outgoing.then((ready) => this.cancelled || this.#send(ready, body))
    else this.#send(outgoing, body)
  }

  deliver(): void {
    const { call } = this.#http
    const { member } = this.#attempt
    const { statusCode, headers } = this.head as ResponseHead
    if (call.plan.stickyCookie)
      for (const cookie of call.plan.stickyCookie.renewals(call.request, member.instance))
        headers.push(Buffer.from('set-cookie'), Buffer.from(cookie))
    if (statusCode > 300 && statusCode < 400) this.#keepRedirectInService(headers)
    try {
      this.handTo(this.#http.handler)
    } catch (error) {
      call.abort(error)
    }
  }

  override cancel(reason: unknown): void {
    this.#onCreated()
    this.#silences?.stop()
    super.cancel(reason)
  }

  /** undici calls this just before it writes the first byte. */
  override onConnect(abort: Abort): void {
    this.#onCreated()
    this.sent ||= !this.cancelled
    super.onConnect(abort)
  }

  override onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    // Early hints commit to nothing, so they need not wait for a decision.
    if (statusCode < UNASKED_CONTINUE && !this.cancelled)
      this.#http.handler.onHeaders(statusCode, headers, resume, statusText)
    const goOn = () => {
      this.#paused = false
      this.#silences?.reset()
      resume()
    }
    this.#paused = super.onHeaders(statusCode, headers, goOn, statusText) === false
    return !this.#paused
  }

  override onData(chunk: Buffer): boolean {
    this.#silences?.reset()
    this.#receivedBytes += chunk.length
    try {
      if (!this.#buffering) this.#paused = super.onData(chunk) === false && !this.#hasWholeBody
      else if (super.onData(chunk)) this.#attempt.progress()
      else {
        // The body exceeds `bufferUpTo`, which its reader reports. It is paused in case it is held for a retry.
        this.#paused = true
        this.#respond()
      }
      return !this.#paused
    } catch (error) {
      this.#http.call.abort(error)
      return false
    }
  }

  onUnprocessed(resend: Parameters<NonNullable<H2Handler['onUnprocessed']>>[0]): void {
    if (this.cancelled || !this.#http.body.intact) return
    this.sent = false
    resend?.(this.#openBody())
  }

  override onError(error: unknown): void {
    const request = this.#overH2
    if (!request) adviseOnH2(error, this.#attempt.member.instance, this.#http.call.plan.settings.protocol === 'h2')
    const mayDecline = request && this.#http.protocol === 'either' && !this.cancelled && this.#http.body.intact
    if (!mayDecline || codeOf(error) !== PROTOCOL_MISMATCH) return super.onError(error)
    ;(this.#connections as Connections).declinedH2 = true
    this.#overH2 = undefined
    this.#dispatch({ ...request, body: this.#openBody() })
  }

  /** The status by which the response is retried and judged. */
  protected statusOf({ statusCode }: ResponseHead): number {
    return statusCode
  }

  /** What counts against the instance in a response that has come whole, if anything. */
  protected failureIn(_trailers: RawHeaders | null): Error | undefined {
    return undefined
  }

  /** The milliseconds for which a body may be silent. The caller's own `bodyTimeout` is left to undici, if that has it. */
  protected get idleTimeout(): number | false {
    const { bodyTimeout } = this.#http.options
    if (bodyTimeout === undefined) return this.#http.call.policy.timeout.idle
    return (this.#overH2 && bodyTimeout) || false
  }

  /** Makes the last changes to a request that goes over HTTP/2, and gives the port for it. */
  protected prepareH2(_request: ServiceRequest): number {
    return this.#attempt.member.instance.port
  }

  protected override onHead({ statusCode }: ResponseHead): void {
    const { bufferUpTo } = this.#http.options
    this.sent = true
    process.nextTick(() => this.ending ?? this.#watchSilences())
    // A response that is worth a retry need not be waited for.
    if (bufferUpTo === undefined || this.#http.call.policy.retry.statuses.includes(statusCode)) return this.#respond()
    this.#buffering = true
    this.maxHeldBytes = bufferUpTo + 1
    this.#attempt.hear()
  }

  protected override onEnding(ending: Ending): void {
    this.#onCreated()
    this.#silences?.stop()
    if (!('error' in ending)) {
      if (this.#buffering) this.#respond()
      const failure = this.failureIn(ending.trailers)
      return failure ? this.#attempt.fail(failure, 'instance') : this.#attempt.finish()
    }
    // Not every agent, nor undici's mock, announces a request before it goes out. There the error must prove it.
    if (this.#http.via && !failedToConnect(ending.error) && !wasConnectError(ending.error)) this.sent = true
    const ours = this.#http.body.broken || CALLERS_FAULTS.has(codeOf(ending.error) ?? '')
    this.#attempt.fail(ending.error, ours ? 'caller' : this.#isRefusedByCaller(ending.error) ? 'rejected' : 'instance')
  }

  /** A request's own agent, TLS options or need for gRPC may refuse an instance that serves all other requests well. */
  #isRefusedByCaller(error: unknown): boolean {
    if (this.#http.options.grpc && codeOf(error) === PROTOCOL_MISMATCH) return true
    const { agent, options = {} } = this.#http.options.node ?? {}
    if (this.sent || (!agent && Object.keys(options).length === 0)) return false
    return Object(error).syscall !== 'connect' && codeOf(error) !== 'TIMEOUT'
  }

  #onCreated(): void {
    this.#releaseTrace?.()
    this.#releaseTrace = undefined
  }

  #respond(): void {
    const { headers } = this.head as ResponseHead
    const statusCode = this.statusOf(this.head as ResponseHead)
    const retryAfter = statusCode < 400 ? undefined : parseRetryAfter(findRawHeader(headers, 'retry-after'), Date.now())
    this.#buffering = false
    this.#attempt.respond(statusCode, retryAfter)
  }

  /** To fetch, the instance's address is another origin, which gets no credentials and no marks. */
  #keepRedirectInService(headers: RawHeaders): void {
    const { options, secure } = this.#http
    const { instance } = this.#attempt.member
    const index = indexOfRawValue(headers, 'location')
    if (index === -1 || !options.origin) return
    const path = pathAtInstance((headers[index] as Buffer).toString('latin1'), [instance], secure || instance.secure)
    if (path) headers[index] = Buffer.from(new URL(options.origin).origin + path, 'latin1')
  }

  #watchSilences(): void {
    const limit = this.idleTimeout
    if (!limit) return
    this.#silences = new SilenceWatch(
      this.#http.call.clock,
      limit,
      () => this.#paused,
      () => this.abortUpstream(new errors.BodyTimeoutError()),
    )
  }

  #openBody(): Dispatcher.DispatchOptions['body'] {
    return this.#http.body.open(() => {
      this.#silences?.reset()
      this.#attempt.progress()
    })
  }

  #send(
    outgoing: Pick<OutgoingRequest, 'path' | 'headers'> | undefined,
    body: Dispatcher.DispatchOptions['body'],
  ): void {
    const { call, options } = this.#http
    const request: ServiceRequest = { ...options }
    request.body = body
    request.path = outgoing?.path ?? options.path
    request.headers = outgoing?.headers ?? options.headers
    if (this.#http.body.headers) addHeaders(request, this.#http.body.headers)
    if (call.plan.settings.preserveHost && options.origin) addHeaders(request, { host: new URL(options.origin).host })
    this.#dispatched = true
    this.#releaseTrace = keepOneTrace(request.headers as HeadersInput)
    const untraced = untracedOf(call)
    if (untraced) untraced(() => this.#dispatch(request))
    else this.#dispatch(request)
  }

  #dispatch(request: ServiceRequest): void {
    const { member } = this.#attempt
    const { call, options, via, protocol } = this.#http
    const { settings } = call.service.plan
    const secure = member.instance.secure || this.#http.secure
    try {
      if (via) {
        request.origin = urlOriginOf(member.instance, secure)
        if (!request.origin) {
          this.#onCreated()
          return this.#attempt.fail(unusableHostError(member.instance), 'instance')
        }
        request.servername ??= (settings.tls || undefined)?.servername
        request.balanced = member.instance
        via(request, toUndiciHandler(this))
      } else {
        const connections = Connections.of(member, call.clock)
        this.#connections = connections
        connections.connectTimeout = call.policy.timeout.connect
        if (protocol === 'h2' || (protocol === 'either' && secure && !connections.declinedH2)) {
          const pool = connections.h2Pool(secure, settings, options.connection, this.prepareH2(request))
          this.#overH2 = request
          return pool.dispatch(new H2Request(pool, request, this))
        }
        if (options.node) return connections.sendWithNode(secure, settings, request, options.node, this)
        const { origin, pool, hostHeader } = connections.pool(secure, settings, options.connection)
        request.origin = origin
        if (hostHeader) addHeaders(request, { host: hostHeader })
        // Left unset, undici would take it from a Host header, and reconnect whenever that changes.
        request.servername = origin
        pool.dispatch(request, toUndiciHandler(this))
      }
    } catch (error) {
      this.onError(error)
    }
  }
}
