// A session lasts while its provider goes on refreshing its token.
import { pause } from '../../../discovery/with-deadline.js'
import type { Clock } from '../../../support/time/clock.js'
import { GatewayError } from '../../errors.js'
import { PROVIDER_TIMEOUT, ProviderDown, summaryOf } from '../provider/fetch.js'
import type { Grant } from '../provider/oauth-client.js'
import { isDue, tokensOf } from '../provider/tokens.js'
import { type Session, type Sessions, startOf } from './sessions.js'
import { changedClaim, type LoginClient, userOf } from './user.js'

/** Longer than a refresh can take: finding the provider, the grant, the keys for its ID token, and the user's info. */
const LOCK_TIME = 7 * PROVIDER_TIMEOUT
const LOCK_POLL = 25
/** How long a session outlives a token that cannot be refreshed: a working day. */
const LONGEST_UNCONFIRMED = 12 * 3_600_000

export interface LiveSession {
  readonly id: string
  readonly session: Session
  readonly login: LoginClient
}

export class LiveSessions {
  readonly #sessions: Sessions
  readonly #logins: ReadonlyMap<string, LoginClient>
  readonly #clock: Clock
  readonly #warn: (message: string) => void
  readonly #refreshing = new Map<string, Promise<Session | undefined>>()

  constructor(sessions: Sessions, logins: readonly LoginClient[], clock: Clock, warn: (message: string) => void) {
    this.#sessions = sessions
    this.#logins = new Map(logins.map((login) => [login.client.id, login]))
    this.#clock = clock
    this.#warn = warn
  }

  /** The first of these that is a session of ours, as it is stored. */
  async find(ids: readonly string[], isUse = false): Promise<LiveSession | undefined> {
    for (const id of ids) {
      const session = await this.#sessions.find(id, isUse)
      const login = session && this.#logins.get(session.login)
      if (login && session.realm === login.client.realm) return { id, session, login }
    }
    return undefined
  }

  /** As `find`, but the provider is asked first if that is due. While it does not answer, the session goes on. */
  async confirm(ids: readonly string[], isUse: boolean): Promise<LiveSession | undefined> {
    const found = await this.find(ids, isUse)
    if (!found) return undefined
    const { refresh, renewAt = 0, endsAt } = found.session.tokens
    if (isDue(endsAt && endsAt + LONGEST_UNCONFIRMED)) return this.#refreshed(found)
    if (!refresh || !isDue(renewAt)) return found
    const refreshing = this.#refreshed(found).catch((error) => {
      this.#warn(`a session goes on unconfirmed: ${summaryOf(error)}`)
      return found
    })
    return found.login.client.isFailing ? found : refreshing
  }

  /** `undefined` if it has run out for good, and then the session has ended. */
  async accessToken(found: LiveSession): Promise<string | undefined> {
    return (isDue(found.session.tokens.endsAt) ? await this.#refreshed(found) : found)?.session.tokens.access
  }

  async #refreshed(found: LiveSession): Promise<LiveSession | undefined> {
    const { id } = found
    const refreshing = this.#refreshing.get(id) ?? this.#refreshOnce(found).finally(() => this.#refreshing.delete(id))
    this.#refreshing.set(id, refreshing)
    const session = await refreshing
    return session && { ...found, session }
  }

  /** A refresh token may be good for one use only, and a second use may revoke its successor too. */
  async #refreshOnce({ id, session: { tokens: seen }, login }: LiveSession): Promise<Session | undefined> {
    const deadline = this.#clock.now() + LOCK_TIME + PROVIDER_TIMEOUT
    while (this.#clock.now() < deadline) {
      const unlock = await this.#sessions.lock(id, LOCK_TIME)
      try {
        const session = await this.#sessions.find(id, false)
        if (session?.tokens.access !== seen.access || session.tokens.renewAt !== seen.renewAt) return session
        if (unlock) return await this.#refresh({ id, session, login })
        if (!isDue(seen.endsAt)) return session
      } finally {
        await unlock?.().catch(() => {})
      }
      await pause(this.#clock, LOCK_POLL)
    }
    throw new GatewayError(503, "Another gateway has been refreshing the session's token for too long.")
  }

  async #refresh({ id, session, login }: LiveSession): Promise<Session | undefined> {
    const grant = session.tokens.refresh ? await login.client.refresh(session.tokens.refresh) : undefined
    try {
      if (grant instanceof Error) throw grant
      if (grant) {
        const caller = await this.#userAfter(grant, session, login)
        const next = { ...session, startedAt: startOf(session), caller, tokens: tokensOf(grant, session.tokens) }
        // If the store does not take it now, it is given it again at the next use.
        await this.#sessions.replace(id, session, next).catch(() => {})
        return next
      }
    } catch (error) {
      // That one is how a provider says that a login is over, which is no news.
      if (Object(error).error !== 'invalid_grant')
        this.#warn(`a session of ${login.client.id} has ended: ${summaryOf(error)}`)
    }
    return void (await this.#sessions.end(id))
  }

  /** Throws if the grant is not for the same login. */
  async #userAfter(grant: Grant, { caller }: Session, login: LoginClient): Promise<Session['caller']> {
    const changed = changedClaim(grant, caller)
    if (changed) throw new Error(`the refreshed ID token has another ${changed}`)
    try {
      await login.client.checkSignature(grant)
    } catch (error) {
      // The old refresh token is spent, so the new tokens are kept. Only the unchecked claims are not believed.
      if (error instanceof ProviderDown) return caller
      throw error
    }
    return userOf(login, grant, this.#warn, caller)
  }
}
