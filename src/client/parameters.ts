// How values become text in a URL or a header. Whatever could not arrive as the value that it was is refused.

import type { HeaderRecord } from '../support/net/headers.js'
import { isRecord } from '../support/schema.js'
import { quote } from '../support/text/quote.js'

export const SEPARATORS = { csv: ',', ssv: ' ', tsv: '\t', pipes: '|' } as const
export type CollectionFormat = 'exploded' | keyof typeof SEPARATORS

/** What HTTP/1.1 can carry in a header: Latin-1 without control characters. */
export const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/
/** All that RFC 6265 bars from a cookie, and the percent sign that escapes it. */
const NOT_IN_A_COOKIE = /[^!#$&-+\--:<-[\]-~]+/g

/** The texts of one value or a list. `null` and `undefined` give none. `what` names the value in errors. */
export function textsOf(value: unknown, what: string): string[] {
  if (!Array.isArray(value)) return value === undefined || value === null ? [] : [textOf(value, what)]
  return value.filter((item) => item !== undefined && item !== null).map((item) => textOf(item, what))
}

function textOf(value: unknown, what: string): string {
  if (typeof value === 'string') return value
  if (typeof value === 'boolean' || typeof value === 'bigint' || Number.isFinite(value)) return String(value)
  if (value instanceof Date && !Number.isNaN(value.getTime())) return value.toISOString()
  throw new TypeError(`${what} must be text, a finite number, a boolean, a valid date or a list of those`)
}

export function percentEncode(text: string, what: string): string {
  try {
    return encodeURIComponent(text)
  } catch {
    throw new TypeError(`${what} holds half of a surrogate pair, which a URL cannot carry`)
  }
}

export function joined(texts: readonly string[], separator: string, what: string): string {
  if (!texts.some((text) => text.includes(separator))) return texts.join(separator)
  throw new TypeError(`an item of ${what} holds the list's separator ${quote(separator)}, so a URL cannot carry it`)
}

/** Refuses what has no keys of its own, and so would be sent as an empty object. */
export function withOwnContent<T>(value: T, what: string): T {
  if (value instanceof Promise) throw new TypeError(`${what} is a Promise; await it first`)
  if (value instanceof Map || value instanceof Set)
    throw new TypeError(`${what} is a ${value[Symbol.toStringTag]}, which would arrive empty; give an object or a list`)
  return value
}

export function entriesOf(values: unknown, what: string): [string, unknown][] {
  if (values === undefined) return []
  if (values instanceof URLSearchParams || values instanceof Headers || values instanceof Map) return [...values]
  if (values instanceof FormData) return [...values]
  if (isRecord(values)) return Object.entries(withOwnContent(values, what))
  throw new TypeError(`${what} must be an object`)
}

/** For a query or a form. */
export function encodePairs(entries: readonly [string, unknown][], format: CollectionFormat, kind: string): string {
  const pairs: string[] = []
  for (const [name, value] of entries) {
    const what = `${kind} ${quote(name)}`
    const texts = textsOf(value, what)
    const joins = format !== 'exploded' && Array.isArray(value) && texts.length > 0
    for (const text of joins ? [joined(texts, SEPARATORS[format], what)] : texts)
      pairs.push(`${percentEncode(name, what)}=${percentEncode(text, what)}`)
  }
  return pairs.join('&')
}

/** Sets each of `given` in `headers`. `null` removes a header. */
export function setHeaders(headers: HeaderRecord, given: unknown): void {
  for (const [name, value] of entriesOf(given, 'headers')) {
    if (value === undefined) continue
    const what = `header ${quote(name)}`
    const texts = textsOf(value, what)
    if (!TOKEN.test(name)) throw new TypeError(`${what} has no valid name`)
    if (!texts.every((text) => HEADER_VALUE.test(text)))
      throw new TypeError(`${what} can carry only Latin-1 text on one line; encode the value first`)
    if (texts.length === 0) delete headers[name.toLowerCase()]
    else headers[name.toLowerCase()] = unwrapped(texts)
  }
}

/** An interceptor that sets `Authorization` means to replace `authorization`, not to send both. */
export function lowerCaseNames(headers: HeaderRecord): void {
  for (const [name, value] of Object.entries(headers)) {
    if (name === name.toLowerCase()) continue
    delete headers[name]
    headers[name.toLowerCase()] = value
  }
}

/** undici takes some headers, such as Host, only as a string. */
export const unwrapped = (texts: readonly string[]) => (texts.length === 1 ? (texts[0] as string) : [...texts])

/** Percent-encodes what a cookie cannot hold. Spring's `@CookieValue` and Express both decode that. */
export function addCookies(headers: HeaderRecord, given: unknown): void {
  const pairs = entriesOf(given, 'cookies').flatMap(([name, value]) => {
    const what = `cookie ${quote(name)}`
    if (!TOKEN.test(name)) throw new TypeError(`${what} has no valid name`)
    return textsOf(value, what).map(
      (text) => `${name}=${text.replace(NOT_IN_A_COOKIE, (run) => percentEncode(run, what))}`,
    )
  })
  // Servers take the first cookie of a name, so the call's own go before the default ones.
  if (pairs.length > 0) headers.cookie = pairs.concat(headers.cookie ?? []).join('; ')
}
