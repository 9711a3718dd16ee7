import type { Configuration, ServerMetadata, TokenEndpointResponse } from 'openid-client'
import type { ClientRegistration, IntrospectionSettings, ProviderSettings } from '../settings/security.js'
import { CLOCK_SKEW, callerFrom, itemsOfClaim, type TokenCheck } from './bearer.js'
import { loadOpenId } from './peers.js'
import { ProviderDown, type ProviderFetch, untilItWorks } from './provider-fetch.js'

/** As in Spring, a token is renewed when it has less than this left. */
const RENEWAL_MARGIN = 60_000

export interface Tokens {
  readonly access: string
  readonly refresh: string | undefined
  /** In milliseconds since the epoch. Neither is set for a token that does not say when it ends. */
  readonly renewAt: number | undefined
  readonly endsAt: number | undefined
}

export function tokensOf(response: TokenEndpointResponse, earlier?: Tokens): Tokens {
  const { access_token: access, refresh_token: refresh = earlier?.refresh, expires_in: seconds } = response
  const endsAt = seconds === undefined ? undefined : Date.now() + seconds * 1000
  // A token that lives under two minutes would otherwise be renewed for every request.
  return { access, refresh, endsAt, renewAt: endsAt && endsAt - Math.min(RENEWAL_MARGIN, (seconds as number) * 500) }
}

export const isDue = (time: number | undefined) => time !== undefined && Date.now() >= time

type Credentials = Pick<ClientRegistration, 'clientId' | 'clientSecret' | 'clientAuthenticationMethod'>

async function configure(server: ServerMetadata, client: Credentials, fetch: ProviderFetch): Promise<Configuration> {
  const openid = await loadOpenId()
  const { clientId, clientSecret, clientAuthenticationMethod: method = clientSecret ? 'basic' : 'none' } = client
  const withSecret = method.endsWith('post') ? openid.ClientSecretPost : openid.ClientSecretBasic
  const authentication = method === 'none' ? openid.None() : withSecret(clientSecret)
  const configuration = new openid.Configuration(
    server,
    clientId,
    { [openid.clockTolerance]: CLOCK_SKEW / 1000 },
    authentication,
  )
  configuration[openid.customFetch] = fetch
  // Plain HTTP is for the settings to choose, as it is in Spring.
  openid.allowInsecureRequests(configuration)
  if (server.jwks_uri) openid.enableNonRepudiationChecks(configuration)
  return configuration
}

export function introspectionCheck(settings: IntrospectionSettings, fetch: ProviderFetch): TokenCheck {
  const server = { issuer: settings.introspectionUri, introspection_endpoint: settings.introspectionUri }
  const configuration = untilItWorks(() => configure(server, settings, fetch))
  return async (token) => {
    const { tokenIntrospection } = await loadOpenId()
    const claims = await tokenIntrospection(await configuration(), token, { token_type_hint: 'access_token' }).catch(
      (error) => {
        throw new ProviderDown('The token cannot be introspected', error)
      },
    )
    const endsAt = typeof claims.exp === 'number' ? claims.exp * 1000 : Number.POSITIVE_INFINITY
    if (claims.active !== true) return 'The token is not active'
    return {
      caller: callerFrom(
        { ...claims },
        'sub',
        itemsOfClaim(claims.scope).map((scope) => `SCOPE_${scope}`),
      ),
      endsAt,
    }
  }
}

/** One client registration at its provider. */
export class OAuthClient {
  readonly id: string
  readonly registration: ClientRegistration
  readonly provider: ProviderSettings
  /** Rejects with a 503 while the provider cannot be asked. */
  readonly configuration: () => Promise<Configuration>
  #own: Tokens | undefined
  #renewing: Promise<Tokens> | undefined

  constructor(id: string, registration: ClientRegistration, provider: ProviderSettings, fetch: ProviderFetch) {
    this.id = id
    this.registration = registration
    this.provider = provider
    this.configuration = untilItWorks(async () => configure(await this.#describeServer(fetch), registration, fetch))
  }

  /** The gateway's own token, for a registration of the `client_credentials` kind. */
  async ownToken(): Promise<string> {
    const held = this.#own
    if (held && !isDue(held.renewAt)) return held.access
    this.#renewing ??= this.#askForOwn().finally(() => {
      this.#renewing = undefined
    })
    this.#own = await this.#renewing.catch((error) => {
      if (held && !isDue(held.endsAt)) return held
      throw new ProviderDown(`The registration ${this.id} gets no token`, error)
    })
    return this.#own.access
  }

  async #askForOwn(): Promise<Tokens> {
    const { clientCredentialsGrant } = await loadOpenId()
    const scope = this.registration.scope.join(' ')
    return tokensOf(await clientCredentialsGrant(await this.configuration(), scope ? { scope } : {}))
  }

  /** What the settings name wins over what the issuer says of itself. */
  async #describeServer(fetch: ProviderFetch): Promise<ServerMetadata> {
    const { issuerUri, authorizationUri, tokenUri, jwkSetUri, userInfoUri } = this.provider
    const named = {
      authorization_endpoint: authorizationUri,
      token_endpoint: tokenUri,
      jwks_uri: jwkSetUri,
      userinfo_endpoint: userInfoUri,
    }
    const given = Object.fromEntries(Object.entries(named).filter(([, url]) => url))
    if (!issuerUri) return { issuer: tokenUri as string, ...given }
    const { discovery, customFetch, allowInsecureRequests } = await loadOpenId()
    const ask = (algorithm: 'oidc' | 'oauth2') =>
      discovery(new URL(issuerUri), this.registration.clientId, undefined, undefined, {
        algorithm,
        execute: [allowInsecureRequests],
        [customFetch]: (url: string, init: RequestInit) => fetch(url, init, 'only-200'),
      })
    const found = await ask('oidc').catch((error) =>
      ask('oauth2').catch(() => {
        throw new ProviderDown(`The provider of ${this.id} cannot be found`, error)
      }),
    )
    return { ...(found.serverMetadata() as ServerMetadata), ...given }
  }
}
