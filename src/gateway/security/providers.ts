import type { Clock } from '../../support/time/clock.js'
import type { SecuritySettings } from '../settings/security.js'
import { BearerTokens } from './bearer/bearer-tokens.js'
import { introspectionCheck } from './bearer/introspection.js'
import { jwtCheck } from './bearer/jwt.js'
import { providerFetch } from './provider/fetch.js'
import { OAuthClient } from './provider/oauth-client.js'

/** All that is known of the identity providers: their addresses, their keys, and the tokens that they have vouched for. */
export interface Providers {
  readonly bearer: BearerTokens | undefined
  /** By the registration's id. */
  readonly clients: ReadonlyMap<string, OAuthClient>
}

export function providersOf({ resourceserver, client }: SecuritySettings['oauth2'], clock: Clock): Providers {
  const { jwt, opaquetoken } = resourceserver
  const fetch = providerFetch(clock)
  const signed = jwt && jwtCheck(jwt, fetch, clock)
  const opaque = opaquetoken && introspectionCheck(opaquetoken, fetch)
  const check =
    signed && opaque ? (token: string) => (token.split('.').length === 3 ? signed : opaque)(token) : (signed ?? opaque)
  const clients = new Map<string, OAuthClient>()
  for (const [id, registration] of Object.entries(client.registration)) {
    const provider = client.provider[registration.provider ?? id]
    if (provider) clients.set(id, new OAuthClient(id, registration, provider, fetch, clock))
  }
  return { bearer: check && new BearerTokens(check, clock), clients }
}
