import type { Dispatcher } from 'undici'
import { indexOfRawValue, toRawHandler } from '../handlers/handler.js'
import { HeldResponse, type ResponseHead } from '../handlers/held-response.js'
import type { Dispatch } from '../transport/transport.js'
import { asFetched } from './as-fetched.js'

export interface PlainCall {
  readonly url: string
  /** The runtime's own class. Some frameworks replace the global one. */
  readonly Response: typeof Response
  /** Makes the same call through the runtime's fetch. */
  readonly fetchThrough: (dispatcher: Pick<Dispatcher, 'dispatch'>) => Promise<Response>
  /** For the requests that follow a redirect. */
  readonly dispatch: Dispatch
}

/** Builds a small reply that has come whole. Any other is replayed into the runtime's fetch, as if that had asked. */
export class PlainResponse extends HeldResponse {
  readonly #call: PlainCall
  #resolve: ((response: Response | Promise<Response>) => void) | undefined

  constructor(call: PlainCall, resolve: (response: Response | Promise<Response>) => void) {
    super()
    this.#call = call
    this.#resolve = resolve
  }

  protected override onHead(): void {
    // A small body is parsed in the same tick as its headers.
    queueMicrotask(() => this.#settle())
  }

  protected override onEnding(): void {
    this.#settle()
  }

  #settle(): void {
    const { head, ending } = this
    // It is let go of, or the connection would keep an unread response from being collected.
    const resolve = this.#resolve
    this.#resolve = undefined
    resolve?.((head && ending && 'trailers' in ending && this.#build(head)) || this.#replay())
  }

  #build({ statusCode: status, statusText, headers: raw }: ResponseHead): Response | undefined {
    if (!isPlainStatus(status) || !/^[ -~]*$/.test(statusText)) return undefined
    if (indexOfRawValue(raw, 'content-encoding') !== -1) return undefined
    const { chunks = [] } = this
    const body = status === 204 ? null : chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)
    try {
      const response = new this.#call.Response(body, { status, statusText })
      for (let index = 0; index < raw.length; index += 2) {
        const name = raw[index]?.toString('latin1').toLowerCase() as string
        const value = raw[index + 1]?.toString('latin1') as string
        // `append` would trim the value, and fetch does not.
        if (/^\s|\s$/.test(value)) return undefined
        response.headers.append(name, value)
      }
      return asFetched(response, this.#call.url)
    } catch {
      // The constructor is stricter about headers than fetch is.
      return undefined
    }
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
}

/** fetch acts on redirects, and on 401, 407 and 421. */
function isPlainStatus(status: number): boolean {
  return status <= 204 || (status >= 400 && status <= 599 && status !== 401 && status !== 407 && status !== 421)
}
