// The authorization code flow, on Spring's paths. Until it is done all of its state is in the browser's cookies, so a
// flood of beginnings costs no memory, and any replica can finish it.
import { GatewayError } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import type { GatewayAnswer, GatewayCaller } from '../types.js'
import { callerFrom, claimAt, itemsOfClaim } from './bearer.js'
import type { OwnCookies } from './cookies.js'
import { isForged } from './cross-site.js'
import { type OAuthClient, tokensOf } from './oauth-client.js'
import { loginPage, logoutPage, redirect } from './pages.js'
import { loadOpenId } from './peers.js'
import { summaryOf } from './provider-fetch.js'
import { realmOf, type Session, type Sessions } from './sessions.js'

/** In seconds. */
const TIME_TO_LOG_IN = 600
const MAX_RETURN_LENGTH = 2000
/** A browser takes what follows two slashes, or a slash and a backslash, for another host. */
const LOCAL_PATH = /^\/(?![/\\])[!-~]*$/

type Cookies = ReadonlyMap<string, string>
type Endpoint = (exchange: Exchange, cookies: Cookies) => Promise<GatewayAnswer>

export interface LoginParts {
  readonly clients: readonly OAuthClient[]
  readonly sessions: Sessions
  readonly cookies: OwnCookies
  readonly basePath: string
  warn(message: string): void
}

const encode = (text: string) => Buffer.from(text).toString('base64url')
const decode = (text = '') => Buffer.from(text, 'base64url').toString()

export class BrowserLogin {
  readonly #parts: LoginParts
  /** By method and path. */
  readonly #endpoints = new Map<string, Endpoint>()
  readonly #startPath: string
  readonly #returnCookie: string

