import { stringify } from 'node:querystring'
import type { Dispatcher } from 'undici'
import type { CallOptions } from '../context/options.js'
import { type HeadersInput, toHeaderRecord } from '../core/headers.js'

export interface ServiceRequest extends Dispatcher.DispatchOptions {
  evenkeel?: CallOptions | undefined
  servername?: string | undefined
  /** Its origin is already an instance, whose host may well look like a service. */
  balanced?: true | undefined
}

/** The engine's own copy of a request: rules can read its query from the path, and its headers more than once. */
export function normalize(given: ServiceRequest): ServiceRequest {
  // undici builds its options in a way that makes every read of them slow. A copy that always starts from the same
  // fields is quick to read and to copy again, which wins back much of what balancing costs.
  const blank: Partial<ServiceRequest> = {
    origin: undefined,
    path: undefined,
    method: undefined,
    headers: undefined,
    body: undefined,
    bodyTimeout: undefined,
    servername: undefined,
  }
  const request: ServiceRequest = Object.assign(blank, given)
  const { query, headers, path } = request
  if (headers && 'next' in headers && Symbol.iterator in headers)
    request.headers = toHeaderRecord(headers as HeadersInput)
  // undici refuses a query on top of a path that has one, so that case is left for it to see.
  if (query && !/[?#]/.test(path)) {
    const search = stringify(query)
    request.path = search ? `${path}?${search}` : path
    request.query = undefined
  }
  return request
}
