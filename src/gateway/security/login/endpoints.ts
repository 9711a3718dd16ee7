import type { Exchange } from '../../exchange/exchange.js'
import type { GatewayAnswer } from '../../types.js'
import type { OwnCookies, SentCookies } from './cookies.js'
import type { LiveSessions } from './live-sessions.js'
import type { Sessions } from './sessions.js'
import type { Site } from './site.js'
import type { LoginClient } from './user.js'

export type LoginEndpoint = (exchange: Exchange, sent: SentCookies) => Promise<GatewayAnswer>

/** By method and path, as in `GET /login`. */
export type LoginEndpoints = readonly (readonly [string, LoginEndpoint])[]

/** What the endpoints of logging in and out work with. */
export interface LoginParts {
  readonly logins: readonly LoginClient[]
  readonly sessions: Sessions
  readonly live: LiveSessions
  readonly cookies: OwnCookies
  readonly site: Site
  warn(message: string): void
}
