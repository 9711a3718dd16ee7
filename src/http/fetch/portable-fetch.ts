import { type Dispatcher, fetch as undiciFetch } from 'undici'
import type { Dispatch } from '../transport/transport.js'
import { asFetched } from './as-fetched.js'

/** undici's fetch between the runtime's own `Request` and `Response`, for where the runtime's fetch cannot be used. */
export async function portableFetch(
  input: URL | Request,
  init: RequestInit | undefined,
  dispatch: Dispatch,
): Promise<Response> {
  const request = new Request(input, init)
  const { url, method, redirect, signal } = request
  const headers = [...request.headers]
  // As bytes it has a length and can follow a redirect. But a stream, which a Request may hide, need never end.
  const isWhole = init?.body != null && !(typeof init.body === 'object' && Symbol.asyncIterator in init.body)
  const body = isWhole ? await request.arrayBuffer() : request.body
  const dispatcher = { dispatch } as Dispatcher
  const response = await undiciFetch(url, { method, headers, body, redirect, signal, dispatcher, duplex: 'half' })
  const { status, statusText } = response
  const own = new Response(response.body, { status, statusText, headers: [...response.headers] })
  return asFetched(own, response.url, response.redirected)
}
