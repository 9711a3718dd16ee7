import { createHash, randomBytes } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { GatewayError } from '../../errors.js'
import type { SessionSettings } from '../../settings/session.js'
import type { SessionStore } from '../../stores/sessions.js'
import type { GatewayCaller } from '../../types.js'
import { summaryOf } from '../provider/fetch.js'
import { isDue, type Tokens } from '../provider/tokens.js'

const SESSION_ID = /^[\w-]{43}$/
const MAX_UNSAVED = 1000

/** Stored as JSON, and read by other releases too, so a new member must be optional. */
export interface Session {
  /** The id of the registration. */
  readonly login: string
  readonly realm: string
  readonly caller: GatewayCaller
  readonly tokens: Tokens
  /** In milliseconds since the epoch. */
  readonly startedAt?: number
}

/** The claims by which a provider names the sessions that a logout ends. */
const LOGOUT_CLAIMS = ['sid', 'sub'] as const
type LogoutClaim = (typeof LOGOUT_CLAIMS)[number]

/** Whoever reads the store learns no cookie. */
const keyOf = (id: string) => createHash('sha256').update(id).digest('base64url')
const logoutKey = (realm: string, claim: LogoutClaim | 'jti', value: unknown) =>
  `logout:${keyOf(`${realm} ${claim} ${value}`)}`

export const startOf = ({ startedAt, caller }: Session) => startedAt ?? (Number(caller.claims.iat) || 0) * 1000

/** The stored logins. Every method rejects with a 503 while the store cannot be reached. */
export class Sessions {
  readonly #store: SessionStore
  readonly #settings: SessionSettings
  /** Refreshed sessions that the store did not take. The refresh token that it still holds may be void. */
  readonly #unsaved = new LRUCache<string, { readonly replaces: string; readonly session: Session }>({
    max: MAX_UNSAVED,
  })

  constructor(store: SessionStore, settings: SessionSettings) {
    this.#store = store
    this.#settings = settings
  }

  /** Gives the new session's id. */
  async open(session: Session): Promise<string> {
    const id = randomBytes(32).toString('base64url')
    await this.#store.set(keyOf(id), JSON.stringify(session), this.#settings.timeout).catch(unavailable)
    return id
  }

  /** A use starts its timeout anew. */
  async find(id: string, isUse: boolean): Promise<Session | undefined> {
    if (!SESSION_ID.test(id)) return undefined
    const { timeout, maxAge } = this.#settings
    const stored = await this.#store.get(keyOf(id), isUse ? timeout : undefined).catch(unavailable)
    if (stored === undefined) return undefined
    const session: Session = JSON.parse(stored)
    if ((maxAge && isDue(startOf(session) + maxAge)) || (await this.#isLoggedOut(session)))
      return void (await this.end(id))
    const unsaved = this.#unsaved.get(id)
    if (unsaved?.replaces !== session.tokens.access) return session
    await this.replace(id, session, unsaved.session)
    return unsaved.session
  }

  async replace(id: string, earlier: Session, session: Session): Promise<void> {
    this.#unsaved.set(id, { replaces: earlier.tokens.access, session })
    await this.#store.replace(keyOf(id), JSON.stringify(session)).catch(unavailable)
    this.#unsaved.delete(id)
  }

  async end(id: string): Promise<void> {
    await this.#store.delete(keyOf(id)).catch(unavailable)
  }

  /** As the store's own. */
  lock(id: string, limit: number): ReturnType<SessionStore['lock']> {
    return this.#store.lock(keyOf(id), limit).catch(unavailable)
  }

  /**
   * Ends the sessions that have this claim and began before now. It leaves a note that each finds at its next use, and
   * any that is not used while the note lasts has timed out. So no index of sessions is needed.
   */
  async endAll(
    realm: string,
    claim: LogoutClaim,
    value: string,
    logout: { id: string; goodFor: number },
  ): Promise<void> {
    const store = this.#store
    // If it were sent again, it would end the sessions that have begun since.
    const seen = logoutKey(realm, 'jti', logout.id)
    if (await store.get(seen).catch(unavailable)) return
    await store.set(logoutKey(realm, claim, value), String(Date.now()), this.#settings.timeout).catch(unavailable)
    await store.set(seen, 'seen', logout.goodFor).catch(unavailable)
  }

  async #isLoggedOut(session: Session): Promise<boolean> {
    const { claims } = session.caller
    const keys = LOGOUT_CLAIMS.filter((claim) => claims[claim]).map((claim) =>
      logoutKey(session.realm, claim, claims[claim]),
    )
    const times = await Promise.all(keys.map((key) => this.#store.get(key))).catch(unavailable)
    return times.some((time) => Number(time) >= startOf(session))
  }
}

/** Not with its cause: an error of ioredis holds the command, and so the tokens. */
function unavailable(error: unknown): never {
  throw new GatewayError(503, `The sessions cannot be reached: ${summaryOf(error)}`)
}
