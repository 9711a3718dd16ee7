import type { Dispatcher } from 'undici'
import { toRawHandler } from '../handler.js'
import { type Ending, HeldResponse, type ResponseHead } from '../held-response.js'
import type { Dispatch } from '../transport.js'

export interface FastCall {
  readonly url: string
  /** The runtime's own class. Some frameworks replace the global one. */
  readonly Response: typeof Response
  /** Makes the same call through the runtime's fetch. */
  readonly fetchThrough: (dispatcher: Pick<Dispatcher, 'dispatch'>) => Promise<Response>
  /** For the requests that follow a redirect. */
  readonly dispatch: Dispatch
}

/** Builds a small, plain response directly. Any other is replayed into the runtime's fetch, as if that had asked. */
export class FastResponse extends HeldResponse {
  readonly #call: FastCall
  #resolve: ((response: Response | Promise<Response>) => void) | undefined

  constructor(call: FastCall, resolve: (response: Response | Promise<Response>) => void) {
    super()
    this.#call = call
    this.#resolve = resolve
  }

  protected override onHead(): void {
    // A small body is parsed in the same tick as its headers. One that is not must stream.
    queueMicrotask(() => this.#settle(undefined))
  }

  protected override onEnding(ending: Ending): void {
    if (this.#resolve) this.#settle(this.head && !('error' in ending) ? this.#build(this.head) : undefined)
  }

  #settle(response: Response | undefined): void {
    const resolve = this.#resolve
    this.#resolve = undefined
    resolve?.(response ?? this.#replay())
  }

  #replay(): Promise<Response> {
    let replayed = false
    return this.#call.fetchThrough({
      dispatch: (options, handler) => {
        if (replayed) return this.#call.dispatch(options, handler)
        replayed = true
        const reader = toRawHandler(handler)
        reader.onConnect((reason) => this.abortUpstream(reason))
        this.handTo(reader)
        return true
      },
    })
  }

  #build({ statusCode: status, statusText, headers: raw }: ResponseHead): Response | undefined {
    if (!isPlainStatus(status) || !/^[ -~]*$/.test(statusText)) return undefined
    const headers: [string, string][] = []
    for (let index = 0; index < raw.length; index += 2) {
      const name = raw[index]?.toString('latin1').toLowerCase() as string
      const value = raw[index + 1]?.toString('latin1') as string
      if (name === 'content-encoding' || /^\s|\s$/.test(value)) return undefined
      headers.push([name, value])
    }
    const { chunks = [] } = this
    const body = status === 204 ? null : chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)
    try {
      return asFetched(new this.#call.Response(body, { status, statusText, headers }), this.#call.url)
    } catch {
      // The constructor is stricter about headers than fetch is.
      return undefined
    }
  }
}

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
