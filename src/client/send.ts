import { Readable } from 'node:stream'
import type { Engine } from '../engine/engine.js'
import type { Fetcher } from '../http/fetch/fetch.js'
import type { Abort, RawHandler, RawHeaders } from '../http/handlers/handler.js'
import type { ServiceRequest } from '../http/request/service-request.js'
import type { CallOptions } from '../options/options.js'
import { onAbort } from '../support/abort.js'
import { tooLarge } from './compression.js'
import { invalidResponse, type Subject } from './errors.js'
import type { ClientRequest } from './messages.js'
import type { EndpointPlan } from './plan.js'

export type Message = Pick<ClientRequest, 'method' | 'path' | 'headers' | 'body'>

export interface RawResponse {
  readonly status: number
  readonly headers: RawHeaders
  readonly body: Buffer | Readable
}

/** What stays the same from a request to the redirects that follow it. */
export interface Delivery {
  readonly engine: Engine
  readonly fetcher: Fetcher
  readonly subject: Subject
  readonly plan: EndpointPlan
  readonly overrides: CallOptions
  readonly signal: AbortSignal | undefined
  /** Whether a 2xx body is handed over as it comes. */
  readonly streams: boolean
}

export const isSuccess = (status: number) => status >= 200 && status < 300

/** Sends one request through the engine, whose retries are the only ones. */
export function sendMessage(delivery: Delivery, { method, path, headers, body }: Message): Promise<RawResponse> {
  const { fetcher, plan, overrides, streams } = delivery
  const request = { method, path, headers, body, evenkeel: overrides, bufferUpTo: streams ? undefined : plan.maxBytes }
  return new Promise((resolve, reject) => {
    fetcher.send(plan.target, request as ServiceRequest, new Receiver(delivery, resolve, reject))
  })
}

class Receiver implements RawHandler {
  readonly #delivery: Delivery
  readonly #resolve: (response: RawResponse) => void
  readonly #reject: (error: unknown) => void
  readonly #chunks: Buffer[] = []
  #stopListening: (() => void) | undefined
  #abort: Abort | undefined
  #status = 0
  #headers: RawHeaders = []
  #size = 0
  #stream: Readable | undefined

  constructor(delivery: Delivery, resolve: (response: RawResponse) => void, reject: (error: unknown) => void) {
    this.#delivery = delivery
    this.#resolve = resolve
    this.#reject = reject
  }

  onConnect(abort: Abort): void {
    const { signal } = this.#delivery
    this.#abort = abort
    if (signal?.aborted) abort(signal.reason)
    else if (signal) this.#stopListening ??= onAbort(signal, () => this.#abort?.(signal.reason))
  }

  onHeaders(status: number, headers: RawHeaders, resume: () => void): boolean {
    this.#status = status
    this.#headers = headers
    if (!this.#delivery.streams || !isSuccess(status)) return true
    this.#stream = new Readable({
      read: resume,
      destroy: (error, done) => {
        this.#abort?.(error ?? undefined)
        done(error)
      },
    })
    // An error may come before the caller has the stream. Reading it then throws that error.
    this.#stream.on('error', () => {})
    this.#resolve({ status, headers, body: this.#stream })
    return true
  }

  onData(chunk: Buffer): boolean {
    if (this.#stream) return this.#stream.push(chunk)
    const { subject, plan } = this.#delivery
    this.#size += chunk.length
    // The engine ends the call with what a handler throws.
    if (this.#size > plan.maxBytes) throw invalidResponse(subject, this.#status, tooLarge(plan.maxBytes))
    this.#chunks.push(chunk)
    return true
  }

  onComplete(): void {
    this.#release()
    if (this.#stream) this.#stream.push(null)
    else this.#resolve({ status: this.#status, headers: this.#headers, body: Buffer.concat(this.#chunks, this.#size) })
  }

  onError(error: unknown): void {
    this.#release()
    if (this.#stream) this.#stream.destroy(error as Error)
    else this.#reject(error)
  }

  #release(): void {
    this.#abort = undefined
    this.#stopListening?.()
  }
}
