// A logout that the user asks for, and one that the provider reports. Both are on Spring's paths.
import { GatewayError } from '../../errors.js'
import type { Exchange } from '../../exchange/exchange.js'
import type { LogoutSettings } from '../../settings/session.js'
import type { GatewayAnswer } from '../../types.js'
import { isForged } from '../browsers/cross-site.js'
import { CLOCK_SKEW } from '../provider/claims.js'
import { ProviderDown, summaryOf } from '../provider/fetch.js'
import type { OAuthClient } from '../provider/oauth-client.js'
import { loadOpenId } from '../provider/peers.js'
import type { SentCookies } from './cookies.js'
import type { LoginEndpoint, LoginEndpoints, LoginParts } from './endpoints.js'
import { logoutPage, redirect } from './pages.js'

const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout'
const MAX_LOGOUT_TOKEN_AGE = 600_000
const MAX_FORM_BYTES = 64 * 1024
const NO_STORE = { 'cache-control': 'no-store' }

export function logoutEndpoints(parts: LoginParts, settings: LogoutSettings): LoginEndpoints {
  const { site, logins } = parts
  const path = `${site.basePath}/logout`
  const reporting = logins.filter(({ client }) => settings.backChannel && client.registration.scope.includes('openid'))
  return [
    [`GET ${path}`, async (exchange) => logoutPage(`${site.baseOf(exchange)}/logout`)],
    [`POST ${path}`, (exchange, sent) => logOut(parts, settings, exchange, sent)],
    ...reporting.map(({ client }): [string, LoginEndpoint] => [
      `POST ${path}/connect/back-channel/${client.id}`,
      (exchange) => hearOfLogout(parts, client, exchange),
    ]),
  ]
}

async function logOut(
  parts: LoginParts,
  settings: LogoutSettings,
  exchange: Exchange,
  sent: SentCookies,
): Promise<GatewayAnswer> {
  const { cookies, sessions, live, logins, site, warn } = parts
  if (isForged(exchange, site.originOf(exchange))) throw new GatewayError(403, 'The request comes from another site.')
  const found = await live.find(sent.sessionIds)
  for (const id of sent.sessionIds) await sessions.end(id)
  cookies.setSession(exchange, '')
  // The session at the provider outlasts one here that has timed out.
  const client = (found?.login ?? (logins.length === 1 ? logins[0] : undefined))?.client
  const { redirectUri, atProvider } = settings
  const after = redirectUri
    ? site.expand(redirectUri, exchange, client?.id ?? '').href
    : `${site.baseOf(exchange)}/login?logout`
  if (!atProvider || !client) return redirect(after)
  try {
    const { buildEndSessionUrl } = await loadOpenId()
    const hint = found?.session.tokens.id
    const parameters = {
      post_logout_redirect_uri: new URL(after, site.originOf(exchange)).href,
      ...(hint && { id_token_hint: hint }),
    }
    return redirect(buildEndSessionUrl(await client.configuration(), parameters).href)
  } catch (error) {
    warn(`a user is logged out here, but not at the provider of ${client.id}: ${summaryOf(error)}`)
    return redirect(after)
  }
}

/** OpenID Connect Back-Channel Logout 1.0. */
async function hearOfLogout(
  { sessions, warn }: LoginParts,
  client: OAuthClient,
  exchange: Exchange,
): Promise<GatewayAnswer> {
  const token = new URLSearchParams(String(await exchange.readBody(MAX_FORM_BYTES))).get('logout_token') ?? ''
  const logout = await readLogoutToken(client, token).catch((error) => {
    if (error instanceof ProviderDown) throw error
    warn(`refused a logout token for ${client.id}: ${summaryOf(error)}`)
  })
  if (!logout) return { status: 400, headers: NO_STORE, body: { error: 'invalid_request' } }
  await sessions.endAll(client.realm, logout.claim, logout.value, {
    id: logout.id,
    goodFor: MAX_LOGOUT_TOKEN_AGE + 2 * CLOCK_SKEW,
  })
  return { status: 200, headers: NO_STORE }
}

async function readLogoutToken(client: OAuthClient, token: string) {
  const checks = { maxTokenAge: MAX_LOGOUT_TOKEN_AGE / 1000, requiredClaims: ['jti'] }
  const { events, nonce, sid, sub, jti } = await client.verify(token, 'anyone', checks)
  if (typeof Object(events)[LOGOUT_EVENT] !== 'object' || nonce !== undefined)
    throw new Error('it is another kind of token')
  const value = sid ?? sub
  if (typeof value !== 'string') throw new Error('it names no session and no user')
  return { claim: sid === undefined ? 'sub' : 'sid', value, id: String(jti) } as const
}