  constructor(parts: LoginParts) {
    const { basePath, clients, cookies } = parts
    this.#parts = parts
    this.#startPath = `${basePath}/oauth2/authorization`
    this.#returnCookie = `${cookies.session}.return`
    this.#endpoints
      .set(`GET ${basePath}/login`, async (exchange) => this.#choices(exchange))
      .set(`GET ${basePath}/logout`, async () => logoutPage(`${basePath}/logout`))
      .set(`POST ${basePath}/logout`, (exchange, sent) => this.#logOut(exchange, sent))
    for (const client of clients) {
      const callback = this.#callbackOf(client, 'http://gateway').pathname
      this.#endpoints.set(`GET ${this.#startPath}/${client.id}`, (exchange, sent) =>
        this.#begin(client, exchange, sent),
      )
      this.#endpoints.set(`GET ${callback}`, (exchange, sent) => this.#finish(client, exchange, sent))
    }
  }

  endpointFor({ method, path }: Exchange): Endpoint | undefined {
    return this.#endpoints.get(`${method} ${path}`)
  }

  /** Sends a browser to log in, and remembers where it wanted to go. */
  invite(exchange: Exchange): GatewayAnswer {
    const { clients, cookies, basePath } = this.#parts
    const { routedPath, incoming } = exchange
    const wanted = routedPath + (/\?.*/s.exec(incoming.url ?? '')?.[0] ?? '')
    const kept = wanted.length <= MAX_RETURN_LENGTH ? wanted : routedPath.slice(0, MAX_RETURN_LENGTH)
    cookies.set(exchange, this.#returnCookie, encode(kept), this.#startPath, TIME_TO_LOG_IN)
    return redirect(clients.length === 1 ? `${this.#startPath}/${clients[0]?.id}` : `${basePath}/login`)
  }

  async #begin(client: OAuthClient, exchange: Exchange, sent: Cookies): Promise<GatewayAnswer> {
    const { cookies } = this.#parts
    const openid = await loadOpenId()
    const configuration = await client.configuration()
    const { scope } = client.registration
    const callback = this.#callbackOf(client, cookies.originOf(exchange))
    const [state, nonce, verifier] = [openid.randomState(), openid.randomNonce(), openid.randomPKCECodeVerifier()]
    const url = openid.buildAuthorizationUrl(configuration, {
      redirect_uri: callback.href,
      state,
      code_challenge: await openid.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
      ...(scope.length > 0 && { scope: scope.join(' ') }),
      ...(scope.includes('openid') && { nonce }),
    })
    const pending = [state, nonce, verifier, encode(decode(sent.get(this.#returnCookie)))].join('.')
    cookies.set(exchange, this.#pendingCookie(state), pending, callback.pathname, TIME_TO_LOG_IN)
    if (sent.has(this.#returnCookie)) cookies.set(exchange, this.#returnCookie, '', this.#startPath, 0)
    return redirect(url.href)
  }

  async #finish(client: OAuthClient, exchange: Exchange, sent: Cookies): Promise<GatewayAnswer> {
    const { cookies, sessions, basePath, warn } = this.#parts
    const callback = this.#callbackOf(client, cookies.originOf(exchange))
    const name = this.#pendingCookie(exchange.param('state') ?? '')
    const [state, nonce, verifier, wanted] = sent.get(name)?.split('.') ?? []
    let session: Session
    try {
      if (!state || !nonce || !verifier) throw new Error('this browser has not begun it, or took too long')
      cookies.set(exchange, name, '', callback.pathname, 0)
      callback.search = exchange.query
      session = await this.#redeem(client, callback, { state, nonce, verifier })
    } catch (error) {
      warn(`a login with ${client.id} failed: ${summaryOf(error)}`)
      return redirect(`${basePath}/login?error`)
    }
    const earlier = sent.get(cookies.session)
    if (earlier) await sessions.end(earlier)
    cookies.set(exchange, cookies.session, await sessions.open(session), basePath)
    return redirect(LOCAL_PATH.test(decode(wanted)) ? decode(wanted) : `${basePath}/`)
  }

  async #redeem(
    client: OAuthClient,
    callback: URL,
    checks: Record<'state' | 'nonce' | 'verifier', string>,
  ): Promise<Session> {
    const { authorizationCodeGrant, fetchProtectedResource, fetchUserInfo } = await loadOpenId()
    const configuration = await client.configuration()
    const { scope } = client.registration
    const {
      issuerUri,
      userInfoUri = configuration.serverMetadata().userinfo_endpoint,
      userNameAttribute,
    } = client.provider
    // Without issuer-uri there is nothing to compare it with.
    if (!issuerUri) callback.searchParams.delete('iss')
    const response = await authorizationCodeGrant(configuration, callback, {
      expectedState: checks.state,
      expectedNonce: scope.includes('openid') ? checks.nonce : undefined,
      pkceCodeVerifier: checks.verifier,
    })
    const token = response.access_token
    const fromIdToken = response.claims()
    let claims: Record<string, unknown> = { ...fromIdToken }
    if (userInfoUri && claimAt(claims, userNameAttribute) === undefined) {
      const askPlainly = async () => {
        const answer = await fetchProtectedResource(configuration, token, new URL(userInfoUri), 'GET')
        return answer.ok ? answer.json().catch(() => ({})) : {}
      }
      claims = {
        ...Object(await (fromIdToken ? fetchUserInfo(configuration, token, fromIdToken.sub) : askPlainly())),
        ...claims,
      }
    }
    if (claimAt(claims, userNameAttribute) === undefined)
      throw new Error(`the provider gave no ${userNameAttribute}; check user-name-attribute`)
    const scopes = response.scope === undefined ? scope : itemsOfClaim(response.scope)
    const authorities = [fromIdToken ? 'OIDC_USER' : 'OAUTH2_USER', ...scopes.map((each) => `SCOPE_${each}`)]
    const caller: GatewayCaller = callerFrom(claims, userNameAttribute, authorities)
    return { login: client.id, realm: realmOf(client), caller, tokens: tokensOf(response) }
  }

  async #logOut(exchange: Exchange, sent: Cookies): Promise<GatewayAnswer> {
    const { cookies, sessions, basePath } = this.#parts
    if (isForged(exchange, cookies.originOf(exchange)))
      throw new GatewayError(403, 'The request comes from another site.')
    const id = sent.get(cookies.session)
    if (id) await sessions.end(id)
    cookies.set(exchange, cookies.session, '', basePath, 0)
    return redirect(`${basePath}/login?logout`)
  }

  #choices(exchange: Exchange): GatewayAnswer {
    const logins = this.#parts.clients.map(({ id, registration }) => ({
      name: registration.clientName ?? id,
      href: `${this.#startPath}/${id}`,
    }))
    return loginPage(
      logins,
      (['error', 'logout'] as const).find((name) => exchange.param(name) !== undefined),
    )
  }

  /** One for each login under way, so that several tabs do not disturb each other. */
  #pendingCookie(state: string): string {
    return `${this.#parts.cookies.session}.${state.slice(0, 8)}`
  }

  #callbackOf({ id, registration }: OAuthClient, origin: string): URL {
    const { basePath } = this.#parts
    const base = URL.parse(origin)
    if (!base) throw new GatewayError(400, 'The request names no host.')
    const values: Record<string, string> = {
      baseUrl: origin + basePath,
      baseScheme: base.protocol.slice(0, -1),
      baseHost: base.hostname,
      basePort: base.port && `:${base.port}`,
      basePath,
      action: 'login',
      registrationId: id,
    }
    return new URL(
      registration.redirectUri.replace(/\{(\w+)\}/g, (whole, name) => values[name] ?? whole),
      origin,
    )
  }
}
