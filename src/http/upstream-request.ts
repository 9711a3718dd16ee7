import { type Dispatcher, errors } from 'undici'
import type { Call } from '../call/call.js'
import type { AttemptHandle, Blame, UpstreamRequest } from '../call/transport.js'
import { failedToConnect } from '../core/connect-error.js'
import { codeOf } from '../core/errors.js'
import type { OutgoingRequest } from '../core/hooks.js'
import { originOf } from '../core/instance.js'
import { parseRetryAfter } from '../resilience/retry.js'
import { Connections } from './connections.js'
import { type Abort, findRawHeader, type RawHandler, type RawHeaders, toUndiciHandler } from './handler.js'
import { type Ending, HeldResponse, type ResponseHead } from './held-response.js'
import type { RequestBody } from './request-body.js'
import type { ServiceRequest } from './service-request.js'
import { SilenceWatch } from './silence-watch.js'

const CALLERS_FAULTS = new Set([
  'UND_ERR_INVALID_ARG',
  'UND_ERR_NOT_SUPPORTED',
  'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH',
  'UND_MOCK_ERR_MOCK_NOT_MATCHED',
])

/** What the HTTP attempts of one call share. */
export interface HttpCall {
  readonly call: Call
  readonly options: ServiceRequest
  readonly handler: RawHandler
  readonly body: RequestBody
  /** Use TLS even if the instance does not ask for it. */
  readonly secure: boolean
  /** The user's own agent, which then takes the place of our pools. */
  readonly via: Dispatcher['dispatch'] | undefined
  /** The path and headers of one attempt; `undefined` if they are the caller's own, which are then not copied. */
  outgoing(attempt: AttemptHandle): OutgoingRequest | Promise<OutgoingRequest> | undefined
}

/** One HTTP attempt: it sends the request to the chosen instance, and is undici's handler for the response. */
export class HttpUpstreamRequest extends HeldResponse implements UpstreamRequest {
  sent = false
  readonly #http: HttpCall
  readonly #attempt: AttemptHandle
  #dispatched = false
  #paused = false
  #silences: SilenceWatch | undefined
  /** `undefined` with the user's own agent. */
  #connections: Connections | undefined

  constructor(http: HttpCall, attempt: AttemptHandle) {
    super()
    this.#http = http
    this.#attempt = attempt
  }

  get silence(): Blame {
    if (this.sent) return this.#http.body.starved ? 'caller' : 'instance'
    return !this.#dispatched || this.#connections?.isConnecting === false ? 'local' : 'instance'
  }

  start(): void {
    // The body is opened first: were its head let go while a transformer runs, this attempt would lack its start.
    const body = this.#http.body.open(() => this.#attempt.progress())
    const outgoing = this.#http.outgoing(this.#attempt)
    if (outgoing instanceof Promise) void outgoing.then((ready) => this.cancelled || this.#send(ready, body))
    else this.#send(outgoing, body)
  }

  deliver(): void {
    const { call } = this.#http
    const { member } = this.#attempt
    const cookie = call.plan.stickyCookie?.renewal(call.request, member.instance)
    if (cookie) this.head?.headers.push(Buffer.from('set-cookie'), Buffer.from(cookie))
    try {
      this.handTo(this.#http.handler)
    } catch (error) {
      call.abort(error)
    }
  }

  override cancel(reason: unknown): void {
    this.#silences?.stop()
    super.cancel(reason)
  }

  /** undici calls this just before it writes the first byte. */
  override onConnect(abort: Abort): void {
    this.sent ||= !this.cancelled
    super.onConnect(abort)
  }

  override onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    // Early hints commit to nothing, so they need not wait for a decision.
    if (statusCode < 200 && !this.cancelled) this.#http.handler.onHeaders(statusCode, headers, resume, statusText)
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
    try {
      this.#paused = super.onData(chunk) === false
      return !this.#paused
    } catch (error) {
      this.#http.call.abort(error)
      return false
    }
  }

  protected override onHead({ statusCode, headers }: ResponseHead): void {
    this.sent = true
    process.nextTick(() => this.ending ?? this.#watchSilences())
    this.#attempt.respond(
      statusCode,
      statusCode < 400 ? undefined : parseRetryAfter(findRawHeader(headers, 'retry-after'), Date.now()),
    )
  }

  protected override onEnding(ending: Ending): void {
    this.#silences?.stop()
    if (!('error' in ending)) return this.#attempt.finish()
    // Not every agent, nor undici's mock, announces a request before it goes out. There the error must prove it.
    if (this.#http.via && !failedToConnect(ending.error)) this.sent = true
    const ours = this.#http.body.broken || CALLERS_FAULTS.has(codeOf(ending.error) ?? '')
    this.#attempt.fail(ending.error, ours ? 'caller' : 'instance')
  }

  #watchSilences(): void {
    const { clock, policy } = this.#http.call
    // The caller's own `bodyTimeout` is left to undici.
    if (!policy.timeout.idle || this.#http.options.bodyTimeout !== undefined) return
    this.#silences = new SilenceWatch(
      clock,
      policy.timeout.idle,
      () => this.#paused,
      () => this.abortUpstream(new errors.BodyTimeoutError()),
    )
  }

  #send(
    outgoing: Pick<OutgoingRequest, 'path' | 'headers'> | undefined,
    body: Dispatcher.DispatchOptions['body'],
  ): void {
    const { member } = this.#attempt
    const { call, options, via } = this.#http
    const { timeout } = call.policy
    const { settings } = call.service.plan
    const secure = member.instance.secure || this.#http.secure
    const request: ServiceRequest = { ...options }
    request.body = body
    request.path = outgoing?.path ?? options.path
    request.headers = outgoing?.headers ?? options.headers
    this.#dispatched = true
    try {
      if (via) {
        request.origin = originOf(member.instance, secure)
        request.servername ??= (settings.tls || undefined)?.servername
        request.balanced = true
        via(request, toUndiciHandler(this))
      } else {
        const connections = Connections.of(member, call.clock)
        const { origin, pool } = connections.pool(secure, settings)
        this.#connections = connections
        connections.connectTimeout = timeout.connect
        request.origin = origin
        // Left unset, undici would take it from a Host header, and reconnect whenever that changes.
        request.servername = origin
        pool.dispatch(request, toUndiciHandler(this))
      }
    } catch (error) {
      this.onError(error)
    }
  }
}
