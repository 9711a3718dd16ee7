// One path has many spellings, and servers disagree about some of them.
import { decodeEscapes } from '../../support/text/percent.js'

const UNRESERVED = /^[\w.~-]$/
const IRREGULAR = /[%\x80-\xff]|\/\//
const DOUBTFUL = /[;\\]|\/\/|%(?:2f|5c|3b)/i

export const mergeSlashes = (path: string) => (path.includes('//') ? path.replace(/\/+/g, '/') : path)

/**
 * The spelling that predicates and filters see. It undoes only escapes that no server tells from their letters, and
 * escapes a stray `%`, which could otherwise join those letters to form a new escape.
 */
export function normalizePath(path: string, merges: boolean): string {
  if (!IRREGULAR.test(path)) return path
  return (merges ? mergeSlashes(path) : path).replace(/%[\da-f]{2}|[%\x80-\xff]/gi, (found) => {
    if (found.length === 1) return `%${found.charCodeAt(0).toString(16).toUpperCase()}`
    const character = decodeEscapes(found)
    return UNRESERVED.test(character) ? character : found
  })
}

type Reader = (path: string) => string

const withoutParameters: Reader = (path) => path.replace(/;[^/]*/g, '')
const slashReaders = [/\//g, /\\/g, /%2f/gi, /\\|%2f|%5c/gi].map(
  (slashes): Reader =>
    (path) =>
      path.replace(slashes, '/'),
)

/** Servers take backslashes or encoded slashes for slashes, drop `;parameters` before or after that, and merge. */
const READERS = slashReaders.flatMap((readSlashes): Reader[] => [
  (path) => mergeSlashes(readSlashes(withoutParameters(path))),
  (path) => mergeSlashes(withoutParameters(readSlashes(path))),
  (path) => mergeSlashes(withoutParameters(readSlashes(path).replace(/%3b/gi, ';'))),
])

/** The other paths that a service could take this one for. There are none for an ordinary path. */
export function readingsOf(path: string): readonly string[] {
  if (!DOUBTFUL.test(path)) return []
  const readings = new Set(READERS.map((read) => read(path)))
  // To `new URL(path, base)`, what follows two leading slashes is a host.
  if (/^\/[/\\]/.test(path)) readings.add(path.replace(/^[/\\]+[^/\\]*[/\\]?/, '/'))
  readings.delete(path)
  return [...readings]
}

/** Escapes as a route's author would write them: none for what a path may hold as it is, and the rest in capitals. */
const plainEscapes: Reader = (path) =>
  path.replace(/%[\da-f]{2}/gi, (found) => {
    const character = decodeEscapes(found)
    return /^[!$&'()*+,=:@]$/.test(character) ? character : found.toUpperCase()
  })

/** Whether the global expression would match a plainer spelling of the path, at a place where it misses this one. */
export function isMissedBy(regex: RegExp, path: string): boolean {
  if (!/[%;\\]|\/\//.test(path)) return false
  const start = path.search(regex)
  const countIn = (text: string) => text.match(regex)?.length ?? 0
  return (DOUBTFUL.test(path) ? READERS : [String]).some((read) => {
    const plain = plainEscapes(read(path))
    if (countIn(plain) > countIn(path)) return true
    const plainStart = plain.search(regex)
    return plainStart !== -1 && plainStart < plainEscapes(read(path.slice(0, start))).length
  })
}
