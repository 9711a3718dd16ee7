import { LRUCache } from 'lru-cache'
import { ownCopy } from '../../../support/text/own-copy.js'
import type { Clock } from '../../../support/time/clock.js'
import { GatewayError } from '../../errors.js'
import type { Awaitable, GatewayCaller } from '../../types.js'
import { whyNoAccessToken } from './access-token.js'

/** How long a token is believed without a new check, which a revocation or a withdrawn key has to wait for. */
const TRUST_TIME = 60_000
const MAX_TOKENS = 10_000
const MAX_CHARACTERS = 16 * 1024 * 1024
const MAX_CHECKS = 1000

export interface ValidToken {
  readonly caller: GatewayCaller
  /** In milliseconds since the epoch. */
  readonly endsAt: number
  /** The `typ` of a JWT's header. */
  readonly type?: string | undefined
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
    const { caller, endsAt, type } = outcome
    const objection = whyNoAccessToken(caller.claims, type)
    if (objection) return objection
    this.#valid.set(token, { caller, until: this.#clock.now() + Math.min(TRUST_TIME, endsAt - Date.now()) })
    return caller
  }
}
