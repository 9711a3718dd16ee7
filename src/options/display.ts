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
  if (Array.isArray(value)) return value.map((item, index) => [`${key}[${index}]`, item])
  return isPlain(value) ? Object.entries(value).map(([name, part]) => [`${key}.${name}`, part]) : []
}

function display(key: string, value: unknown): string {
  if (typeof value === 'boolean') return String(value)
  // The name of a service, such as "auth", says nothing of its options.
  if (isSecretName(key.replace(/^(?:services|clients)\.[^.]+/, '')) || ArrayBuffer.isView(value)) return REDACTED
  if (typeof value === 'number' || value === null) return String(value)
  if (Array.isArray(value)) return '[]'
  if (typeof value !== 'string') return isPlain(value) && Object.keys(value).length === 0 ? '{}' : '[code]'
  const shown = FREE_SECTIONS.test(key) ? freeText(key, value) : value.includes('-----BEGIN') ? REDACTED : value
  return withoutCredentials(shown).slice(0, MAX_LENGTH)
}

function freeText(key: string, text: string): string {
  if (SHORTCUT.test(key)) return HARMLESS_SHORTCUT.test(text) ? text : `${/^\w*/.exec(text)?.[0]}=${REDACTED}`
  return SHOWN_IN_FREE_SECTIONS.test(key) && !key.includes('.args.') ? text.replace(/\?.*/s, `?${REDACTED}`) : REDACTED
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
  return changed.map((key) => ({ key, from: shown(old, key), to: shown(fresh, key) }))
}
