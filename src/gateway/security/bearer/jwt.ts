import { createPublicKey } from 'node:crypto'
import type { JWTVerifyOptions, JWTVerifyResult } from 'jose'
import { codeOf } from '../../../support/thrown.js'
import type { Clock } from '../../../support/time/clock.js'
import { ALGORITHMS, type JwtSettings } from '../../settings/security.js'
import { authoritiesIn, CLOCK_SKEW, callerFrom } from '../provider/claims.js'
import { ProviderDown, type ProviderFetch, untilItWorks } from '../provider/fetch.js'
import { KeySet } from '../provider/key-set.js'
import { loadJose } from '../provider/peers.js'
import type { TokenCheck } from './bearer-tokens.js'

export function jwtCheck(settings: JwtSettings, fetch: ProviderFetch, clock: Clock): TokenCheck {
  const verify = verifierFor(settings, fetch, clock)
  return async (token) => {
    // Outside the `try`, since a missing package is no fault of the token's.
    await loadJose()
    try {
      const {
        payload: claims,
        protectedHeader: { typ },
      } = await verify(token)
      const caller = callerFrom(claims, settings.principalClaimName, authoritiesIn(claims, settings) ?? [])
      return { caller, endsAt: (claims.exp as number) * 1000 + CLOCK_SKEW, type: typ }
    } catch (error) {
      if (error instanceof ProviderDown) throw error
      return whyInvalid(error)
    }
  }
}

function verifierFor(
  settings: JwtSettings,
  fetch: ProviderFetch,
  clock: Clock,
): (token: string) => Promise<JWTVerifyResult> {
  const { issuerUri, jwkSetUri, publicKeyLocation, audiences } = settings
  const options: JWTVerifyOptions = {
    algorithms: [...algorithmsOf(settings)],
    issuer: issuerUri,
    audience: audiences.length > 0 ? [...audiences] : undefined,
    requiredClaims: ['exp'],
    clockTolerance: CLOCK_SKEW / 1000,
  }
  if (publicKeyLocation && !jwkSetUri) {
    const key = createPublicKey(publicKeyLocation)
    return async (token) => (await loadJose()).jwtVerify(token, key, options)
  }
  const keys = new KeySet(
    untilItWorks(async () => jwkSetUri ?? keySetOf(issuerUri as string, fetch)),
    fetch,
    clock,
  )
  return (token) => keys.verify(token, options, 'anyone')
}

/** Such a key fits one algorithm, so there is nothing to choose. */
const ONLY_ALGORITHMS: Readonly<Record<string, string>> = {
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
  ed25519: 'EdDSA',
}

/** As in Spring, an issuer that is found by discovery may use whatever its keys allow. */
function algorithmsOf({ jwsAlgorithms, jwsAlgorithm, jwkSetUri, publicKeyLocation }: JwtSettings): readonly string[] {
  if (jwsAlgorithms ?? jwsAlgorithm) return jwsAlgorithms ?? [jwsAlgorithm as string]
  if (jwkSetUri || !publicKeyLocation) return jwkSetUri ? ['RS256'] : ALGORITHMS
  const { asymmetricKeyType = '', asymmetricKeyDetails } = createPublicKey(publicKeyLocation)
  return [ONLY_ALGORITHMS[asymmetricKeyDetails?.namedCurve ?? asymmetricKeyType] ?? 'RS256']
}

function whyInvalid(error: unknown): string {
  const { claim } = Object(error) as { claim?: unknown }
  if (codeOf(error) === 'ERR_JWT_EXPIRED') return 'The token has expired'
  if (codeOf(error) === 'ERR_JOSE_ALG_NOT_ALLOWED') return 'The algorithm of the token is not accepted'
  return /^[a-z]{3}$/.test(String(claim))
    ? `The ${claim} claim is not valid`
    : 'The token is malformed, or its signature is not valid'
}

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
