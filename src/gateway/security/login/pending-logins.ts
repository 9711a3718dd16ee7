// Until a login is done, all of its state is in a cookie of its own. So a flood of beginnings costs no memory, any
// replica can finish it, and tabs do not disturb each other.
import type { Exchange } from '../../exchange/exchange.js'
import type { OwnCookies, SentCookies } from './cookies.js'

/** As long as Keycloak's login page stays good. */
const TIME_TO_LOG_IN = 30 * 60_000
/** Of all such cookies. Proxies refuse a Cookie header of more than 8 KiB. */
const MAX_CHARACTERS = 6000
/** Tabs that begin at once cannot make room for each other, so larger cookies have only these names to share. */
const MAX_SMALL_COOKIE = 600
const LARGE_NAMES = ['large1', 'large2']

export interface PendingLogin {
  readonly state: string
  readonly nonce: string
  readonly verifier: string
  /** The page to return to. */
  readonly wanted: string
}

export function keepPending(
  cookies: OwnCookies,
  exchange: Exchange,
  { others }: SentCookies,
  login: PendingLogin,
): void {
  const { state, nonce, verifier, wanted } = login
  const value = [state, nonce, verifier, Buffer.from(wanted).toString('base64url'), Date.now().toString(36)].join('.')
  const begunAt = (name: string) => Number.parseInt(others.get(name)?.split('.')[4] ?? '', 36) || 0
  const newestFirst = (names: Iterable<string>) => [...names].sort((a, b) => begunAt(b) - begunAt(a))
  const name = value.length <= MAX_SMALL_COOKIE ? state.slice(0, 8) : (newestFirst(LARGE_NAMES).at(-1) as string)
  let characters = value.length
  for (const other of newestFirst(others.keys()).filter((each) => each !== name)) {
    characters += other.length + (others.get(other) as string).length
    if (characters > MAX_CHARACTERS) cookies.setOther(exchange, other, '', 0)
  }
  cookies.setOther(exchange, name, value, TIME_TO_LOG_IN)
}

/** The login that the provider's answer is for, if this browser has begun it. Its cookie is removed. */
export function takePending(
  cookies: OwnCookies,
  exchange: Exchange,
  { others }: SentCookies,
): PendingLogin | undefined {
  const answered = exchange.param('state')
  for (const [name, value] of others) {
    const [state, nonce, verifier, wanted = ''] = value.split('.')
    if (!state || state !== answered || !nonce || !verifier) continue
    cookies.setOther(exchange, name, '', 0)
    return { state, nonce, verifier, wanted: Buffer.from(wanted, 'base64url').toString() }
  }
  return undefined
}
