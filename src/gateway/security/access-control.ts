import type { Environment } from '../../core/environment.js'
import { throttledWarning } from '../../core/logger.js'
import { quote } from '../../support/text/quote.js'
import { GatewayError } from '../errors.js'
import type { Exchange, Identity, TokenSource } from '../exchange/exchange.js'
import { loginsOf, type SecuritySettings } from '../settings/security.js'
import type { GatewaySettings } from '../settings/settings.js'
import type { SessionStore } from '../stores/sessions.js'
import type { Awaitable, GatewayAnswer, GatewayCaller } from '../types.js'
import { AccessRules } from './access-rules.js'
import { basicCheck } from './basic.js'
import { isProved } from './bearer/access-token.js'
import type { BearerTokens } from './bearer/bearer-tokens.js'
import { isForged } from './browsers/cross-site.js'
import { isNavigation } from './browsers/navigation.js'
import { OwnCookies } from './login/cookies.js'
import { LiveSessions } from './login/live-sessions.js'
import { BrowserLogin } from './login/login.js'
import { logoutEndpoints } from './login/logout.js'
import { Sessions } from './login/sessions.js'
import { Site } from './login/site.js'
import { callerWithRoles, roleMappingOf } from './login/user.js'
import type { Providers } from './providers.js'

/** Tells lane rules and services who is calling. What a client sends in it never gets through. */
const USER_HEADER = 'x-evenkeel-user'
/** Some servers read an underscore as a dash. */
const USER_SPELLINGS = [USER_HEADER, 'x_evenkeel_user', 'x-evenkeel_user', 'x_evenkeel-user']
const RFC_6750 = 'https://tools.ietf.org/html/rfc6750#section-3.1'

/** `undefined` lets the request go on. A refusal is thrown. */
type Outcome = GatewayAnswer | undefined

/** One version of the security settings: it finds out who is calling, and whether they may. */
export class AccessControl {
  readonly #rules: AccessRules
  readonly #site: Site
  readonly #clients: Providers['clients']
  readonly #bearer: BearerTokens | undefined
  readonly #basic: ReturnType<typeof basicCheck> | undefined
  readonly #cookies: OwnCookies
  readonly #sessions: LiveSessions
  readonly #login: BrowserLogin | undefined

  constructor(
    security: SecuritySettings,
    settings: GatewaySettings,
    { bearer, clients }: Providers,
    store: SessionStore,
    { clock, log }: Environment,
  ) {
    const { user, session, logout, baseUrl, oauth2 } = security
    const logins = loginsOf(security)
      .flatMap((id) => clients.get(id) ?? [])
      .map((client) => ({ client, roles: roleMappingOf(client.provider, oauth2.resourceserver.jwt) }))
    const warn = throttledWarning(log, clock)
    const sessions = new Sessions(store, session)
    this.#rules = new AccessRules(security, settings)
    this.#site = new Site(baseUrl, settings.basePath)
    this.#clients = clients
    this.#bearer = bearer
    this.#basic = user && basicCheck(user)
    this.#cookies = new OwnCookies(session, this.#site)
    this.#sessions = new LiveSessions(sessions, logins, clock, warn)
    const parts = { logins, sessions, live: this.#sessions, cookies: this.#cookies, site: this.#site, warn }
    if (logins.length > 0) this.#login = new BrowserLogin(parts, logoutEndpoints(parts, logout))
  }

  /** Before anything reads the headers. */
  dropClaims({ headers }: Exchange): void {
    for (const name of USER_SPELLINGS) if (headers[name] !== undefined) delete headers[name]
  }

  /** Whether the path is one of the login's own. */
  serves(exchange: Exchange): boolean {
    return this.#login?.endpointFor(exchange) !== undefined
  }

  /** It gives no promise for a token that it has seen before. */
  admit(exchange: Exchange): Awaitable<Outcome> {
    const cookies = this.#login && this.#cookies.take(exchange)
    const endpoint = this.#login?.endpointFor(exchange)
    if (cookies && endpoint) return endpoint(exchange, cookies)
    const identity = this.#identify(exchange, cookies?.sessionIds)
    return identity instanceof Promise
      ? identity.then((found) => this.#enter(exchange, found))
      : this.#enter(exchange, identity)
  }

  /** Whether the caller, who is known by now, may go to the exchange's path. */
  authorize(exchange: Exchange): Outcome {
    const { method, path, identity } = exchange
    const decision = this.#rules.decide(method, path, identity?.caller)
    if (decision === 'allow') return undefined
    if (decision === 'needs-caller') return this.#challenge(exchange)
    if (identity?.isAmbient) throw new GatewayError(403, 'The caller lacks the authority for this path.')
    throw this.#refusal(exchange, 403, 'insufficient_scope', 'The token lacks the scope for this path')
  }

  #identify(exchange: Exchange, sessionIds: readonly string[] | undefined): Awaitable<Identity | undefined> {
    const { authorization } = exchange.headers
    if (Array.isArray(authorization))
      throw this.#refusal(exchange, 400, 'invalid_request', 'The request has several credentials')
    const scheme = authorization?.slice(0, 7).toLowerCase()
    if (this.#bearer && (scheme === 'bearer ' || scheme === 'bearer'))
      return this.#bearerOf(exchange, (authorization as string).slice(7).trimStart(), this.#bearer)
    if (this.#basic && scheme?.startsWith('basic ')) {
      const caller = this.#basic((authorization as string).slice(6))
      if (!caller) throw this.#unauthorized(exchange, 'The name or the password is wrong.')
      return { caller, isAmbient: true }
    }
    return sessionIds?.length ? this.#resume(exchange, sessionIds) : undefined
  }

  #bearerOf(exchange: Exchange, token: string, bearer: BearerTokens): Awaitable<Identity> {
    const accept = (caller: GatewayCaller | string): Identity => {
      if (typeof caller === 'string') throw this.#refusal(exchange, 401, 'invalid_token', caller)
      if (!isProved(caller.claims, exchange.incoming.socket))
        throw this.#refusal(
          exchange,
          401,
          'invalid_token',
          'The token is bound to a key that the caller has not proved',
        )
      return { caller, isAmbient: false, stillHolds: async () => typeof (await bearer.callerOf(token)) !== 'string' }
    }
    const found = bearer.callerOf(token)
    return found instanceof Promise ? found.then(accept) : accept(found)
  }

