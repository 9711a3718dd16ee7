import type { JWTVerifyGetKey, JWTVerifyOptions, JWTVerifyResult } from 'jose'
import { codeOf } from '../../../support/thrown.js'
import type { Clock } from '../../../support/time/clock.js'
import { ProviderDown, type ProviderFetch } from './fetch.js'
import { loadJose } from './peers.js'

/** Anyone can send a token with an unknown key, so such a token makes us ask again no sooner than this. */
const COOLDOWN = 30_000
const LIFETIME = 600_000
/** While the provider is down. Without an end, whoever could keep it down could use a withdrawn key for ever. */
const LONGEST_LIFETIME = 24 * 3_600_000

const NO_SUCH_KEY = 'ERR_JWKS_NO_MATCHING_KEY'
const SEVERAL_KEYS = 'ERR_JWKS_MULTIPLE_MATCHING_KEYS'
/** A provider that does not name its keys shows a new one only by a signature that fails. */
const MAY_BE_NEW_KEY = [NO_SUCH_KEY, SEVERAL_KEYS, 'ERR_JWS_SIGNATURE_VERIFICATION_FAILED']

interface Fetched {
  readonly find: JWTVerifyGetKey
  readonly at: number
}

/** A provider's signing keys. jose's own remote set forgets them when they are old, even if it can get no others. */
export class KeySet {
  readonly #locate: () => Promise<string>
  readonly #fetch: ProviderFetch
  readonly #clock: Clock
  #known: Fetched | undefined
  #fetching: Promise<Fetched> | undefined
  #isFailing = false

  constructor(locate: () => Promise<string>, fetch: ProviderFetch, clock: Clock) {
    this.#locate = locate
    this.#fetch = fetch
    this.#clock = clock
  }

  /** Rejects with `ProviderDown` if that cannot be told, and with jose's error if the token is not valid. */
  async verify(token: string, options: JWTVerifyOptions, from: 'anyone' | 'provider'): Promise<JWTVerifyResult> {
    try {
      // jose asks for a key only once the token is well formed, so one that is not costs the provider nothing.
      return await verifyWithAny(token, async (...about) => (await this.#current()).find(...about), options)
    } catch (error) {
      const code = codeOf(error) ?? ''
      const isTooSoon = from === 'anyone' && this.#clock.now() - (this.#known?.at ?? 0) < COOLDOWN
      if (isTooSoon || !MAY_BE_NEW_KEY.includes(code)) throw error
      const newer = await this.#renew().catch((failure) => {
        throw code === NO_SUCH_KEY || from === 'provider' ? failure : error
      })
      return verifyWithAny(token, newer.find, options)
    }
  }

  async #current(): Promise<Fetched> {
    const known = this.#known
    const age = this.#clock.now() - (known?.at ?? 0)
    if (!known || age > LONGEST_LIFETIME) return this.#renew()
    if (age < LIFETIME) return known
    const renewing = this.#renew().catch(() => known)
    // In an outage, each request would otherwise wait for the provider's timeout.
    return this.#isFailing ? known : renewing
  }

  #renew(): Promise<Fetched> {
    this.#fetching ??= this.#download().finally(() => {
      this.#fetching = undefined
    })
    return this.#fetching
  }

  async #download(): Promise<Fetched> {
    const { createLocalJWKSet } = await loadJose()
    try {
      const headers = { accept: 'application/json, application/jwk-set+json' }
      const response = await this.#fetch(await this.#locate(), { headers }, 'only-200')
      const find = createLocalJWKSet(Object(await response.json()))
      this.#known = { find, at: this.#clock.now() }
      this.#isFailing = false
      return this.#known
    } catch (error) {
      this.#isFailing = true
      throw new ProviderDown("The issuer's keys cannot be had", error)
    }
  }
}

/** A token that names no key may be of any that fits. */
async function verifyWithAny(
  token: string,
  find: JWTVerifyGetKey,
  options: JWTVerifyOptions,
): Promise<JWTVerifyResult> {
  const { jwtVerify } = await loadJose()
  try {
    return await jwtVerify(token, find, options)
  } catch (error) {
    if (codeOf(error) !== SEVERAL_KEYS) throw error
    for await (const key of error as AsyncIterable<Awaited<ReturnType<JWTVerifyGetKey>>>) {
      const verified = await jwtVerify(token, () => key, options).catch(() => undefined)
      if (verified) return verified
    }
    throw error
  }
}
