import { EvenkeelError } from '../../core/errors.js'
import { type HeadersInput, joinHeaders, toHeaderRecord } from '../../support/net/headers.js'
import { type RawHandler, toRawHandler } from '../handlers/handler.js'
import { streamResponse } from '../handlers/substitute.js'
import type { ServiceRequest } from '../request/service-request.js'
import type { Dispatch } from '../transport/transport.js'
import type { Fetch } from './global-fetch.js'

/** Sends a request with a fetch that is not the runtime's own, and gives what comes of it to `handler`. */
export function sendThroughFetch(fetch: Fetch, url: string, request: ServiceRequest, handler: RawHandler): void {
  const controller = new AbortController()
  const { signal } = controller
  const { method, body } = request
  const run = async () => {
    handler.onConnect((reason) => controller.abort(reason))
    signal.throwIfAborted()
    const response = await fetch(url, {
      method,
      headers: joinHeaders(toHeaderRecord(request.headers as HeadersInput)),
      body: method === 'GET' || method === 'HEAD' ? undefined : (body as RequestInit['body']),
      duplex: 'half',
      redirect: 'manual',
      signal,
    })
    if (!response?.headers || !('body' in response))
      throw new EvenkeelError('INVALID_RESPONSE', 'The global fetch was replaced by one that gave no Response.')
    await streamResponse(response, { method, decoded: true }, handler, signal)
  }
  run().then(
    () => handler.onComplete([]),
    (error) => handler.onError(signal.aborted ? signal.reason : unwrapped(error)),
  )
}

/** Where fetch takes no dispatcher, a mock or wrapper is given each attempt, at the instance's address. */
export function viaFetch(fetch: Fetch): Dispatch {
  return (options, handler) => {
    sendThroughFetch(fetch, String(options.origin) + options.path, options, toRawHandler(handler))
    return true
  }
}

/** fetch wraps each failure of the network in a TypeError. */
function unwrapped(error: unknown): unknown {
  const { name, cause } = (error ?? {}) as Partial<Error>
  return name === 'TypeError' && cause !== undefined ? cause : error
}