  async #resume(exchange: Exchange, ids: readonly string[]): Promise<Identity | undefined> {
    const found = await this.#sessions.confirm(ids, true).catch((error) => {
      // An open path serves a stranger, and so also a caller whose session cannot be read.
      if (this.#rules.decide(exchange.method, exchange.path, undefined) !== 'allow') throw error
    })
    if (!found) return undefined
    return {
      caller: callerWithRoles(found.session, found.login),
      isAmbient: true,
      login: {
        registration: found.login.client.id,
        accessToken: async (asking) => (await this.#sessions.accessToken(found)) ?? this.#challenge(asking),
      },
      stillHolds: async () => (await this.#sessions.confirm([found.id], false)) !== undefined,
    }
  }

  readonly #relay: TokenSource = async (exchange, registration) => {
    const { identity } = exchange
    const login = identity?.login
    if (registration === undefined || registration === login?.registration) return login?.accessToken(exchange)
    const client = this.#clients.get(registration)
    if (client?.registration.authorizationGrantType === 'client_credentials') return client.ownToken()
    if (!identity) return undefined
    throw new GatewayError(
      403,
      `The route needs a login with ${quote(registration)}, and the caller has come another way.`,
    )
  }

  #enter(exchange: Exchange, identity: Identity | undefined): Outcome {
    if (identity?.isAmbient && isForged(exchange, this.#site.originOf(exchange)))
      throw new GatewayError(403, 'The request comes from another site.')
    const name = identity?.caller.name || undefined
    exchange.identity = identity
    exchange.tokenFor = this.#relay
    exchange.principal = name ?? exchange.principal
    if (name)
      exchange.headers[USER_HEADER] = /^[!-$&-~]*$/.test(name) ? name : encodeURIComponent(Buffer.from(name).toString())
    return this.authorize(exchange)
  }

  #challenge(exchange: Exchange): GatewayAnswer {
    if (this.#login && isNavigation(exchange)) return this.#login.invite(exchange)
    throw this.#unauthorized(exchange, 'The request needs credentials.')
  }

  #unauthorized(exchange: Exchange, message: string): GatewayError {
    const challenges = [
      ...(this.#bearer ? ['Bearer'] : []),
      ...(this.#basic ? ['Basic realm="Realm", charset="UTF-8"'] : []),
    ]
    if (challenges.length > 0) exchange.responseHeaders['www-authenticate'] = challenges
    return new GatewayError(401, message)
  }

  #refusal(exchange: Exchange, status: number, code: string, description: string): GatewayError {
    const challenge = `Bearer error="${code}", error_description="${description}", error_uri="${RFC_6750}"`
    if (this.#bearer) exchange.responseHeaders['www-authenticate'] = challenge
    return new GatewayError(status, `${description}.`)
  }
}
