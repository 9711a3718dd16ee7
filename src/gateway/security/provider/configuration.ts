// What openid-client needs to know of a provider, and of the gateway as its client.
import type { ClientAuth, Configuration, ServerMetadata } from 'openid-client'
import type { ClientRegistration, ProviderSettings } from '../../settings/security.js'
import { CLOCK_SKEW } from './claims.js'
import type { ProviderFetch } from './fetch.js'
import { loadOpenId } from './peers.js'

type Credentials = Pick<ClientRegistration, 'clientId' | 'clientSecret' | 'clientAuthenticationMethod'>

export async function configure(
  server: ServerMetadata,
  client: Credentials,
  fetch: ProviderFetch,
): Promise<Configuration> {
  const openid = await loadOpenId()
  const method = client.clientAuthenticationMethod ?? usualMethod(server, client)
  const withSecret = () => (method.endsWith('post') ? openid.ClientSecretPost(client.clientSecret) : basic(client))
  const metadata = { [openid.clockTolerance]: CLOCK_SKEW / 1000 }
  const configuration = new openid.Configuration(
    server,
    client.clientId,
    metadata,
    method === 'none' ? openid.None() : withSecret(),
  )
  configuration[openid.customFetch] = fetch
  // Plain HTTP is for the settings to choose, as it is in Spring.
  openid.allowInsecureRequests(configuration)
  return configuration
}

/** As in Spring: the first of these that the provider says it takes. */
function usualMethod(
  { token_endpoint_auth_methods_supported: offered }: ServerMetadata,
  { clientSecret }: Credentials,
): string {
  const methods = ['client_secret_basic', 'client_secret_post', 'none']
  return clientSecret ? (methods.find((method) => offered?.includes(method)) ?? 'client_secret_basic') : 'none'
}

/** Encoded as Spring does. openid-client also encodes `-`, `_` and `.`, which many providers do not decode. */
function basic({ clientId, clientSecret = '' }: Credentials): ClientAuth {
  const encoded = [clientId, clientSecret].map((text) => String(new URLSearchParams({ '': text })).slice(1))
  return (_server, _client, _body, headers) => headers.set('authorization', `Basic ${btoa(encoded.join(':'))}`)
}

/** What the settings name wins over what the issuer says of itself. */
export async function describeProvider(
  provider: ProviderSettings,
  clientId: string,
  fetch: ProviderFetch,
): Promise<ServerMetadata> {
  const { issuerUri, authorizationUri, tokenUri, jwkSetUri, userInfoUri } = provider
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
    discovery(new URL(issuerUri), clientId, undefined, undefined, {
      algorithm,
      execute: [allowInsecureRequests],
      [customFetch]: (url: string, init: RequestInit) => fetch(url, init, 'only-200'),
    })
  const found = await ask('oidc').catch((error) => ask('oauth2').catch(() => Promise.reject(error)))
  return { ...(found.serverMetadata() as ServerMetadata), ...given }
}
