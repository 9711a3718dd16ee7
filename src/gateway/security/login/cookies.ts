import { parseCookies } from '../../../support/net/cookies.js'
import type { Exchange } from '../../exchange/exchange.js'
import type { CookieAttributes, SessionSettings } from '../../settings/session.js'
import { appendValue } from '../../text/header-values.js'
import type { Site } from './site.js'

/** A browser sends one for each domain and path that has ever set it, and the stale one may come first. */
const MAX_SESSION_COOKIES = 4

/** What a browser has sent of the gateway's own cookies. */
export interface SentCookies {
  readonly sessionIds: readonly string[]
  /** By what follows the session cookie's name and a dot. */
  readonly others: ReadonlyMap<string, string>
}

const NONE: SentCookies = { sessionIds: [], others: new Map() }

/** The gateway's own cookies: the session's, and those whose names go on from it after a dot. */
export class OwnCookies {
  readonly #name: string
  readonly #attributes: CookieAttributes
  readonly #site: Site

  constructor({ cookie, cookieAttributes }: SessionSettings, site: Site) {
    this.#name = cookie
    this.#attributes = cookieAttributes
    this.#site = site
  }

  /** Whether browsers leave the session cookie out of a redirect that began at another site. */
  get isStrict(): boolean {
    return this.#attributes.sameSite === 'Strict'
  }

  /** Takes them off the request, so that no service gets them. */
  take({ headers }: Exchange): SentCookies {
    if (typeof headers.cookie !== 'string' || !headers.cookie.includes(this.#name)) return NONE
    const sessionIds: string[] = []
    const others = new Map<string, string>()
    const rest: string[] = []
    for (const pair of headers.cookie.split(';')) {
      const [name = '', value = ''] = parseCookies(pair)[0] ?? []
      if (name === this.#name) sessionIds.push(value)
      else if (name.startsWith(`${this.#name}.`)) others.set(name.slice(this.#name.length + 1), value)
      else rest.push(pair)
    }
    if (rest.length > 0) headers.cookie = rest.join(';').trim()
    else delete headers.cookie
    return { sessionIds: sessionIds.slice(0, MAX_SESSION_COOKIES), others }
  }

  /** Also after `take`. */
  wasSent({ incoming }: Exchange, suffix: string): boolean {
    return parseCookies(incoming.headers.cookie).some(([name]) => name === `${this.#name}.${suffix}`)
  }

  /** An empty id removes it. */
  setSession(exchange: Exchange, id: string): void {
    const { path = this.#site.baseOf(exchange), maxAge } = this.#attributes
    this.#set(exchange, `${this.#name}=${id}`, { ...this.#attributes, path, maxAge: id ? maxAge || undefined : 0 })
  }

  /** Such a cookie must come along with the provider's redirect, whatever the session's does. */
  setOther(exchange: Exchange, suffix: string, value: string, maxAge: number): void {
    const sameSite = this.#attributes.sameSite === 'None' ? 'None' : 'Lax'
    this.#set(exchange, `${this.#name}.${suffix}=${value}`, {
      ...this.#attributes,
      path: '/',
      httpOnly: true,
      sameSite,
      maxAge,
    })
  }

  #set(exchange: Exchange, pair: string, attributes: CookieAttributes): void {
    const { path, domain, maxAge, httpOnly, sameSite, partitioned } = attributes
    const { secure = this.#site.originOf(exchange).startsWith('https:') } = attributes
    // Browsers drop a cookie that breaks the rules of its prefix, or that crosses sites without being secure.
    const mustBeSecure = /^__(?:host|secure|http)-/i.test(pair) || sameSite === 'None' || partitioned
    const parts = [
      pair,
      `Path=${/^__host-/i.test(pair) ? '/' : path || '/'}`,
      domain && `Domain=${domain}`,
      typeof maxAge === 'number' && `Max-Age=${Math.ceil(maxAge / 1000)}`,
      (secure || mustBeSecure) && 'Secure',
      httpOnly && 'HttpOnly',
      sameSite !== 'omitted' && `SameSite=${sameSite}`,
      partitioned && 'Partitioned',
    ]
    appendValue(exchange.responseHeaders, 'set-cookie', parts.filter(Boolean).join('; '))
  }
}
