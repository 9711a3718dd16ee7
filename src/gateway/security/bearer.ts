import { LRUCache } from 'lru-cache'
import { ownCopy } from '../../support/text/own-copy.js'
import type { Clock } from '../../support/time/clock.js'
import { GatewayError } from '../errors.js'
import type { Awaitable, GatewayCaller } from '../types.js'

/** As in Spring. */
export const CLOCK_SKEW = 60_000
/** How long a token is believed without a new check, which a revocation or a withdrawn key has to wait for. */
const TRUST_TIME = 60_000
const MAX_TOKENS = 10_000
const MAX_CHARACTERS = 16 * 1024 * 1024
const MAX_CHECKS = 1000

export interface ValidToken {
  readonly caller: GatewayCaller
  /** In milliseconds since the epoch. */
  readonly endsAt: number
}

/** A text says why the token is not valid, in words of our own. It rejects if that cannot be told. */
export type TokenCheck = (token: string) => Promise<ValidToken | string>

/** Checks bearer tokens, each once in a while however often and however many at a time it comes. */
export class BearerTokens {
  readonly #check: TokenCheck
  readonly #clock: Clock
  readonly #checking = new Map<string, Promise<GatewayCaller | string>>()
  readonly #valid = new LRUCache<string, { readonly caller: GatewayCaller; readonly until: number }>({
    max: MAX_TOKENS,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: ({ caller }, token) => token.length + JSON.stringify(caller).length,
  })

  constructor(check: TokenCheck, clock: Clock) {
    this.#check = check
    this.#clock = clock
  }

  callerOf(token: string): Awaitable<GatewayCaller | string> {
    const known = this.#valid.get(token)
    if (known && this.#clock.now() < known.until) return known.caller
    if (!/^[\w.~+/-]+=*$/.test(token)) return 'The token is malformed'
    const running = this.#checking.get(token)
    if (running) return running
    if (this.#checking.size >= MAX_CHECKS)
      throw new GatewayError(503, `${MAX_CHECKS} tokens are being checked already.`)
    const checking = this.#checkAndKeep(ownCopy(token)).finally(() => this.#checking.delete(token))
    this.#checking.set(token, checking)
    return checking
  }

  async #checkAndKeep(token: string): Promise<GatewayCaller | string> {
    const outcome = await this.#check(token)
    if (typeof outcome === 'string') return outcome
    const { caller, endsAt } = outcome
    this.#valid.set(token, { caller, until: this.#clock.now() + Math.min(TRUST_TIME, endsAt - Date.now()) })
    return caller
  }
}

/** Frozen, since many requests share it. A client that acts for itself has no subject, and goes by its id. */
export function callerFrom(
  claims: Record<string, unknown>,
  nameClaim: string,
  authorities: readonly string[],
): GatewayCaller {
  const name = claimAt(claims, nameClaim) ?? claims.sub ?? claims.client_id ?? ''
  return Object.freeze({ name: String(name), authorities: Object.freeze(authorities), claims: Object.freeze(claims) })
}

/** A name with dots leads into nested claims, as Keycloak's `realm_access.roles` does. */
export function claimAt(claims: Record<string, unknown>, name: string): unknown {
  return claims[name] ?? name.split('.').reduce<unknown>((value, key) => Object(value)[key], claims)
}

export function itemsOfClaim(value: unknown, delimiter = ' '): string[] {
  const items: unknown[] = typeof value === 'string' ? value.split(delimiter) : Array.isArray(value) ? value : []
  return items.filter((item): item is string => typeof item === 'string' && item !== '')
}
