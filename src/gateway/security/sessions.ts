import { createHash, randomBytes } from 'node:crypto'
import type { Environment } from '../../core/environment.js'
import { pause } from '../../discovery/with-deadline.js'
import { GatewayError } from '../errors.js'
import type { SessionStore } from '../stores/sessions.js'
import type { GatewayCaller } from '../types.js'
import { isDue, type OAuthClient, type Tokens, tokensOf } from './oauth-client.js'
import { loadOpenId } from './peers.js'
import { PROVIDER_TIMEOUT, ProviderDown, summaryOf } from './provider-fetch.js'

/** Longer than a refresh can take: finding the provider, the grant, and the keys for its ID token. */
const LOCK_TIME = 6 * PROVIDER_TIMEOUT
const LOCK_POLL = 25
const SESSION_ID = /^[\w-]{43}$/

export interface Session {
  /** The id of the registration. */
  readonly login: string
  /** Gateways may share a Redis, and one's session must not open another that has another provider. */
  readonly realm: string
  readonly caller: GatewayCaller
  readonly tokens: Tokens
}

/** Whoever reads the store learns no cookie. */
const keyOf = (id: string) => createHash('sha256').update(id).digest('base64url')

export const realmOf = ({ registration, provider }: OAuthClient) =>
  `${registration.clientId} ${provider.issuerUri ?? provider.tokenUri}`

/** Logins, each with its tokens. */
export class Sessions {
  readonly #store: SessionStore
  readonly #lifetime: number
  readonly #environment: Environment
  readonly #refreshing = new Map<string, Promise<string | undefined>>()

  constructor(store: SessionStore, lifetime: number, environment: Environment) {
    this.#store = store
    this.#lifetime = lifetime
    this.#environment = environment
  }

  /** Gives the new session's id. */
  async open(session: Session): Promise<string> {
    const id = randomBytes(32).toString('base64url')
    await this.#store.add(keyOf(id), JSON.stringify(session), this.#lifetime).catch(unavailable)
    return id
  }

  async find(id: string): Promise<Session | undefined> {
    const stored = SESSION_ID.test(id) ? await this.#store.get(keyOf(id), this.#lifetime).catch(unavailable) : undefined
    return stored === undefined ? undefined : JSON.parse(stored)
  }

  async end(id: string): Promise<void> {
    await this.#store.delete(keyOf(id)).catch(unavailable)
  }

  /** `undefined` if it has run out for good, and then the session has ended. */
  async accessToken(id: string, { tokens }: Session, client: OAuthClient): Promise<string | undefined> {
    if (!isDue(tokens.refresh ? tokens.renewAt : tokens.endsAt)) return tokens.access
    const refreshing =
      this.#refreshing.get(id) ?? this.#refreshOnce(id, client, tokens).finally(() => this.#refreshing.delete(id))
    this.#refreshing.set(id, refreshing)
    return refreshing
  }

  /** A refresh token may be good for one use only, and a second use may revoke its successor too. */
  async #refreshOnce(id: string, client: OAuthClient, seen: Tokens): Promise<string | undefined> {
    const { clock } = this.#environment
    const deadline = clock.now() + LOCK_TIME + PROVIDER_TIMEOUT
    while (clock.now() < deadline) {
      const unlock = await this.#store.lock(keyOf(id), LOCK_TIME).catch(unavailable)
      try {
        const session = await this.find(id)
        if (session?.tokens.access !== seen.access || session.tokens.endsAt !== seen.endsAt)
          return session?.tokens.access
        if (unlock) return await this.#refresh(id, session, client)
        if (!isDue(seen.endsAt)) return seen.access
      } finally {
        await unlock?.().catch(() => {})
      }
      await pause(clock, LOCK_POLL)
    }
    throw new GatewayError(503, "Another gateway has been refreshing the session's token for too long.")
  }

  async #refresh(id: string, session: Session, client: OAuthClient): Promise<string | undefined> {
    const { refreshTokenGrant } = await loadOpenId()
    const { refresh, access, endsAt } = session.tokens
    let tokens: Tokens | undefined
    try {
      if (refresh) tokens = tokensOf(await refreshTokenGrant(await client.configuration(), refresh), session.tokens)
    } catch (error) {
      const isRevoked = Object(error).error === 'invalid_grant'
      if (!isRevoked && isDue(endsAt)) throw new ProviderDown("The session's token cannot be refreshed", error)
      if (!isRevoked) {
        this.#environment.log.debug(`a token is used on, as it could not be refreshed: ${summaryOf(error)}`)
        return access
      }
    }
    if (tokens) await this.#store.replace(keyOf(id), JSON.stringify({ ...session, tokens })).catch(unavailable)
    else await this.end(id)
    return tokens?.access
  }
}

/** Not with its cause: an error of ioredis holds the command, and so the tokens. */
function unavailable(error: unknown): never {
  throw new GatewayError(503, `The sessions cannot be reached: ${summaryOf(error)}`)
}
