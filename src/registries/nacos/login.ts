import type { EvenkeelError } from '../../core/errors.js'
import { unauthorized } from '../../discovery/errors.js'
import { isRecord } from '../../support/schema.js'
import type { Clock } from '../../support/time/clock.js'
import { type HttpAnswer, jsonOf } from '../adapter/answers.js'
import type { HttpServers } from '../adapter/http-servers.js'

export const FORM = { 'content-type': 'application/x-www-form-urlencoded; charset=utf-8' }

/** Server 3 has the first, and the earlier ones only the second. */
const LOGIN_PATHS = ['/v3/auth/user/login', '/v1/auth/users/login']
const NO_SUCH_PATH = new Set([404, 410, 501])
/** How a server on Spring Boot 3 may say the same, with a 500. */
const NO_SUCH_RESOURCE = /no static resource/i
/** Some versions answer an unknown user with a 500. */
const UNKNOWN_USER = /unknown user|user .*not found|bad credentials/i
const RENEW_AT = 0.8

export function nacosRefusal(refusal: string): EvenkeelError {
  return unauthorized(
    'Nacos',
    refusal,
    "Check the username and the password or the access keys, and that user's rights in the namespace",
  )
}

/** The access token: fetched when first needed, and again before it runs out or once it has been refused. */
export class NacosLogin {
  readonly #servers: HttpServers
  readonly #clock: Clock
  readonly #form: string | undefined
  #token: { value: string; renewAt: number; expiresAt: number } | undefined
  #pending: Promise<string> | undefined
  /** Set while the server turns the login down and yet serves requests, as it does with authentication off. */
  #needless = false

  constructor(servers: HttpServers, { username, password }: { username?: string; password?: string }, clock: Clock) {
    this.#servers = servers
    this.#clock = clock
    this.#form = username && password && new URLSearchParams({ username, password }).toString()
  }

  /**
   * Runs `send` with a token, if there is a username, and once more with a new one if its result is a refusal.
   * A failed login is thrown only if the server refuses the request without a token too.
   */
  async withToken<T>(send: (token: string | undefined) => Promise<T>, isRefusal: (result: T) => boolean): Promise<T> {
    if (!this.#form) return send(undefined)
    if (this.#needless) {
      const result = await send(undefined)
      if (!isRefusal(result)) return result
      this.#needless = false
    }
    const held = this.#token
    let token: string
    try {
      token = await this.#current()
    } catch (error) {
      const result = await send(undefined)
      if (isRefusal(result)) throw error
      this.#needless = true
      return result
    }
    const result = await send(token)
    // A server that has restarted may have forgotten an old token. A new one that is refused lacks the right.
    if (!isRefusal(result) || token !== held?.value) return result
    if (this.#token === held) this.#token = undefined
    return send(await this.#current())
  }

  async #current(): Promise<string> {
    const held = this.#token
    if (held && this.#clock.now() < held.renewAt) return held.value
    this.#pending ??= this.#logIn().finally(() => {
      this.#pending = undefined
    })
    return this.#pending.catch((error) => {
      if (held && this.#clock.now() < held.expiresAt) return held.value
      throw error
    })
  }

  async #logIn(): Promise<string> {
    const askedAt = this.#clock.now()
    const answer = await this.#post()
    // The body stays out of the message, since a proxy's error page may repeat the form.
    if (answer.status === 401 || answer.status === 403 || (answer.status === 500 && UNKNOWN_USER.test(answer.text))) {
      throw nacosRefusal(`the login failed with status ${answer.status}`)
    }
    if (answer.status !== 200) throw new Error(`the login to Nacos failed with status ${answer.status}`)
    const body = jsonOf('Nacos', answer)
    if (!isRecord(body) || typeof body.accessToken !== 'string') throw new Error("Nacos's login gave no token")
    const life = Number(body.tokenTtl) * 1000 || Number.POSITIVE_INFINITY
    this.#token = { value: body.accessToken, renewAt: askedAt + life * RENEW_AT, expiresAt: askedAt + life }
    return body.accessToken
  }

  async #post([path, ...others] = LOGIN_PATHS): Promise<HttpAnswer> {
    const answer = await this.#servers.request({ method: 'POST', path: String(path), headers: FORM, body: this.#form })
    const missing = NO_SUCH_PATH.has(answer.status) || (answer.status === 500 && NO_SUCH_RESOURCE.test(answer.text))
    return missing && others.length > 0 ? this.#post(others) : answer
  }
}
