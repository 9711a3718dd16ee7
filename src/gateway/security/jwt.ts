import { createPublicKey } from 'node:crypto'
import type { JWTPayload, JWTVerifyGetKey, JWTVerifyOptions } from 'jose'
import { codeOf } from '../../support/thrown.js'
import { ALGORITHMS, type JwtSettings } from '../settings/security.js'
import { CLOCK_SKEW, callerFrom, claimAt, itemsOfClaim, type TokenCheck } from './bearer.js'
import { loadJose } from './peers.js'
import { ProviderDown, type ProviderFetch, untilItWorks } from './provider-fetch.js'

/** A token with an unknown key makes us ask for the keys again, but no sooner than this. */
const KEY_COOLDOWN = 30_000
const KEY_LIFETIME = 600_000

const SEVERAL_KEYS = 'ERR_JWKS_MULTIPLE_MATCHING_KEYS'
/** Of the errors in finding a key, these are the token's fault. */
const NO_SUCH_KEY = ['ERR_JWKS_NO_MATCHING_KEY', 'ERR_JOSE_NOT_SUPPORTED', SEVERAL_KEYS]

export function jwtCheck(settings: JwtSettings, fetch: ProviderFetch): TokenCheck {
  const { issuerUri, audiences, authoritiesClaimName } = settings
  const options: JWTVerifyOptions = {
    algorithms: [...algorithmsOf(settings)],
    issuer: issuerUri,
    audience: audiences.length > 0 ? [...audiences] : undefined,
    requiredClaims: ['exp'],
    clockTolerance: CLOCK_SKEW / 1000,
  }
  const keys = untilItWorks(() => keysFor(settings, fetch))
  const findKey: JWTVerifyGetKey = async (header, token) => {
    try {
      return await (await keys())(header, token)
    } catch (error) {
      throw NO_SUCH_KEY.includes(codeOf(error) ?? '')
        ? error
        : new ProviderDown("The issuer's keys cannot be had", error)
    }
  }

  return async (token) => {
    const { jwtVerify } = await loadJose()
    let claims: JWTPayload
    try {
      claims = await withAnyKey((key) => jwtVerify(token, key, options), findKey)
    } catch (error) {
      if (error instanceof ProviderDown) throw error
      return whyInvalid(error)
    }
    const granted = authoritiesClaimName ? claimAt(claims, authoritiesClaimName) : (claims.scope ?? claims.scp)
    const authorities = itemsOfClaim(granted, settings.authoritiesClaimDelimiter).map(
      (each) => settings.authorityPrefix + each,
    )
    const caller = callerFrom(claims, settings.principalClaimName, authorities)
    return { caller, endsAt: (claims.exp as number) * 1000 + CLOCK_SKEW }
  }
}

/** As in Spring, an issuer that is found by discovery may use whatever its keys allow. */
function algorithmsOf({ jwsAlgorithms, jwsAlgorithm, jwkSetUri, publicKeyLocation }: JwtSettings): readonly string[] {
  if (jwsAlgorithms ?? jwsAlgorithm) return jwsAlgorithms ?? [jwsAlgorithm as string]
  return (jwkSetUri ?? publicKeyLocation) ? ['RS256'] : ALGORITHMS
}

/** A token that names no key may be of any that fits. */
async function withAnyKey(
  verify: (key: JWTVerifyGetKey) => Promise<{ payload: JWTPayload }>,
  findKey: JWTVerifyGetKey,
): Promise<JWTPayload> {
  try {
    return (await verify(findKey)).payload
  } catch (error) {
    if (codeOf(error) !== SEVERAL_KEYS) throw error
    for await (const key of error as AsyncIterable<Awaited<ReturnType<JWTVerifyGetKey>>>) {
      const verified = await verify(() => key).catch(() => undefined)
      if (verified) return verified.payload
    }
    throw error
  }
}

function whyInvalid(error: unknown): string {
  const { claim } = Object(error) as { claim?: unknown }
  if (codeOf(error) === 'ERR_JWT_EXPIRED') return 'The token has expired'
  if (codeOf(error) === 'ERR_JOSE_ALG_NOT_ALLOWED') return 'The algorithm of the token is not accepted'
  return /^[a-z]{3}$/.test(String(claim))
    ? `The ${claim} claim is not valid`
    : 'The token is malformed, or its signature is not valid'
}

async function keysFor(
  { jwkSetUri, issuerUri, publicKeyLocation }: JwtSettings,
  fetch: ProviderFetch,
): Promise<JWTVerifyGetKey> {
  if (publicKeyLocation && !jwkSetUri) {
    const key = createPublicKey(publicKeyLocation)
    return () => key
  }
  const { createRemoteJWKSet, customFetch } = await loadJose()
  const url = new URL(jwkSetUri ?? (await keySetOf(issuerUri as string, fetch)))
  return createRemoteJWKSet(url, {
    cooldownDuration: KEY_COOLDOWN,
    cacheMaxAge: KEY_LIFETIME,
    [customFetch]: keyFetch(fetch),
  })
}

/** A refusal is a failure like any other, so that the pause after it holds. */
const keyFetch = (fetch: ProviderFetch) => (url: string, init: RequestInit) => fetch(url, init, 'only-200')

/** Looks in the three places in which Spring does. */
async function keySetOf(issuer: string, fetch: ProviderFetch): Promise<string> {
  const { origin, pathname } = new URL(issuer)
  const path = pathname.replace(/\/$/, '')
  const places = [
    `${path}/.well-known/openid-configuration`,
    `/.well-known/openid-configuration${path}`,
    `/.well-known/oauth-authorization-server${path}`,
  ]
  const failures: unknown[] = []
  for (const place of new Set(places)) {
    const response = await fetch(origin + place, {}, 'only-200').catch((error) => void failures.push(error))
    if (!response) continue
    const metadata = Object(await response.json().catch(() => undefined))
    if (metadata.issuer === issuer && typeof metadata.jwks_uri === 'string') return metadata.jwks_uri
    throw new Error(`${origin + place} names another issuer than issuer-uri does, or no keys`)
  }
  throw failures[0]
}
