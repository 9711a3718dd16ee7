import { IncomingMessage } from 'node:http'
import { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'

type Body = Dispatcher.DispatchOptions['body']

/** A request body as the attempt loop needs it: openable once for each attempt. */
export interface RequestBody {
  /** Whether `open` would give all of it again. */
  readonly replayable: boolean
  /** Whether all of it is at hand, so that two attempts can send it at once. */
  readonly complete: boolean
  /** Whether an attempt is waiting for the caller to supply more. */
  readonly starved: boolean
  /** Whether the caller's stream failed. */
  readonly broken: boolean
  open(onProgress: () => void): Body
  dispose(): void
}

/** `maxBytes` is how much may be kept for a replay. */
export function requestBody(body: Body, maxBytes: number): RequestBody {
  if (body === undefined || body === null) return NO_BODY
  if (typeof body === 'string') return fixedBody(body, Buffer.byteLength(body) <= maxBytes)
  const given: object = body
  if (ArrayBuffer.isView(given) || given instanceof ArrayBuffer) return fixedBody(body, given.byteLength <= maxBytes)
  if (given instanceof Blob) return fixedBody(body, given.size <= maxBytes)
  // undici encodes a form afresh each time, with another boundary, so a second attempt would not send the same bytes.
  const isForm = (given as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'FormData'
  if (isForm || !(Symbol.asyncIterator in given || Symbol.iterator in given)) return fixedBody(body, false)
  return new StreamedBody(given as Source, maxBytes)
}

function fixedBody(body: Body, replayable: boolean): RequestBody {
  return { replayable, complete: true, starved: false, broken: false, open: () => body, dispose() {} }
}

const NO_BODY = fixedBody(null, true)

const NO_BYTES = new Uint8Array()
/** fetch hands over bytes as one chunk. Sent in pieces, a slow upload still shows progress. */
const MAX_PIECE = 256 * 1024

type Chunk = string | Uint8Array
type Source = AsyncIterable<Chunk> | Iterable<Chunk>

/** A place in the stream. Its chunk is read by the first attempt to get here, and shared with any other. */
interface Link {
  read?: Promise<{ chunk: Uint8Array; next: Link } | undefined>
}

/**
 * Streams through at the pace of the socket, keeping what has passed as a chain of links. Beyond the cap it lets go of
 * the chain's head, and each chunk is freed as soon as it is sent.
 */
class StreamedBody implements RequestBody {
  complete = false
  starved = false
  broken = false
  readonly #source: Source
  #iterator: AsyncIterator<Chunk> | Iterator<Chunk> | undefined
  #head: Link | undefined = {}
  #room: number

  constructor(source: Source, maxBytes: number) {
    this.#source = source
    this.#room = maxBytes
    // Its iterator will report the error. Without a listener, one that came before the first read would be uncaught.
    if (source instanceof Readable) source.on('error', () => {})
  }

  get replayable(): boolean {
    return this.#head !== undefined
  }

  open(onProgress: () => void): Body {
    let link = this.#head as Link
    let unsent: Uint8Array = NO_BYTES
    const next = async (): Promise<IteratorResult<Chunk>> => {
      if (unsent.length === 0) {
        link.read ??= this.#read()
        const step = await link.read
        if (!step) return { done: true, value: undefined }
        link = step.next
        unsent = step.chunk
      }
      const value = unsent.subarray(0, MAX_PIECE)
      unsent = unsent.subarray(MAX_PIECE)
      onProgress()
      return { done: false, value }
    }
    // undici takes any async iterable, though its types name only streams.
    return { [Symbol.asyncIterator]: () => ({ next }) } as unknown as Body
  }

  dispose(): void {
    this.#head = undefined
    // Destroying a server's own request would take the socket that its response needs.
    if (this.complete || this.#source instanceof IncomingMessage) return
    if (this.#source instanceof Readable) this.#source.destroy()
    else this.#close().catch(() => {})
  }

  async #close(): Promise<void> {
    await this.#iterate().return?.()
  }

  #iterate(): AsyncIterator<Chunk> | Iterator<Chunk> {
    const source = this.#source
    this.#iterator ??= Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]()
    return this.#iterator
  }

  async #read(): NonNullable<Link['read']> {
    this.starved = true
    try {
      const { done, value } = await this.#iterate().next()
      this.complete = done === true
      if (done) return undefined
      this.#room -= Buffer.byteLength(value)
      if (this.#room < 0) this.#head = undefined
      // A source may fill the same buffer again, so what is kept is a copy.
      return { chunk: this.#head || typeof value === 'string' ? Buffer.from(value) : value, next: {} }
    } catch (error) {
      this.broken = true
      throw error
    } finally {
      this.starved = false
    }
  }
}
