import { IncomingMessage } from 'node:http'
import { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { formBlob, isFormData } from './multipart.js'

type Body = Dispatcher.DispatchOptions['body']

/** A request body as the attempt loop needs it: openable once for each attempt. */
export interface RequestBody {
  /** Whether it may be sent a second time. */
  readonly replayable: boolean
  /** Whether `open` would give all of it. A body that was given whole stays so beyond the limit on replays. */
  readonly intact: boolean
  /** Whether all of it is at hand, so that two attempts can send it at once. */
  readonly complete: boolean
  /** Whether an attempt is waiting for the caller to supply more. */
  readonly starved: boolean
  /** Whether the caller's stream failed. */
  readonly broken: boolean
  /** What undici would have worked out from the body as it was given, and cannot from its pieces. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  open(onProgress: () => void): Body
  dispose(): void
}

/** `maxBytes` is how much may be kept for a replay. */
export function requestBody(body: Body, maxBytes: number): RequestBody {
  if (body === undefined || body === null) return NO_BODY
  if (typeof body === 'string') {
    const size = Buffer.byteLength(body)
    return size > MAX_PIECE ? largeBody(Buffer.from(body), maxBytes) : smallBody(body, size <= maxBytes)
  }
  const given: object = body
  if (ArrayBuffer.isView(given))
    return wholeBody(body, Buffer.from(given.buffer, given.byteOffset, given.byteLength), maxBytes)
  if (given instanceof ArrayBuffer) return wholeBody(body, Buffer.from(given), maxBytes)
  if (given instanceof Blob) return wholeBody(body, given, maxBytes)
  if (isFormData(given)) return formBody(given)
  if (Symbol.asyncIterator in given || Symbol.iterator in given) return new StreamedBody(given as Source, maxBytes)
  return smallBody(body, false)
}

/** A body goes out in pieces of at most this, so that a slow upload shows its progress. */
const MAX_PIECE = 256 * 1024
/** Each chunk that is kept costs some hundred bytes besides its own, which a client that drips must not multiply. */
const MAX_LINKS = 16_384
const NO_BYTES = new Uint8Array()
const NO_BODY = smallBody(null, true)

const sizeOf = (content: Uint8Array | Blob | string) => (content instanceof Blob ? content.size : content.length)

function wholeBody(body: Body, content: Uint8Array | Blob, maxBytes: number): RequestBody {
  return sizeOf(content) > MAX_PIECE ? largeBody(content, maxBytes) : smallBody(body, sizeOf(content) <= maxBytes)
}

/** undici encodes a form afresh each time, with another boundary, so a second attempt would not send the same bytes. */
function formBody(form: FormData): RequestBody {
  const size = [...form].reduce((sum, [, value]) => sum + sizeOf(value), 0)
  return size <= MAX_PIECE ? smallBody(form as Body, false) : largeBody(formBlob(form), 0)
}

function smallBody(body: Body, replayable: boolean): RequestBody {
  return {
    replayable,
    intact: true,
    complete: true,
    starved: false,
    broken: false,
    headers: undefined,
    open: () => body,
    dispose() {},
  }
}

function largeBody(content: Uint8Array | Blob, maxBytes: number): RequestBody {
  const size = sizeOf(content)
  const type = content instanceof Blob && content.type
  const body = {
    ...smallBody(null, size <= maxBytes),
    headers: { 'content-length': String(size), ...(type && { 'content-type': type }) },
    // undici takes any async iterable, though its types name only streams.
    open: (onProgress: () => void) => pieces(onProgress) as unknown as Body,
  }
  async function* chunks(): AsyncGenerator<Uint8Array> {
    try {
      yield* content instanceof Blob ? content.stream() : [content]
    } catch (error) {
      // The file behind a Blob may have changed or gone.
      body.broken = true
      throw error
    }
  }
  async function* pieces(onProgress: () => void): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks())
      for (let start = 0; start < chunk.length; start += MAX_PIECE) {
        onProgress()
        yield chunk.subarray(start, start + MAX_PIECE)
      }
  }
  return body
}

type Chunk = string | Uint8Array
type Source = AsyncIterable<Chunk> | Iterable<Chunk>

/** A place in the stream. Its chunk is read by the first attempt to get here, and shared with any other. */
interface Link {
  read?: Promise<{ chunk: Uint8Array; next: Link } | undefined>
}

/**
 * Streams through at the pace of the socket, keeping the chunks in a linked list for a replay. Beyond the cap it drops
 * the list's head, and each chunk is freed as soon as it is sent.
 */
class StreamedBody implements RequestBody {
  complete = false
  starved = false
  broken = false
  readonly #source: Source
  #iterator: AsyncIterator<Chunk> | Iterator<Chunk> | undefined
  #head: Link | undefined = {}
  #room: number
  #links = 0

  constructor(source: Source, maxBytes: number) {
    this.#source = source
    this.#room = maxBytes
    // Its iterator will report the error. Without a listener, one that came before the first read would be uncaught.
    if (source instanceof Readable) source.on('error', () => {})
  }

  get replayable(): boolean {
    return this.#head !== undefined
  }

  get intact(): boolean {
    return this.replayable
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
      if (this.#room < 0 || ++this.#links > MAX_LINKS) this.#head = undefined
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
