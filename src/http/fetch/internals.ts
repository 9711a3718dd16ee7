// What the runtime's fetch knows of its own objects and does not tell. Where it cannot be had, a call takes no shortcut.
import { inspect } from 'node:util'

export interface FetchState {
  body?: { readonly source?: unknown } | null
  aborted?: boolean
}

let stateKey: symbol | undefined

/** Of a Request or a Response. Node 20 and 22 keep it under a symbol, and later ones out of reach. */
export function stateOf(object: Request | Response): FetchState | undefined {
  stateKey ??= Object.getOwnPropertySymbols(object).find(({ description }) => description === 'state')
  return stateKey && Reflect.get(object, stateKey)
}

/** Without the values' text, nothing but a name can look like one. */
const NAMES_ONLY = { maxStringLength: 0, breakLength: Number.POSITIVE_INFINITY, colors: false, sorted: false }
const NAME = /(?<=[{,]\s+'?)[\w-]+(?='?: '')/g

/** fetch sends headers in the order and the letter case in which they were added, and only `inspect` shows those. */
export function entriesAsAdded(headers: Headers): [name: string, value: string | null][] | undefined {
  const count = [...headers.keys()].length
  const names = count === 0 ? [] : inspect(headers, NAMES_ONLY).match(NAME)
  return names?.length === count ? names.map((name) => [name, headers.get(name)]) : undefined
}
