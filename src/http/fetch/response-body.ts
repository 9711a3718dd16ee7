import type { UnderlyingByteSource } from 'node:stream/web'
import { createGunzip, type Gunzip, constants as zlib } from 'node:zlib'

/** How much waits for a reader before the connection is paused. */
const MAX_UNREAD_BYTES = 64 * 1024
/** As fetch does, it takes a body that was cut short. */
export const LENIENT_GUNZIP = { flush: zlib.Z_SYNC_FLUSH, finishFlush: zlib.Z_SYNC_FLUSH }

type Controller = Parameters<NonNullable<UnderlyingByteSource['pull']>>[0]

export interface BodySource {
  readonly signal: AbortSignal | undefined
  resume(): void
  /** Nobody wants the rest. */
  abort(reason: unknown): void
}

/** A body as fetch gives it: a stream of bytes. Its signal is asked at each read, so once it is whole nothing listens. */
export class ResponseBody {
  readonly stream: ReadableStream
  readonly #source: BodySource
  readonly #gunzip: Gunzip | undefined
  #controller: Controller | undefined
  #unread: Buffer[] = []
  #unreadBytes = 0
  #isWanted = false
  /** Whether `gather` takes the body past the stream. */
  #gathers = false
  #state: 'arriving' | 'whole' | 'over' = 'arriving'

  constructor(source: BodySource, isGzip: boolean) {
    this.#source = source
    this.#gunzip = isGzip ? this.#createGunzip() : undefined
    this.stream = new ReadableStream({
      type: 'bytes',
      start: (controller) => {
        this.#controller = controller
      },
      // With a signal not at once, so that an abort right after a read has begun still counts.
      pull: () => (source.signal ? queueMicrotask(() => this.#pull()) : this.#pull()),
      cancel: (reason) => this.#stop(reason ?? new DOMException('The operation was aborted.', 'AbortError')),
    })
  }

  /** Whether it takes more. If not, the source is told to resume later. */
  write(chunk: Buffer): boolean {
    return this.#gunzip ? this.#gunzip.write(chunk) : this.#keep(chunk)
  }

  end(): void {
    if (this.#gunzip) this.#gunzip.end()
    else this.#finish()
  }

  /** The whole body, with one copy less than reading the stream makes. The stream must be untouched, and ends up used. */
  async gather(): Promise<Buffer> {
    this.#gathers = true
    // This resumes a paused source. Nothing is put into the stream any more, so it settles only at the end.
    await this.stream.getReader().read()
    return Buffer.concat(this.#unread.splice(0))
  }

  /** The connection has broken, or the bytes make no sense. */
  break(cause: unknown): void {
    this.fail(new TypeError('terminated', { cause }))
  }

  fail(error: unknown): void {
    if (this.#state === 'over') return
    this.#stop(error)
    this.#controller?.error(error)
  }

  #createGunzip(): Gunzip {
    const gunzip = createGunzip(LENIENT_GUNZIP)
    return gunzip
      .on('data', (chunk) => this.#keep(chunk) || gunzip.pause())
      .on('drain', () => this.#source.resume())
      .on('end', () => this.#finish())
      .on('error', (error) => this.break(error))
  }

  #keep(chunk: Buffer): boolean {
    if (this.#state !== 'arriving' || chunk.length === 0) return true
    this.#unread.push(chunk)
    this.#unreadBytes += chunk.length
    this.#flush()
    return this.#gathers || this.#unreadBytes < MAX_UNREAD_BYTES
  }

  #finish(): void {
    if (this.#state === 'arriving') this.#state = 'whole'
    this.#flush()
  }

  #pull(): void {
    const wasFull = this.#unreadBytes >= MAX_UNREAD_BYTES
    this.#isWanted = true
    this.#flush()
    if (wasFull && this.#state === 'arriving') (this.#gunzip ?? this.#source).resume()
  }

  #flush(): void {
    const [controller, { signal }] = [this.#controller as Controller, this.#source]
    if (!this.#isWanted || this.#state === 'over') return
    if (signal?.aborted) return this.fail(signal.reason)
    if (this.#unreadBytes > 0 && !this.#gathers) {
      // The stream takes over the whole buffer of what it is given, and ours are shared.
      const bytes = new Uint8Array(this.#unreadBytes)
      let offset = 0
      for (const chunk of this.#unread.splice(0)) {
        bytes.set(chunk, offset)
        offset += chunk.length
      }
      this.#unreadBytes = 0
      this.#isWanted = false
      controller.enqueue(bytes)
    }
    if (this.#state !== 'whole') return
    this.#state = 'over'
    controller.close()
    controller.byobRequest?.respond(0)
  }

  #stop(reason: unknown): void {
    this.#state = 'over'
    this.#unread = []
    this.#gunzip?.destroy()
    this.#source.abort(reason)
  }
}
