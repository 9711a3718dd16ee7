import type { JWTPayload, JWTVerifyOptions } from 'jose'
import type { Configuration, TokenEndpointResponse, TokenEndpointResponseHelpers } from 'openid-client'
import { codeOf } from '../../../support/thrown.js'
import type { Clock } from '../../../support/time/clock.js'
import { ALGORITHMS, type ClientRegistration, type ProviderSettings } from '../../settings/security.js'
import { CLOCK_SKEW } from './claims.js'
import { configure, describeProvider } from './configuration.js'
import { ProviderDown, type ProviderFetch, untilItWorks } from './fetch.js'
import { KeySet } from './key-set.js'
import { loadOpenId } from './peers.js'
import { isDue, type Tokens, tokensOf } from './tokens.js'

export type Grant = TokenEndpointResponse & TokenEndpointResponseHelpers

/** openid-client's codes for an answer in OAuth2's own terms that grants nothing. A proxy's error page is none. */
const REFUSALS = [
  'OAUTH_RESPONSE_BODY_ERROR',
  'OAUTH_WWW_AUTHENTICATE_CHALLENGE',
  'OAUTH_INVALID_RESPONSE',
  'OAUTH_JWT_CLAIM_COMPARISON_FAILED',
  'OAUTH_JWT_TIMESTAMP_CHECK_FAILED',
]
const PASSING_ERRORS = ['temporarily_unavailable', 'server_error', 'slow_down']

const isRefusal = (error: unknown) =>
  REFUSALS.includes(codeOf(error) ?? '') && !PASSING_ERRORS.includes(Object(error).error)

/** One client registration at its provider. */
export class OAuthClient {
  readonly id: string
  readonly registration: ClientRegistration
  readonly provider: ProviderSettings
  /** Rejects with a 503 while the provider cannot be asked. */
  readonly configuration: () => Promise<Configuration>
  /** Whether the latest request for a token got no answer. Whoever can do without one should then not wait. */
  isFailing = false
  readonly #keys: KeySet
  #own: Tokens | undefined
  #renewing: Promise<Tokens> | undefined

  constructor(
    id: string,
    registration: ClientRegistration,
    provider: ProviderSettings,
    fetch: ProviderFetch,
    clock: Clock,
  ) {
    this.id = id
    this.registration = registration
    this.provider = provider
    this.configuration = untilItWorks(async () => {
      const server = await describeProvider(provider, registration.clientId, fetch).catch((error) => {
        throw new ProviderDown(`The provider of ${id} cannot be found`, error)
      })
      return configure(server, registration, fetch)
    })
    this.#keys = new KeySet(async () => (await this.configuration()).serverMetadata().jwks_uri as string, fetch, clock)
  }

  /** Gateways may share a Redis, and one's session must not open another that has another provider. */
  get realm(): string {
    return `${this.registration.clientId} ${this.provider.issuerUri ?? this.provider.tokenUri}`
  }

  /** Checks that the provider has signed the token for this client. */
  async verify(token: string, from: 'anyone' | 'provider', more: JWTVerifyOptions = {}): Promise<JWTPayload> {
    const { issuer, jwks_uri: keys } = (await this.configuration()).serverMetadata()
    if (!keys) throw new Error('the provider names no keys')
    const usual = {
      algorithms: [...ALGORITHMS, 'Ed25519'],
      audience: this.registration.clientId,
      clockTolerance: CLOCK_SKEW / 1000,
    }
    // openid-client has checked the issuer of a token that it fetched, and knows those with one for each tenant.
    return (await this.#keys.verify(token, { ...usual, ...(from === 'anyone' && { issuer }), ...more }, from)).payload
  }

  /** openid-client could do this too, but takes a key that is under a minute old for a forgery. */
  async checkSignature({ id_token: token }: Grant): Promise<void> {
    if (token && (await this.configuration()).serverMetadata().jwks_uri) await this.verify(token, 'provider')
  }

  /** Gives the error if the provider refuses. Rejects with a 503 if it does not say. */
  async refresh(token: string): Promise<Grant | Error> {
    const { refreshTokenGrant } = await loadOpenId()
    try {
      const grant = await refreshTokenGrant(await this.configuration(), token)
      this.isFailing = false
      return grant
    } catch (error) {
      this.isFailing = !isRefusal(error)
      if (this.isFailing) throw new ProviderDown("The session's token cannot be refreshed", error)
      return error as Error
    }
  }

  /** The gateway's own token, for a registration of the `client_credentials` kind. */
  async ownToken(): Promise<string> {
    const held = this.#own
    if (held && !isDue(held.renewAt)) return held.access
    this.#renewing ??= this.#askForOwn().finally(() => {
      this.#renewing = undefined
    })
    if (!held || isDue(held.endsAt)) return (await this.#renewing).access
    const renewing = this.#renewing.catch(() => held)
    return (this.isFailing ? held : await renewing).access
  }

  async #askForOwn(): Promise<Tokens> {
    const { clientCredentialsGrant } = await loadOpenId()
    const scope = this.registration.scope.join(' ')
    try {
      this.#own = tokensOf(await clientCredentialsGrant(await this.configuration(), scope ? { scope } : {}))
      this.isFailing = false
      return this.#own
    } catch (error) {
      this.isFailing = true
      throw new ProviderDown(`The registration ${this.id} gets no token`, error)
    }
  }
}
