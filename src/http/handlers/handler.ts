// undici has two handler protocols. The engine speaks the older one, which passes headers on without parsing them.
import type { AsyncResource } from 'node:async_hooks'
import type { Duplex } from 'node:stream'
import { type Dispatcher, util } from 'undici'

/** Names and values in turn, as bytes. */
export type RawHeaders = Buffer[]

export type Abort = (reason?: Error) => void

export interface RawHandler {
  onConnect(abort: Abort): void
  onResponseStarted?(): void
  /** Returning false pauses the body until `resume` is called. */
  onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean
  onUpgrade?(statusCode: number, headers: RawHeaders, socket: Duplex): void
  onData(chunk: Buffer): boolean
  /** The response is whole, but the upload goes on. `onComplete` or `onError` follows once that has ended. */
  onEarlyEnd?(trailers: RawHeaders): void
  onComplete(trailers: RawHeaders | null): void
  onError(error: unknown): void
}

/** Where the header's value is, or -1. `name` is in lower case. */
export function indexOfRawValue(headers: RawHeaders, name: string): number {
  for (let index = 0; index < headers.length; index += 2) {
    const key = headers[index] as Buffer
    if (key.length === name.length && key.toString('latin1').toLowerCase() === name) return index + 1
  }
  return -1
}

export function findRawHeader(headers: RawHeaders, name: string): string | undefined {
  const index = indexOfRawValue(headers, name)
  return index === -1 ? undefined : headers[index]?.toString('latin1')
}

export function toRawHandler(handler: Dispatcher.DispatchHandler): RawHandler {
  return handler.onConnect ? (handler as RawHandler) : new ControllerAdapter(handler)
}

/** undici's types call trailers strings, though they come as bytes. */
export function toUndiciHandler(handler: RawHandler): Dispatcher.DispatchHandler {
  return handler as Dispatcher.DispatchHandler
}

/** Drives a handler of the newer protocol, as interceptors and the fetch of Node 26 use. It is also its controller. */
class ControllerAdapter implements RawHandler, Dispatcher.DispatchController {
  aborted = false
  paused = false
  reason: Error | null = null
  rawHeaders: RawHeaders | null = null
  rawTrailers: RawHeaders | null = null
  readonly #handler: Dispatcher.DispatchHandler
  #abort: Abort | undefined
  #resume: (() => void) | undefined

  constructor(handler: Dispatcher.DispatchHandler) {
    this.#handler = handler
  }

  abort(reason: Error): void {
    if (this.aborted) return
    this.aborted = true
    this.reason = reason
    this.#abort?.(reason)
  }

  pause(): void {
    this.paused = true
  }

  resume(): void {
    if (!this.paused) return
    this.paused = false
    this.#resume?.()
  }

  onConnect(abort: Abort): void {
    this.#abort = abort
    this.#handler.onRequestStart?.(this, undefined)
  }

  onResponseStarted(): void {
    this.#handler.onResponseStarted?.()
  }

  onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    this.#resume = resume
    this.rawHeaders = headers
    this.#handler.onResponseStart?.(this, statusCode, util.parseHeaders(headers), statusText)
    return !this.paused
  }

  onUpgrade(statusCode: number, headers: RawHeaders, socket: Duplex): void {
    this.rawHeaders = headers
    this.#handler.onRequestUpgrade?.(this, statusCode, util.parseHeaders(headers), socket)
  }

  onData(chunk: Buffer): boolean {
    this.#handler.onResponseData?.(this, chunk)
    return !this.paused
  }

  onComplete(trailers: RawHeaders | null): void {
    this.rawTrailers = trailers
    this.#handler.onResponseEnd?.(this, util.parseHeaders(trailers ?? []))
  }

  onError(error: unknown): void {
    this.#handler.onResponseError?.(this, error as Error)
  }
}

/** A pooled socket calls back in the context of whoever opened it. This runs the handler in its own call's instead. */
export function inContext(handler: RawHandler, context: AsyncResource): RawHandler {
  return {
    onConnect: (abort) => handler.onConnect(abort),
    onResponseStarted: () => handler.onResponseStarted?.(),
    onHeaders: (...args) => context.runInAsyncScope(() => handler.onHeaders(...args)),
    onUpgrade: (...args) => context.runInAsyncScope(() => handler.onUpgrade?.(...args)),
    onData: (chunk) => context.runInAsyncScope(() => handler.onData(chunk)),
    onEarlyEnd: (trailers) => context.runInAsyncScope(() => handler.onEarlyEnd?.(trailers)),
    onComplete: (trailers) => context.runInAsyncScope(() => handler.onComplete(trailers)),
    onError: (error) => context.runInAsyncScope(() => handler.onError(error)),
  }
}
