// The authorization code flow, on Spring's paths.
import type { Exchange } from '../../exchange/exchange.js'
import type { GatewayAnswer } from '../../types.js'
import { summaryOf } from '../provider/fetch.js'
import { loadOpenId } from '../provider/peers.js'
import { tokensOf } from '../provider/tokens.js'
import type { SentCookies } from './cookies.js'
import type { LoginEndpoint, LoginEndpoints, LoginParts } from './endpoints.js'
import { loginPage, onwardPage, redirect } from './pages.js'
import { keepPending, type PendingLogin, takePending } from './pending-logins.js'
import { isReturnable, passReturnPath, sendReturnPath, takeReturnPath } from './return-path.js'
import type { Session } from './sessions.js'
import { expandUri } from './site.js'
import { type LoginClient, userOf } from './user.js'

const START_PATH = '/oauth2/authorization'

export class BrowserLogin {
  readonly #parts: LoginParts
  readonly #endpoints: Map<string, LoginEndpoint>
  readonly #callbackPaths: string[] = []

  /** It serves `others` too. */
  constructor(parts: LoginParts, others: LoginEndpoints) {
    const { basePath } = parts.site
    this.#parts = parts
    this.#endpoints = new Map(others).set(`GET ${basePath}/login`, async (exchange) => this.#choices(exchange))
    for (const login of parts.logins) {
      const { id, registration } = login.client
      const callback = expandUri(registration.redirectUri, new URL('http://gateway'), basePath, id).pathname
      this.#callbackPaths.push(callback)
      this.#endpoints
        .set(`GET ${basePath}${START_PATH}/${id}`, (exchange, sent) => this.#begin(login, exchange, sent))
        .set(`GET ${callback}`, (exchange, sent) => this.#finish(login, exchange, sent))
    }
  }

  endpointFor(exchange: Exchange): LoginEndpoint | undefined {
    const { method, path } = exchange
    const endpoint = this.#endpoints.get(`${method} ${path}`)
    if (endpoint || !this.#callbackPaths.some((callback) => callback.endsWith(path))) return endpoint
    // A redirect-uri that is written out has the prefix that a proxy has taken off.
    return this.#endpoints.get(`${method} ${this.#parts.site.prefixOf(exchange)}${path}`)
  }

  /** Sends a browser to log in, and to come back to where it wanted to go. */
  invite(exchange: Exchange): GatewayAnswer {
    const { logins, site, cookies } = this.#parts
    const base = site.baseOf(exchange)
    const path = site.prefixOf(exchange) + exchange.routedPath
    const wanted =
      [path + (/\?.*/s.exec(exchange.incoming.url ?? '')?.[0] ?? ''), path].find(isReturnable) ?? `${base}/`
    const start = logins.length === 1 ? `${START_PATH}/${logins[0]?.client.id}` : '/login'
    return redirect(base + start + sendReturnPath(cookies, exchange, wanted))
  }

  async #begin({ client }: LoginClient, exchange: Exchange, sent: SentCookies): Promise<GatewayAnswer> {
    const { cookies, site } = this.#parts
    const openid = await loadOpenId()
    const configuration = await client.configuration()
    const { scope, redirectUri } = client.registration
    const [state, nonce, verifier] = [openid.randomState(), openid.randomNonce(), openid.randomPKCECodeVerifier()]
    const url = openid.buildAuthorizationUrl(configuration, {
      redirect_uri: site.expand(redirectUri, exchange, client.id).href,
      state,
      code_challenge: await openid.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
      ...(scope.length > 0 && { scope: scope.join(' ') }),
      ...(scope.includes('openid') && { nonce }),
    })
    keepPending(cookies, exchange, sent, { state, nonce, verifier, wanted: takeReturnPath(cookies, exchange, sent) })
    return redirect(url.href)
  }

  async #finish(login: LoginClient, exchange: Exchange, sent: SentCookies): Promise<GatewayAnswer> {
    const { cookies, sessions, live, site, warn } = this.#parts
    const base = site.baseOf(exchange)
    const pending = takePending(cookies, exchange, sent)
    const onward = pending && isReturnable(pending.wanted) ? pending.wanted : `${base}/`
    // The Back button leads here again. And Keycloak gives this error to a tab when another has logged in first.
    const isStale = !pending || exchange.param('error') === 'temporarily_unavailable'
    if (isStale && (await live.find(sent.sessionIds))) return redirect(onward)
    let session: Session
    try {
      if (!pending) throw new Error('this browser has not begun it, or took too long')
      session = await this.#redeem(login, exchange, pending)
    } catch (error) {
      warn(`a login with ${login.client.id} failed: ${summaryOf(error)}`)
      return redirect(`${base}/login?error`)
    }
    for (const earlier of sent.sessionIds) await sessions.end(earlier)
    cookies.setSession(exchange, await sessions.open(session))
    return cookies.isStrict ? onwardPage(onward) : redirect(onward)
  }

  async #redeem(login: LoginClient, exchange: Exchange, { state, nonce, verifier }: PendingLogin): Promise<Session> {
    const { client } = login
    const { authorizationCodeGrant } = await loadOpenId()
    const { scope, redirectUri } = client.registration
    const callback = this.#parts.site.expand(redirectUri, exchange, client.id)
    callback.search = exchange.query
    // Without issuer-uri there is nothing to compare it with.
    if (!client.provider.issuerUri) callback.searchParams.delete('iss')
    const startedAt = Date.now()
    const grant = await authorizationCodeGrant(await client.configuration(), callback, {
      expectedState: state,
      expectedNonce: scope.includes('openid') ? nonce : undefined,
      pkceCodeVerifier: verifier,
    })
    await client.checkSignature(grant)
    const caller = await userOf(login, grant, this.#parts.warn)
    return { login: client.id, realm: client.realm, caller, tokens: tokensOf(grant), startedAt }
  }

  #choices(exchange: Exchange): GatewayAnswer {
    const { logins, site } = this.#parts
    const links = logins.map(({ client: { id, registration } }) => ({
      name: registration.clientName ?? id,
      href: `${site.baseOf(exchange)}${START_PATH}/${id}${passReturnPath(exchange)}`,
    }))
    return loginPage(
      links,
      (['error', 'logout'] as const).find((name) => exchange.param(name) !== undefined),
    )
  }
}
