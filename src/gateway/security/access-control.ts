import type { Environment } from '../../core/environment.js'
import { throttledWarning } from '../../core/logger.js'
import { quote } from '../../support/text/quote.js'
import { GatewayError } from '../errors.js'
import type { Exchange, Identity } from '../exchange/exchange.js'
import { loginsOf, type SecuritySettings } from '../settings/security.js'
import type { GatewaySettings } from '../settings/settings.js'
import type { SessionStore } from '../stores/sessions.js'
import type { Awaitable, GatewayAnswer, GatewayCaller } from '../types.js'
import { AccessRules } from './access-rules.js'
import { basicCheck } from './basic.js'
import { BearerTokens } from './bearer.js'
import { OwnCookies } from './cookies.js'
import { isForged, isNavigation } from './cross-site.js'
import { jwtCheck } from './jwt.js'
import { BrowserLogin } from './login.js'
import { introspectionCheck, OAuthClient } from './oauth-client.js'
import { providerFetch } from './provider-fetch.js'
import { realmOf, Sessions } from './sessions.js'

/** Tells lane rules and services who is calling. What a client sends in it never gets through. */
const USER_HEADER = 'x-evenkeel-user'
/** Some servers read an underscore as a dash. */
const USER_SPELLINGS = [USER_HEADER, 'x_evenkeel_user', 'x-evenkeel_user', 'x_evenkeel-user']
const RFC_6750 = 'https://tools.ietf.org/html/rfc6750#section-3.1'
const NO_COOKIES = new Map<string, string>()

/** `undefined` lets the request go on. A refusal is thrown. */
type Outcome = GatewayAnswer | undefined

/** One version of the security settings: it finds out who is calling, and whether they may. */
export class AccessControl {
  readonly #rules: AccessRules
  readonly #cookies: OwnCookies
  readonly #clients = new Map<string, OAuthClient>()
  readonly #sessions: Sessions
  readonly #bearer: BearerTokens | undefined
  readonly #basic: ReturnType<typeof basicCheck> | undefined
  readonly #login: BrowserLogin | undefined

  constructor(security: SecuritySettings, settings: GatewaySettings, store: SessionStore, environment: Environment) {
    const { clock, log } = environment
    const { user, session, baseUrl, oauth2 } = security
    const { jwt, opaquetoken } = oauth2.resourceserver
    const fetch = providerFetch(clock)
    const signed = jwt && jwtCheck(jwt, fetch)
    const opaque = opaquetoken && introspectionCheck(opaquetoken, fetch)
    const check =
      signed && opaque
        ? (token: string) => (token.split('.').length === 3 ? signed : opaque)(token)
        : (signed ?? opaque)
    for (const [id, registration] of Object.entries(oauth2.client.registration)) {
      const provider = oauth2.client.provider[registration.provider ?? id]
      if (provider) this.#clients.set(id, new OAuthClient(id, registration, provider, fetch))
    }
    const clients = loginsOf(security).flatMap((id) => this.#clients.get(id) ?? [])
    this.#rules = new AccessRules(security, settings)
    this.#cookies = new OwnCookies(session.cookie, baseUrl)
    this.#sessions = new Sessions(store, session.timeout, environment)
    this.#bearer = check && new BearerTokens(check, clock)
    this.#basic = user && basicCheck(user)
    if (clients.length === 0) return
    const warn = throttledWarning(log, clock)
    this.#login = new BrowserLogin({
      clients,
      sessions: this.#sessions,
      cookies: this.#cookies,
      basePath: settings.basePath,
      warn,
    })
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
    const cookies = this.#login ? this.#cookies.take(exchange) : NO_COOKIES
    const endpoint = this.#login?.endpointFor(exchange)
    if (endpoint) return endpoint(exchange, cookies)
    const identity = this.#identify(exchange, cookies.get(this.#cookies.session))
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

  #identify(exchange: Exchange, sessionId: string | undefined): Awaitable<Identity | undefined> {
    const { authorization } = exchange.headers
    if (Array.isArray(authorization))
      throw this.#refusal(exchange, 400, 'invalid_request', 'The request has several credentials')
    const scheme = authorization?.slice(0, 7).toLowerCase()
    if (this.#bearer && (scheme === 'bearer ' || scheme === 'bearer')) {
      const accept = (found: GatewayCaller | string) => {
        if (typeof found === 'string') throw this.#refusal(exchange, 401, 'invalid_token', found)
        return this.#identityOf(found, false)
      }
      const found = this.#bearer.callerOf((authorization as string).slice(7).trimStart())
      return found instanceof Promise ? found.then(accept) : accept(found)
    }
    if (this.#basic && scheme?.startsWith('basic ')) {
      const caller = this.#basic((authorization as string).slice(6))
      if (!caller) throw this.#unauthorized(exchange, 'The name or the password is wrong.')
      return this.#identityOf(caller, true)
    }
    return sessionId ? this.#resume(sessionId) : undefined
  }

  async #resume(id: string): Promise<Identity | undefined> {
    const session = await this.#sessions.find(id)
    const client = session && this.#clients.get(session.login)
    if (!client || session.realm !== realmOf(client)) return undefined
    return {
      caller: session.caller,
      isAmbient: true,
      relay: async (exchange, registration = client.id) =>
        registration === client.id
          ? ((await this.#sessions.accessToken(id, session, client)) ?? this.#challenge(exchange))
          : this.#ownToken(registration),
    }
  }

  #identityOf(caller: GatewayCaller, isAmbient: boolean): Identity {
    return { caller, isAmbient, relay: this.#relayWithoutLogin }
  }

  readonly #relayWithoutLogin: Identity['relay'] = async (_exchange, registration) =>
    registration === undefined ? undefined : this.#ownToken(registration)

  #ownToken(id: string): Promise<string> {
    const client = this.#clients.get(id)
    if (client?.registration.authorizationGrantType === 'client_credentials') return client.ownToken()
    throw new GatewayError(403, `The route needs a login with ${quote(id)}, and the caller has come another way.`)
  }

  #enter(exchange: Exchange, identity: Identity | undefined): Outcome {
    if (identity?.isAmbient && isForged(exchange, this.#cookies.originOf(exchange)))
      throw new GatewayError(403, 'The request comes from another site.')
    const name = identity?.caller.name || undefined
    exchange.identity = identity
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
