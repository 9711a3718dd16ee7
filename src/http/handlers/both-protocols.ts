import type { IncomingHttpHeaders } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import { type Abort, type RawHandler, type RawHeaders, toUndiciHandler } from './handler.js'

type Controller = Dispatcher.DispatchController

/** For an agent of the user's that may be of undici 8, which drives only handlers of the newer protocol. */
export function withBothProtocols(dispatch: Dispatcher['dispatch']): Dispatcher['dispatch'] {
  return (options, handler) => dispatch(options, toUndiciHandler(new BilingualHandler(handler as RawHandler)))
}

class BilingualHandler implements RawHandler {
  readonly #handler: RawHandler

  constructor(handler: RawHandler) {
    this.#handler = handler
  }

  onRequestStart(controller: Controller): void {
    this.onConnect((reason) => controller.abort(reason as Error))
  }

  onResponseStart(controller: Controller, statusCode: number, headers: IncomingHttpHeaders, statusText = ''): void {
    if (this.onHeaders(statusCode, toRaw(headers), () => controller.resume(), statusText) === false) controller.pause()
  }

  onRequestUpgrade(_controller: Controller, statusCode: number, headers: IncomingHttpHeaders, socket: Duplex): void {
    this.onUpgrade(statusCode, toRaw(headers), socket)
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    if (this.onData(chunk) === false) controller.pause()
  }

  onResponseEnd(_controller: Controller, trailers: IncomingHttpHeaders | undefined): void {
    this.onComplete(toRaw(trailers ?? {}))
  }

  onResponseError(_controller: Controller, error: unknown): void {
    this.onError(error)
  }

  onConnect(abort: Abort): void {
    this.#handler.onConnect(abort)
  }

  onHeaders(statusCode: number, headers: RawHeaders, resume: () => void, statusText: string): boolean {
    return this.#handler.onHeaders(statusCode, headers, resume, statusText)
  }

  onUpgrade(statusCode: number, headers: RawHeaders, socket: Duplex): void {
    this.#handler.onUpgrade?.(statusCode, headers, socket)
  }

  onData(chunk: Buffer): boolean {
    return this.#handler.onData(chunk)
  }

  onComplete(trailers: RawHeaders | null): void {
    this.#handler.onComplete(trailers)
  }

  onError(error: unknown): void {
    this.#handler.onError(error)
  }
}

/** Not the controller's own raw headers, which an interceptor below does not keep up to date. */
function toRaw(headers: IncomingHttpHeaders): RawHeaders {
  return Object.entries(headers)
    .flatMap(([name, values = []]) => [values].flat().flatMap((value) => [name, value]))
    .map((text) => Buffer.from(text, 'latin1'))
}
