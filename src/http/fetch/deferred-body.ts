import type { FetchState } from './internals.js'
import { FIRST_BYTE_OF_BOM, giveReaders } from './quick-readers.js'

/**
 * Gives a response that has none a body that has come whole. Making and reading a stream is a quarter of a call's cost
 * on Node 20, so `json()` and `text()` read the bytes, and the stream is made only if anything else asks for it.
 */
export class DeferredBody {
  /** With `stream`, what the runtime expects of a body. */
  readonly source = null
  readonly length = null
  readonly #bytes: Buffer
  readonly #signal: AbortSignal | undefined
  readonly #createStream: () => ReadableStream
  #stream: ReadableStream | undefined
  #isRead = false

  static give(response: Response, state: FetchState, body: DeferredBody): void {
    state.body = body
    giveReaders(response, (convert) => body.#read(convert))
  }

  constructor(bytes: Buffer, signal: AbortSignal | undefined, createStream: () => ReadableStream) {
    this.#bytes = bytes
    this.#signal = signal
    this.#createStream = createStream
  }

  get stream(): ReadableStream {
    if (this.#stream) return this.#stream
    this.#stream = this.#createStream()
    // As reading it would have left it.
    if (this.#isRead)
      this.#stream
        .getReader()
        .cancel()
        .catch(() => {})
    return this.#stream
  }

  set stream(stream: ReadableStream) {
    this.#stream = stream
  }

  #read<T>(convert: (text: string) => T): Promise<T> | undefined {
    if (this.#stream || this.#isRead || this.#signal?.aborted || this.#bytes[0] === FIRST_BYTE_OF_BOM) return undefined
    this.#isRead = true
    return Promise.resolve().then(() => {
      this.#signal?.throwIfAborted()
      return convert(this.#bytes.toString())
    })
  }
}
