// Options as a person may see them, one key a line and with no secret.
import { isDeepStrictEqual } from 'node:util'
import type { OptionChange } from '../core/events.js'
import { isSecretName, REDACTED, withoutCredentials } from '../core/secrets.js'
import { isPlain } from './layers.js'
import type { Settings } from './options.js'

/** Only code can give them, and they cannot change. */
const FIXED = new Set(['logger', 'clock', 'random'])
/** Their text is free in form and may hold a key anywhere, as a filter's arguments do, so it is shown only by name. */
const FREE_SECTIONS = /^(?:gateway|clients)\b/
const SHOWN_IN_FREE_SECTIONS =
  /(?:\.(?:id|uri|url|service|path|address|enabled|order|permit)|(?:filters|predicates)\[\d+\]\.name|timeout|time|interval)(?:\[\d+\])?$/i
const SHORTCUT = /(?:filters|predicates)\[\d+\]$/i
const HARMLESS_SHORTCUT =
  /^(?:Path|Host|Method|Weight|StripPrefix|PrefixPath|SetPath|RewritePath|SetStatus|Retry|RequestSize)=|^\w+$/
/** Files give these as text too. A longer number might be a key. */
const PLAIN_VALUE = /^(?:true|false|\d{1,5}(?:ms|s|m|h|d|[KMG]?B)?)$/i
/** What a request must carry to reach a lane, and what a fallback answers, may be meant for few eyes. */
const OF_A_MESSAGE = /\.when\.(?:headers|cookies|query)\.|\.fallback\.(?:headers\.|body$)/
const READ_AT_THE_START =
  /^gateway\.(?:server\.(?!error)|admin\b|redis\.|access-?log|limits\.(?:max-?connections|max-?streams|headers-?timeout|keep-?alive-?timeout))/i
const MAX_DEPTH = 12
const MAX_LENGTH = 200

/** Each value by its key, such as `services.orders.canary.rules[0].percent`. */
function flatten(settings: Settings): Map<string, unknown> {
  const leaves = new Map<string, unknown>()
  const visit = (key: string, value: unknown, depth: number) => {
    const parts = depth >= MAX_DEPTH || key === 'discovery' ? [] : partsOf(key, value)
    for (const [inner, part] of parts) visit(inner, part, depth + 1)
    // Further down, an empty section turns its feature on.
    const isEmptySection = depth === 0 && key !== 'discovery' && typeof value === 'object'
    if (parts.length === 0 && value !== undefined && !isEmptySection) leaves.set(key, value)
  }
  for (const [key, value] of Object.entries(settings)) if (!FIXED.has(key)) visit(key, value, 0)
  return leaves
}

function partsOf(key: string, value: unknown): [string, unknown][] {
  if (Array.isArray(value)) return value.map((item, index) => [`${key}[${placeOf(item, index)}]`, item])
  return isPlain(value) ? Object.entries(value).map(([name, part]) => [`${key}.${name}`, part]) : []
}

/** A route goes by its id, so that a new one does not seem to change all that follow it. */
const placeOf = (item: unknown, index: number) => (isPlain(item) && typeof item.id === 'string' ? item.id : index)

function display(key: string, value: unknown): string {
  if (typeof value === 'boolean') return String(value)
  // The name of a service, such as "auth", says nothing of its options.
  if (isSecretName(key.replace(/^(?:services|clients)\.[^.]+/, '')) || ArrayBuffer.isView(value)) return REDACTED
  if (typeof value === 'number' || value === null) return String(value)
  if (Array.isArray(value)) return '[]'
  if (typeof value !== 'string') return isPlain(value) && Object.keys(value).length === 0 ? '{}' : '[code]'
  if (/^(?:true|false)$/.test(value)) return value
  if (OF_A_MESSAGE.test(key) || value.includes('-----BEGIN')) return REDACTED
  const shown = FREE_SECTIONS.test(key) ? freeText(key, value) : value
  // A query may hold a key, and so may the path of an outside URL.
  return withoutCredentials(shown)
    .replace(/(?<=^https?:\/\/[^/?]*\/).+|(?<=^\S*\?).+/s, REDACTED)
    .slice(0, MAX_LENGTH)
}

function freeText(key: string, text: string): string {
  if (SHORTCUT.test(key)) return HARMLESS_SHORTCUT.test(text) ? text : `${/^\w*/.exec(text)?.[0]}=${REDACTED}`
  if (/\.args\.|\.headers\./.test(key)) return REDACTED
  return SHOWN_IN_FREE_SECTIONS.test(key) || PLAIN_VALUE.test(text) ? text : REDACTED
}

export function displayOptions(settings: Settings): Record<string, string> {
  return Object.fromEntries([...flatten(settings)].map(([key, value]) => [key, display(key, value)]))
}

export function changesBetween(before: Settings, after: Settings): OptionChange[] {
  const [old, fresh] = [flatten(before), flatten(after)]
  const shown = (leaves: Map<string, unknown>, key: string) =>
    leaves.has(key) ? display(key, leaves.get(key)) : undefined
  const isSame = (key: string) => (key === 'discovery' ? Object.is : isDeepStrictEqual)(old.get(key), fresh.get(key))
  const changed = [...new Set([...old.keys(), ...fresh.keys()])].filter((key) => !isSame(key))
  return changed.map((key) => {
    const to = shown(fresh, key)
    return { key, from: shown(old, key), to: READ_AT_THE_START.test(key) ? `${to ?? 'not set'} (after a restart)` : to }
  })
}
