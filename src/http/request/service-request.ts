import type { Agent, ClientRequestArgs } from 'node:http'
import type { Socket } from 'node:net'
import { stringify } from 'node:querystring'
import type { Dispatcher } from 'undici'
import type { ServiceInstance } from '../../core/instance.js'
import type { Lifetime } from '../../core/lifetime.js'
import type { CallOptions, ConnectionSettings } from '../../options/options.js'
import { copyHeaders, type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'

export interface BalancedRequestInit extends RequestInit {
  /** Overrides for this call. */
  readonly evenkeel?: CallOptions
}

/** What a request of node:http asks of its connection, where undici's pools could not do it. */
export interface NodeWishes {
  /** Of `net.connect`, `tls.connect` and the parser. They lie over the service's own. */
  readonly options: ClientRequestArgs
  /** The request's own agent, if that makes its connections in its own way, and so may refuse one. */
  readonly agent: Agent | undefined
  /** Is shown each connection before anything is sent on it, and again once its answer is the call's. */
  onConnection(socket: Socket, isAnswering: boolean): void
  /** All of the request has gone to an instance. */
  onSent(): void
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
  /** If set, node:http carries the attempts in place of undici. */
  node?: NodeWishes | undefined
  /** Its reader parses the response as HTTP/1.1, so the head must say how the body ends. */
  needsFraming?: boolean | undefined
  /** Unless the service has a `protocol`, an instance with TLS is offered HTTP/2 and may choose. */
  offersH2?: boolean | undefined
  /** In place of that of the surrounding context. */
  lifetime?: Lifetime | undefined
  /** Set for a gRPC call that is passed on. Its deadline is on the balancer's clock. */
  grpc?: { readonly deadline: number | undefined; readonly usesGrpcPort: boolean } | undefined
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
