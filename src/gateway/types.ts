// What routes, plugins and their authors see.
import type { IncomingMessage } from 'node:http'
import type { CallOptions } from '../options/options.js'
import type { HeaderRecord, HeadersInput } from '../support/net/headers.js'

export type Awaitable<T> = T | Promise<T>

/** Text and bytes are sent as they are, and any other value as JSON. */
export type Content = string | Uint8Array | object | number | boolean

/** Someone whose token, password or session the gateway has checked. */
export interface GatewayCaller {
  readonly name: string
  /** Such as `SCOPE_orders.read` or `ROLE_ADMIN`. */
  readonly authorities: readonly string[]
  /** Of the access token, or after a login of the ID token. */
  readonly claims: Readonly<Record<string, unknown>>
}

/** One request on its way through the gateway. What filters change here is what the service gets. */
export interface GatewayExchange {
  /** The request as it came. Do not read its stream; use `readBody`. */
  readonly incoming: IncomingMessage
  method: string
  /** Percent-encoded, without the query. */
  path: string
  /** Percent-encoded, without the `?`. */
  query: string
  /** With lower-case names. A repeated header is a list. */
  readonly headers: HeaderRecord
  /** Set on whatever response is sent, errors included. */
  readonly responseHeaders: HeaderRecord
  /** What `{name}` captured in Path and Host, decoded. */
  readonly variables: Record<string, string>
  /** For filters to pass values to each other. */
  readonly attributes: Map<unknown, unknown>
  /** `undefined` while predicates run. */
  readonly route: { readonly id: string; readonly metadata: Readonly<Record<string, unknown>> } | undefined
  /** The peer's address or, behind trusted proxies, the address that they report. */
  readonly clientAddress: string
  /** Aborts when the client goes away. */
  readonly signal: AbortSignal
  /** In a circuit breaker's fallback, what went wrong. */
  readonly failure: unknown
  /** Set by `security` before the filters run. */
  readonly caller: GatewayCaller | undefined
  /** The caller's name, unless a filter of yours sets another. It is the rate limiter's default key. */
  principal: string | undefined
  /** Overrides for the call to the service, such as `hashKey`. Replace it; do not change it in place. */
  call: CallOptions | undefined
  header(name: string): string | undefined
  cookie(name: string): string | undefined
  /** The first value of a query parameter, decoded. */
  param(name: string): string | undefined
  /** The whole body, which is still sent on. Fails with 413 beyond `limits.maxBufferedBody`. */
  readBody(): Promise<Buffer>
  setBody(content: Content): void
}

export interface GatewayResponse {
  status: number
  /** With lower-case names. A repeated header is a list. */
  readonly headers: HeaderRecord
  /** The whole body, decompressed, which is still sent on. Fails with 502 beyond `limits.maxBufferedBody`. */
  readBody(): Promise<Buffer>
  setBody(content: Content): void
}

/** A response of your own. A `Response` from fetch fits, and an async iterable body is streamed. */
export interface GatewayAnswer {
  readonly status: number
  readonly headers?: HeadersInput
  readonly body?: Content | AsyncIterable<Uint8Array | string> | null
}

// biome-ignore lint/suspicious/noConfusingVoidType: a function without a return statement must fit
export type FilterResult = Awaitable<GatewayAnswer | undefined | void>

/** Once `pre` has let a request through, exactly one of `post` and `onError` follows. */
export interface GatewayFilter {
  /** Lower runs first on the way in, and last on the way out. Default: its position from 1, or 0 if it is global. */
  readonly order?: number
  /** An answer ends the request here. */
  pre?(exchange: GatewayExchange): FilterResult
  /** Runs before the response's head is sent. An answer replaces the response. */
  post?(exchange: GatewayExchange, response: GatewayResponse): FilterResult
  /** An answer stands in for the error. */
  onError?(exchange: GatewayExchange, error: unknown): FilterResult
}

export type GatewayPredicate = (exchange: GatewayExchange) => Awaitable<boolean>
export type GatewayHandler = (exchange: GatewayExchange) => Awaitable<GatewayAnswer>
export type GatewayErrorHandler = (exchange: GatewayExchange, error: unknown, status: number) => FilterResult

/** Makes a predicate or a filter that routes can name. */
export interface GatewayFactory<Made> {
  /** Its arguments, in shortcut order. With a single name that ends in `...`, that one gathers every value. */
  readonly args?: readonly string[]
  /** Runs when a route is loaded. Throw to refuse the arguments. */
  create(args: Readonly<Record<string, unknown>>, context: { readonly routeId: string }): Made
}

/** `Name=a, b`, or the same in full. */
export type NamedDefinition = string | { readonly name: string; readonly args?: Readonly<Record<string, unknown>> }

export type PredicateDefinition =
  | NamedDefinition
  | GatewayPredicate
  | { readonly and: readonly PredicateDefinition[] }
  | { readonly or: readonly PredicateDefinition[] }
  | { readonly not: PredicateDefinition }

export type FilterDefinition = NamedDefinition | GatewayFilter

export interface RouteDefinition {
  readonly id?: string
  /** `lb://service`, `lb:ws://service`, `http(s)://host`, `ws(s)://host`, `forward:/path` or `no://op`. */
  readonly uri: string
  readonly predicates?: readonly PredicateDefinition[]
  readonly filters?: readonly FilterDefinition[]
  readonly order?: number
  readonly enabled?: boolean
  readonly metadata?: Readonly<Record<string, unknown>>
}
