import { parseCookies } from '../../support/net/cookies.js'
import type { Exchange } from '../exchange/exchange.js'
import { appendValue } from '../text/header-values.js'

/** The gateway's own cookies: the session's, and those whose names go on from it after a dot. */
export class OwnCookies {
  readonly session: string
  readonly #baseUrl: string | undefined

  constructor(session: string, baseUrl: string | undefined) {
    this.session = session
    this.#baseUrl = baseUrl
  }

  /** Takes them off the request, so that no service gets them. */
  take({ headers }: Exchange): Map<string, string> {
    const own = new Map<string, string>()
    if (typeof headers.cookie !== 'string' || !headers.cookie.includes(this.session)) return own
    const others = headers.cookie.split(';').filter((pair) => {
      const [name = '', value = ''] = parseCookies(pair)[0] ?? []
      const isOwn = name === this.session || name.startsWith(`${this.session}.`)
      if (isOwn && !own.has(name)) own.set(name, value)
      return !isOwn
    })
    if (others.length > 0) headers.cookie = others.join(';').trim()
    else delete headers.cookie
    return own
  }

  /** Without `maxAge`, in seconds, it lasts until the browser is closed. */
  set(exchange: Exchange, name: string, value: string, path: string, maxAge?: number): void {
    const isSecure = this.originOf(exchange).startsWith('https:')
    const attributes = [`Path=${path || '/'}`, maxAge !== undefined && `Max-Age=${maxAge}`, isSecure && 'Secure']
    const cookie = [`${name}=${value}`, ...attributes.filter(Boolean), 'HttpOnly', 'SameSite=Lax'].join('; ')
    appendValue(exchange.responseHeaders, 'set-cookie', cookie)
  }

  originOf(exchange: Exchange): string {
    return this.#baseUrl ? new URL(this.#baseUrl).origin : (exchange.publicOrigin ?? '')
  }
}
