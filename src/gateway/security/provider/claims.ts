import type { GatewayCaller } from '../../types.js'

export type Claims = Readonly<Record<string, unknown>>

/** As in Spring. */
export const CLOCK_SKEW = 60_000

/** How a claim's items become authorities. Without a name, they are the scopes. */
export interface AuthorityMapping {
  readonly authoritiesClaimName?: string | undefined
  readonly authoritiesClaimDelimiter?: string | undefined
  readonly authorityPrefix: string
}

/** Frozen, since many requests share it. A client that acts for itself has no subject, and goes by its id. */
export function callerFrom(claims: Claims, nameClaim: string, authorities: readonly string[]): GatewayCaller {
  const name = claimAt(claims, nameClaim) ?? claims.sub ?? claims.client_id ?? ''
  return Object.freeze({ name: String(name), authorities: Object.freeze(authorities), claims: Object.freeze(claims) })
}

/** A name with dots leads into nested claims, as Keycloak's `realm_access.roles` does. */
export function claimAt(claims: Claims, name: string): unknown {
  return claims[name] ?? name.split('.').reduce<unknown>((value, key) => Object(value)[key], claims)
}

export function itemsOfClaim(value: unknown, delimiter = ' '): string[] {
  const items: unknown[] = typeof value === 'string' ? value.split(delimiter) : Array.isArray(value) ? value : []
  return items.filter((item): item is string => typeof item === 'string' && item !== '')
}

/** `undefined` if the claim is missing. */
export function authoritiesIn(claims: Claims, mapping: AuthorityMapping): string[] | undefined {
  const { authoritiesClaimName: name, authoritiesClaimDelimiter: delimiter, authorityPrefix: prefix } = mapping
  const granted = name ? claimAt(claims, name) : (claims.scope ?? claims.scp)
  return granted === undefined ? undefined : itemsOfClaim(granted, delimiter).map((each) => prefix + each)
}

/** Checks no signature, so it is only for a token that came straight from its provider. An opaque one has no claims. */
export function claimsOfOwnToken(token: string): Claims {
  const parts = token.split('.')
  try {
    return parts.length === 3 ? Object(JSON.parse(Buffer.from(parts[1] as string, 'base64url').toString())) : {}
  } catch {
    return {}
  }
}
