import { GatewayError } from '../../errors.js'
import type { Exchange } from '../../exchange/exchange.js'
import { publicPrefixOf } from '../../exchange/forwarded.js'

/** Where browsers find the gateway. A proxy in front may publish it under a prefix, which it takes off each request. */
export class Site {
  readonly basePath: string
  readonly #origin: string | undefined
  readonly #prefix: string | undefined

  constructor(baseUrl: string | undefined, basePath: string) {
    const url = baseUrl === undefined ? undefined : new URL(baseUrl)
    const path = url?.pathname.replace(/\/+$/, '')
    this.basePath = basePath
    this.#origin = url?.origin
    if (path) this.#prefix = path.endsWith(basePath) ? path.slice(0, path.length - basePath.length) : path
  }

  originOf(exchange: Exchange): string {
    return this.#origin ?? exchange.publicOrigin ?? ''
  }

  prefixOf(exchange: Exchange): string {
    return this.#prefix ?? (exchange.fromTrustedProxy ? publicPrefixOf(exchange.downstream) : '')
  }

  /** The path below which browsers see the gateway's own. */
  baseOf(exchange: Exchange): string {
    return this.prefixOf(exchange) + this.basePath
  }

  /** The URL that a template of the settings stands for. */
  expand(template: string, exchange: Exchange, registrationId: string): URL {
    const origin = URL.parse(this.originOf(exchange))
    if (!origin) throw new GatewayError(400, 'The request names no host.')
    return expandUri(template, origin, this.baseOf(exchange), registrationId)
  }
}

/** Fills in Spring's variables, such as `{baseUrl}`. */
export function expandUri(template: string, origin: URL, basePath: string, registrationId: string): URL {
  const values: Record<string, string> = {
    baseUrl: origin.origin + basePath,
    baseScheme: origin.protocol.slice(0, -1),
    baseHost: origin.hostname,
    basePort: origin.port && `:${origin.port}`,
    basePath,
    action: 'login',
    registrationId,
  }
  return new URL(
    template.replace(/\{(\w+)\}/g, (whole, name) => values[name] ?? whole),
    origin,
  )
}
