// Who has logged in, and what they may do, from what their provider has granted.
import { isDeepStrictEqual } from 'node:util'
import type { JwtSettings, ProviderSettings } from '../../settings/security.js'
import type { GatewayCaller } from '../../types.js'
import {
  type AuthorityMapping,
  authoritiesIn,
  type Claims,
  callerFrom,
  claimAt,
  claimsOfOwnToken,
  itemsOfClaim,
} from '../provider/claims.js'
import { summaryOf } from '../provider/fetch.js'
import type { Grant, OAuthClient } from '../provider/oauth-client.js'
import { loadOpenId } from '../provider/peers.js'
import type { Session } from './sessions.js'

/** A registration with which a browser can log in. */
export interface LoginClient {
  readonly client: OAuthClient
  readonly roles: AuthorityMapping | undefined
}

/** The provider's own, or else that of bearer tokens if they have the same issuer. Another's claims mean other things. */
export function roleMappingOf(provider: ProviderSettings, jwt: JwtSettings | undefined): AuthorityMapping | undefined {
  const { authoritiesClaimName, authorityPrefix, issuerUri, jwkSetUri } = provider
  if (authoritiesClaimName) return { authoritiesClaimName, authorityPrefix }
  if (jwt?.issuerUri) return jwt.issuerUri === issuerUri ? jwt : undefined
  const keys = jwt?.jwkSetUri
  return keys && (keys === jwkSetUri || (issuerUri && keys.startsWith(issuerUri.replace(/\/?$/, '/'))))
    ? jwt
    : undefined
}

/** Keycloak puts roles in the access token, and others in the ID token or the user's info. */
const rolesIn = (accessToken: string, claims: Claims, mapping: AuthorityMapping) =>
  authoritiesIn(claimsOfOwnToken(accessToken), mapping) ?? authoritiesIn(claims, mapping)

/** Roles are not stored, so a change of their mapping holds for the sessions that are open. */
export function callerWithRoles({ caller, tokens }: Session, { roles }: LoginClient): GatewayCaller {
  const granted = roles && rolesIn(tokens.access, caller.claims, roles)
  return granted ? { ...caller, authorities: [...new Set([...caller.authorities, ...granted])] } : caller
}

/** `earlier` is who they were before a refresh. */
export async function userOf(
  { client, roles }: LoginClient,
  grant: Grant,
  warn: (message: string) => void,
  earlier?: GatewayCaller,
): Promise<GatewayCaller> {
  const { userNameAttribute } = client.provider
  const fromIdToken = grant.claims()
  const isOpenId = earlier ? earlier.authorities.includes('OIDC_USER') : fromIdToken !== undefined
  const kept: Record<string, unknown> = { ...earlier?.claims }
  const roleClaim = roles?.authoritiesClaimName
  // A claim that is left out now has lost its last role.
  if (roleClaim && (fromIdToken || !isOpenId))
    delete kept[roleClaim in kept ? roleClaim : (roleClaim.split('.')[0] as string)]
  let claims: Claims = { ...kept, ...fromIdToken }

  const lacksName = () => claimAt(claims, userNameAttribute) === undefined
  if (lacksName() || (roleClaim && !rolesIn(grant.access_token, claims, roles))) {
    const info = await userInfo(client, grant, isOpenId ? String(claims.sub) : undefined).catch((error) => {
      if (lacksName()) throw error
      warn(`a user of ${client.id} has no roles, as the provider did not tell them: ${summaryOf(error)}`)
    })
    claims = { ...info, ...claims }
  }
  if (lacksName()) throw new Error(`the provider gave no ${userNameAttribute}; check user-name-attribute`)
  if (earlier && grant.scope === undefined) return callerFrom(claims, userNameAttribute, earlier.authorities)
  const scopes = grant.scope === undefined ? client.registration.scope : itemsOfClaim(grant.scope)
  return callerFrom(claims, userNameAttribute, [
    isOpenId ? 'OIDC_USER' : 'OAUTH2_USER',
    ...scopes.map((each) => `SCOPE_${each}`),
  ])
}

/** With a `subject`, it is asked for as OpenID Connect says, and must be about that user. */
async function userInfo(
  client: OAuthClient,
  { access_token: token }: Grant,
  subject: string | undefined,
): Promise<Claims> {
  const { fetchProtectedResource, fetchUserInfo } = await loadOpenId()
  const configuration = await client.configuration()
  const url = configuration.serverMetadata().userinfo_endpoint
  if (!url) return {}
  if (subject !== undefined) return fetchUserInfo(configuration, token, subject)
  const answer = await fetchProtectedResource(configuration, token, new URL(url), 'GET')
  return Object(answer.ok ? await answer.json().catch(() => ({})) : {})
}

/** The claim in which a refreshed ID token differs from the first, against OpenID Connect Core 12.2. */
export function changedClaim(grant: Grant, { claims: first }: GatewayCaller): string | undefined {
  const now: Claims | undefined = grant.claims()
  if (!now || first.iss === undefined) return undefined
  const itemsOf = (value: unknown) => [value].flat().sort()
  const differs = (name: string) => !isDeepStrictEqual(itemsOf(now[name]), itemsOf(first[name]))
  const inBoth = (name: string) => now[name] !== undefined && first[name] !== undefined
  return ['iss', 'sub', 'aud'].find(differs) ?? ['azp', 'auth_time', 'nonce'].filter(inBoth).find(differs)
}
