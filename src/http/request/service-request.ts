import { stringify } from 'node:querystring'
import type { Dispatcher } from 'undici'
import type { ServiceInstance } from '../../core/instance.js'
import type { CallOptions, ConnectionSettings } from '../../options/options.js'
import { copyHeaders, type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'

export interface BalancedRequestInit extends RequestInit {
  /** Overrides for this call. */
  readonly evenkeel?: CallOptions
}

export interface ServiceRequest extends Dispatcher.DispatchOptions {
  evenkeel?: CallOptions | undefined
  servername?: string | undefined
  /** The instance that its origin already is, whose host may well look like a service. */
  balanced?: ServiceInstance | undefined
  /** Its reader wants the body whole. Up to this many bytes then belong to the attempt, its timeouts and retries. */
  bufferUpTo?: number | undefined
  /** Laid over the service's own settings for connections. */
  connection?: ConnectionSettings | undefined
}

/** The engine's own copy of a request: rules can read its query from the path, and its headers at any time. */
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
  const { query, headers, path, idempotent } = request
  request.headers = copyHeaders(headers as HeadersInput) as ServiceRequest['headers']
  // undici has a flag of its own for this.
  if (idempotent !== undefined) request.evenkeel = { idempotent, ...request.evenkeel }
  // undici refuses a query on top of a path that has one, so that case is left for it to see.
  if (query && !/[?#]/.test(path)) {
    const search = stringify(query)
    request.path = search ? `${path}?${search}` : path
    request.query = undefined
  }
  return request
}

/** Those that the request has already stay as they are. */
export function addHeaders(request: ServiceRequest, headers: Readonly<Record<string, string>>): void {
  request.headers = { ...headers, ...toHeaderRecord(request.headers as HeadersInput) }
}
