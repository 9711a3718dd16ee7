import { gunzipSync } from 'node:zlib'
import type { Dispatcher } from 'undici'
import { onAbort } from '../../support/abort.js'
import { type Abort, toRawHandler } from '../handlers/handler.js'
import { type Ending, HeldResponse, type ResponseHead } from '../handlers/held-response.js'
import type { Dispatch } from '../transport/transport.js'
import { DeferredBody } from './deferred-body.js'
import { type FetchState, stateOf } from './internals.js'
import { gathering, giveReaders } from './quick-readers.js'
import { LENIENT_GUNZIP, ResponseBody } from './response-body.js'

/** A body that inflates to more than this does so off the main thread, and as it is read. */
const AT_ONCE = { ...LENIENT_GUNZIP, maxOutputLength: 256 * 1024 }

/** As with fetch, a response that is dropped unread gives its connection back. */
const dropped = new FinalizationRegistry((stream: ReadableStream) => stream.locked || stream.cancel().catch(() => {}))

export interface FastCall {
  readonly url: string
  /** The runtime's own class. Some frameworks replace the global one. */
  readonly Response: typeof Response
  /** Whether `stateOf` works on its responses. */
  readonly hasState: boolean
  readonly signal: AbortSignal | undefined
  /** Its signal follows the caller's only for as long as it is kept. */
  readonly request: Request | undefined
  /** Makes the same call through the runtime's fetch. */
  readonly fetchThrough: (dispatcher: Pick<Dispatcher, 'dispatch'>) => Promise<Response>
  /** For the requests that follow a redirect. */
  readonly dispatch: Dispatch
}

/** Builds a plain response directly. Any other is replayed into the runtime's fetch, as if that had asked. */
export class FastResponse extends HeldResponse {
  readonly #call: FastCall
  readonly #reject: (reason: unknown) => void
  #resolve: ((response: Response | Promise<Response>) => void) | undefined
  #body: ResponseBody | undefined
  #stopListening: (() => void) | undefined

  constructor(
    call: FastCall,
    resolve: (response: Response | Promise<Response>) => void,
    reject: (reason: unknown) => void,
  ) {
    super()
    this.#call = call
    this.#resolve = resolve
    this.#reject = reject
  }

  override onConnect(abort: Abort): void {
    const { signal } = this.#call
    super.onConnect(abort)
    if (signal) this.#stopListening ??= onAbort(signal, () => this.#abort(signal.reason))
  }

  protected override onHead(): void {
    // A small body is parsed in the same tick as its headers. One that is not must stream.
    queueMicrotask(() => this.#settle())
  }

  protected override onEnding(): void {
    this.#stopListening?.()
    this.#settle()
  }

  #abort(reason: unknown): void {
    this.#stopListening?.()
    this.#resolve = undefined
    this.#reject(reason)
    this.#body?.fail(reason)
    this.abortUpstream(reason)
  }

  #settle(): void {
    const { head, ending } = this
    const resolve = this.#resolve
    this.#resolve = undefined
    resolve?.((head && !hasFailed(ending) && this.#build(head)) || this.#replay())
  }

  #replay(): Promise<Response> {
    let replayed = false
    const response = this.#call.fetchThrough({
      dispatch: (options, handler) => {
        if (replayed) return this.#call.dispatch(options, handler)
        replayed = true
        const reader = toRawHandler(handler)
        reader.onConnect((reason) => this.abortUpstream(reason))
        this.handTo(reader)
        return true
      },
    })
    return response.then((fetched) => this.#keptBy(fetched))
  }

  #build({ statusCode: status, statusText, headers: raw }: ResponseHead): Response | undefined {
    if (!isPlainStatus(status) || !/^[ -~]*$/.test(statusText)) return undefined
    const { Response, hasState, url, signal } = this.#call
    const headers: [string, string][] = []
    let isGzip = false
    for (let index = 0; index < raw.length; index += 2) {
      const name = raw[index]?.toString('latin1').toLowerCase() as string
      const value = raw[index + 1]?.toString('latin1') as string
      if (/^\s|\s$/.test(value) || (name === 'content-encoding' && (isGzip || value !== 'gzip'))) return undefined
      isGzip ||= name === 'content-encoding'
      headers.push([name, value])
    }
    const whole = status === 204 ? null : this.#wholeBody(isGzip)
    const defers = whole && hasState
    const body = !defers && (whole === undefined || (whole && signal)) ? this.#createBody(isGzip && !whole) : undefined
    let response: Response
    try {
      response = asFetched(new Response(defers ? null : (body?.stream ?? whole), { status, statusText, headers }), url)
    } catch {
      // The constructor is stricter about headers than fetch is.
      return undefined
    }
    const state = hasState ? stateOf(response) : undefined
    if (body) this.#feed(body, whole, state)
    if (body && !this.ending) dropped.register(response, body.stream)
    if (body && !whole) giveReaders(response, gathering(response, body, signal))
    const createStream = () => this.#feed(this.#createBody(false), whole, state).stream
    if (state && defers) DeferredBody.give(response, state, new DeferredBody(whole, signal, createStream))
    return response
  }

  #wholeBody(isGzip: boolean): Buffer | undefined {
    if (!this.ending) return undefined
    const { chunks = [] } = this
    const bytes = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks)
    try {
      return isGzip ? gunzipSync(bytes, AT_ONCE) : bytes
    } catch {
      return undefined
    }
  }

  #createBody(isGzip: boolean): ResponseBody {
    const abort = (reason: unknown) => this.ending ?? this.abortUpstream(reason)
    return new ResponseBody(
      { signal: this.#call.signal, resume: () => this.ending ?? this.head?.resume(), abort },
      isGzip,
    )
  }

  #feed(body: ResponseBody, whole: Buffer | null | undefined, state: FetchState | undefined): ResponseBody {
    const { signal } = this.#call
    // After an abort, Node 20 and 22 refuse to read a body with an error of their own.
    if (state && signal) Object.defineProperty(state, 'aborted', { get: () => signal.aborted })
    this.#body = body
    if (whole) this.chunks = [whole]
    this.handTo({
      onConnect() {},
      onHeaders: () => true,
      onData: (chunk) => body.write(chunk),
      onComplete: () => body.end(),
      onError: (error) => body.break(error),
    })
    return body
  }

  #keptBy(response: Response): Response {
    if (this.#call.request) keptRequests.set(response, this.#call.request)
    return response
  }
}

const keptRequests = new WeakMap<Response, Request>()

const hasFailed = (ending: Ending | undefined) => ending !== undefined && 'error' in ending

/** fetch acts on redirects, and on 401, 407 and 421. */
function isPlainStatus(status: number): boolean {
  return status <= 204 || (status >= 400 && status <= 599 && status !== 401 && status !== 407 && status !== 421)
}

const immutable = {
  value() {
    throw new TypeError('immutable')
  },
}
const IMMUTABLE_HEADERS = { append: immutable, delete: immutable, set: immutable }

/** Adds what fetch gives a response and its constructor cannot. */
export function asFetched(response: Response, url: string, redirected = false): Response {
  if (redirected) Object.defineProperty(response, 'redirected', { value: true })
  Object.defineProperties(response.headers, IMMUTABLE_HEADERS)
  const clone = () => asFetched(Object.getPrototypeOf(response).clone.call(response), url, redirected)
  return Object.defineProperties(response, { url: { value: url }, type: { value: 'basic' }, clone: { value: clone } })
}
