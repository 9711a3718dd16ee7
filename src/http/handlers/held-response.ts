import type { Duplex } from 'node:stream'
import type { Abort, RawHandler, RawHeaders } from './handler.js'

/** Once this much of a held body has come, its connection is paused. */
const MAX_HELD_BYTES = 64 * 1024

export interface ResponseHead {
  readonly statusCode: number
  readonly headers: RawHeaders
  readonly statusText: string
  readonly resume: () => void
  readonly socket?: Duplex
}

export type Ending = { readonly trailers: RawHeaders | null } | { readonly error: unknown }

/** Receives a response before it is known who will read it. Once handed on, it only passes the rest through. */
export class HeldResponse implements RawHandler {
  protected head: ResponseHead | undefined
  protected chunks: Buffer[] | undefined
  /** How it ended, once it has. */
  protected ending: Ending | undefined
  protected heldBytes = 0
  protected maxHeldBytes = MAX_HELD_BYTES
  #reader: RawHandler | undefined
  #readerWantsMore = true
  #readerIsDone = false
  #abort: Abort | undefined
  #cancelled: { reason: unknown } | undefined

  protected get cancelled(): boolean {
    return this.#cancelled !== undefined
  }

  /** Replays what has come so far to `reader`. If the reader throws, so does this. */
  handTo(reader: RawHandler): void {
    const { head, chunks } = this
    this.#reader = reader
    this.chunks = undefined
    if (head) reader.onResponseStarted?.()
    if (head?.socket) {
      this.#readerIsDone = true
      reader.onUpgrade?.(head.statusCode, head.headers, head.socket)
      return
    }
    if (head)
      this.#readerWantsMore = reader.onHeaders(head.statusCode, head.headers, head.resume, head.statusText) !== false
    for (const chunk of chunks ?? []) if (!this.#readerIsDone) this.#readerWantsMore = reader.onData(chunk) !== false
    if (this.ending) this.#passOnEnding()
    else if (this.heldBytes >= this.maxHeldBytes && this.#readerWantsMore) head?.resume()
  }

  cancel(reason: unknown): void {
    if (this.#cancelled) return
    this.#cancelled = { reason }
    const ended = this.ending !== undefined
    this.ending = { error: reason }
    this.chunks = undefined
    if (!this.#reader) this.head?.socket?.destroy()
    if (!ended && !this.head?.socket) this.abortUpstream(reason)
    this.#passOnEnding()
  }

  /** Its reader is told that the body is whole, and its source that nobody wants more. */
  endHere(): void {
    if (this.ending) return
    this.ending = { trailers: null }
    this.abortUpstream(new Error('The reader wants no more of the response.'))
    this.#passOnEnding()
  }

  onConnect(abort: Abort): void {
    this.#abort = abort
    if (this.#cancelled) abort(this.#cancelled.reason as Error)
  }

  onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    if (statusCode < 200 || this.ending) return true
    this.head = { statusCode, headers, statusText, resume }
    this.onHead(this.head)
    return this.#readerWantsMore
  }

  onUpgrade(statusCode: number, headers: RawHeaders, socket: Duplex): void {
    if (this.ending) return void socket.destroy()
    this.head = { statusCode, headers, statusText: '', resume() {}, socket }
    this.onHead(this.head)
    this.onComplete(null)
  }

  onData(chunk: Buffer): boolean {
    if (this.ending) return true
    if (this.#reader) return this.#reader.onData(chunk)
    this.chunks ??= []
    this.chunks.push(chunk)
    this.heldBytes += chunk.length
    return this.heldBytes < this.maxHeldBytes
  }

  onEarlyEnd(trailers: RawHeaders): void {
    if (!this.ending) this.#reader?.onEarlyEnd?.(trailers)
  }

  onComplete(trailers: RawHeaders | null): void {
    this.#end({ trailers })
  }

  onError(error: unknown): void {
    this.#end({ error })
  }

  /** The source then fails with `reason`. */
  protected abortUpstream(reason: unknown): void {
    this.#abort?.(reason as Error)
  }

  /** For subclasses. They may hand the response on, or cancel it, from inside either. */
  protected onHead(_head: ResponseHead): void {}
  protected onEnding(_ending: Ending): void {}

  #end(ending: Ending): void {
    if (this.ending) return
    this.ending = ending
    this.onEnding(ending)
    this.#passOnEnding()
  }

  #passOnEnding(): void {
    const { ending } = this
    if (!ending || !this.#reader || this.#readerIsDone) return
    this.#readerIsDone = true
    if ('error' in ending) this.#reader.onError(ending.error)
    else this.#reader.onComplete(ending.trailers)
  }
}
