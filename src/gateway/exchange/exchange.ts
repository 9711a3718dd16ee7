import type { IncomingMessage } from 'node:http'
import type { Target } from '../../http/transport/transport.js'
import type { CallOptions } from '../../options/options.js'
import { parseCookies } from '../../support/net/cookies.js'
import { type HeaderRecord, joinValues } from '../../support/net/headers.js'
import { type Span, splitPath } from '../../support/patterns/path-pattern.js'
import type { GatewaySettings } from '../settings/settings.js'
import { valuesOf } from '../text/header-values.js'
import { normalizePath } from '../text/path-spellings.js'
import type { Content, GatewayAnswer, GatewayCaller, GatewayExchange } from '../types.js'
import { EMPTY, toBytes } from './content.js'
import type { Downstream } from './downstream.js'
import { clientAddressOf, publicOriginOf } from './forwarded.js'
import type { IncomingBody } from './incoming-body.js'
import type { RequestLine } from './request-line.js'

/** A caller, and what the gateway can do in their name. */
export interface Identity {
  readonly caller: GatewayCaller
  /** Whether a browser sends the proof by itself, also when another site has made the request. */
  readonly isAmbient: boolean
  /** Of a browser's session. An answer in place of the token is for when that has run out. */
  readonly login?: { readonly registration: string; accessToken(exchange: Exchange): Promise<string | GatewayAnswer> }
  /** Asks again whether the token or the session is good. Rejects if that cannot be told. */
  stillHolds?(): Promise<boolean>
}

/** The access token of the registration, or else of the caller's own login. */
export type TokenSource = (
  exchange: Exchange,
  registration: string | undefined,
) => Promise<string | GatewayAnswer | undefined>

/** The members that `GatewayExchange` lacks are for the built-in predicates and filters. */
export class Exchange implements GatewayExchange {
  readonly downstream: Downstream
  /** The settings that were in force when the request came. */
  readonly settings: GatewaySettings
  readonly headers: HeaderRecord
  /** As the client spelled it. */
  readonly originalPath: string
  /** As the route saw it, before any filter changed it. */
  readonly routedPath: string
  /** As the client named it, in an absolute target or else in Host. */
  readonly originalHost: string
  method: string
  path: string
  query: string
  body: Buffer | IncomingBody | undefined
  variables: Record<string, string> = {}
  /** What `{*name}` captured. */
  span: Span | undefined
  route: GatewayExchange['route']
  target: Target | undefined
  call: CallOptions | undefined
  /** The Host header for the service. Default: the instance's address. */
  upstreamHost: string | undefined
  identity: Identity | undefined
  tokenFor: TokenSource | undefined
  principal: string | undefined
  failure: unknown
  forwards = 0
  prefixed = false
  #attributes: Map<unknown, unknown> | undefined
  #split: { path: string; segments: string[] } | undefined
  #reading: Promise<Buffer> | undefined

  constructor(downstream: Downstream, settings: GatewaySettings, { method, path, query, headers, body }: RequestLine) {
    this.downstream = downstream
    this.settings = settings
    this.method = method
    this.originalPath = path
    this.path = this.routedPath = normalizePath(path, settings.path.mergeSlashes)
    this.originalHost = String(headers.host ?? '')
    this.query = query
    this.headers = headers
    this.body = body
  }

  get incoming(): IncomingMessage {
    return this.downstream.incoming
  }

  get caller(): GatewayCaller | undefined {
    return this.identity?.caller
  }

  get signal(): AbortSignal {
    return this.downstream.signal
  }

  get responseHeaders(): HeaderRecord {
    this.downstream.headers ??= {}
    return this.downstream.headers
  }

  get attributes(): Map<unknown, unknown> {
    this.#attributes ??= new Map()
    return this.#attributes
  }

  get fromTrustedProxy(): boolean {
    return this.settings.trustedProxies?.test(this.downstream.address) ?? false
  }

  get clientAddress(): string {
    return clientAddressOf(this.downstream, this.settings.trustedProxies)
  }

  /** The gateway's origin as the client knows it, which trusted proxies may report. */
  get publicOrigin(): string | undefined {
    return publicOriginOf(this.downstream, this.originalHost, this.fromTrustedProxy)
  }

  get segments(): readonly string[] {
    if (this.#split?.path !== this.path) this.#split = { path: this.path, segments: splitPath(this.path) }
    return this.#split.segments
  }

  header(name: string): string | undefined {
    const key = name.toLowerCase()
    const values = valuesOf(this.headers, key)
    return values.length === 0 ? undefined : joinValues(key, values)
  }

  cookie(name: string): string | undefined {
    return parseCookies(this.header('cookie')).find(([key]) => key === name)?.[1]
  }

  param(name: string): string | undefined {
    return this.params(name)[0]
  }

  params(name: string): string[] {
    return new URLSearchParams(`?${this.query}`).getAll(name)
  }

  async readBody(maxBytes = this.settings.limits.maxBufferedBody): Promise<Buffer> {
    if (this.body === undefined || Buffer.isBuffer(this.body)) return this.body ?? EMPTY
    this.#reading ??= this.body.collect(this.downstream.buffer(maxBytes))
    this.body = await this.#reading
    return this.body
  }

  setBody(content: Content): void {
    this.body = toBytes(content, this.headers)
  }

  /** The same request at another path. A streamed body that was already sent is left out. */
  forwardedTo(path: string): Exchange {
    const { method, query, headers } = this
    const body = Buffer.isBuffer(this.body) || !this.body?.started ? this.body : undefined
    const next = new Exchange(this.downstream, this.settings, { method, path, query, headers: { ...headers }, body })
    next.#attributes = this.attributes
    next.variables = { ...this.variables }
    next.route = this.route
    next.identity = this.identity
    next.tokenFor = this.tokenFor
    next.principal = this.principal
    next.failure = this.failure
    next.forwards = this.forwards + 1
    return next
  }
}
