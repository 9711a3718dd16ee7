// Routes as the actuator shows them. Routes hold credentials, as in `AddRequestHeader=Authorization, …`.

import { isSecretName, REDACTED, withoutCredentials } from '../../core/secrets.js'
import { isRecord } from '../../support/schema.js'
import { FILTERS } from '../filters/index.js'
import { PREDICATES } from '../predicates/index.js'
import { type Route, toNamed } from '../routes/route.js'
import { isFilter } from '../settings/extensions.js'

const LOGIC = ['and', 'or', 'not']

const namesSecret = (value: unknown) => typeof value === 'string' && /^[\w-]+$/.test(value) && isSecretName(value)

/** These only sound like secrets. */
const HARMLESS_KEY = /(?:requested|refill)-?tokens$|allow-?credentials$/i
/** The arguments that say which header, parameter or cookie is meant. */
const SUBJECT_KEY = /^(?:name|header|param)$/i

function redactText(text: string): string {
  const [name] = text.split(':', 1)
  if (name !== text && namesSecret(name)) return `${name}:${REDACTED}`
  return withoutCredentials(text)
    .replace(/^(Bearer|Basic) .+/is, `$1 ${REDACTED}`)
    .replace(/([?&][\w.-]+=)[^&#]+/g, (pair, start) => (isSecretName(start) ? start + REDACTED : pair))
}

function redact(value: unknown, key = ''): unknown {
  if (typeof value === 'function') return '[code]'
  if (isSecretName(key) && !HARMLESS_KEY.test(key)) return REDACTED
  if (Array.isArray(value)) return value.map((item) => redact(item))
  if (isRecord(value) && !(value instanceof Date))
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, redact(item, name)]))
  return typeof value === 'string' ? redactText(value) : value
}

/** A predicate or filter in Spring's JSON form. Once an argument speaks of a secret, only the subject is shown. */
function definitionOf(definition: unknown): object {
  if (typeof definition === 'function' || isFilter(definition)) return { name: '[code]', args: {} }
  const operator = LOGIC.find((name) => isRecord(definition) && name in definition)
  if (operator) {
    const operands = [(definition as Record<string, unknown>)[operator]].flat()
    return { name: operator, args: { ...operands.map(describe) } }
  }
  const { name, args } = toNamed(definition)
  // Nothing tells which arguments of a plugin are secret.
  const isOwn = !(name in FILTERS || name in PREDICATES)
  const holdsSecret = Object.values(args).some(namesSecret)
  const isSubject = (key: string, index: number) => SUBJECT_KEY.test(key) || (index === 0 && key.startsWith('_genkey_'))
  const shown = Object.entries(args).map(([key, value], index) => [
    key,
    isOwn || (holdsSecret && !isSubject(key, index)) ? REDACTED : redact(value, key),
  ])
  return { name, args: Object.fromEntries(shown) }
}

/** On one line, such as `Path=/a/**, /b/**`. */
export function describe(definition: unknown): string {
  const { name, args } = definitionOf(definition) as { name: string; args: object }
  const values = Object.entries(args).map(([key, value]) => {
    const text = typeof value === 'string' ? value : JSON.stringify(value)
    return /^(_genkey_)?\d+$/.test(key) ? text : `${key}: ${text}`
  })
  if (LOGIC.includes(name)) return `${name}(${values.join('; ')})`
  return values.length === 0 ? name : `${name}=${values.join(', ')}`
}

export function routeView({ id, order, metadata, written }: Route): object {
  return {
    route_id: id,
    uri: written.uri,
    order,
    predicate: written.predicates.map(describe).join(' && '),
    filters: written.combined.map(({ definition }) => describe(definition)),
    metadata: Object.keys(metadata).length > 0 ? redact(metadata) : undefined,
  }
}

export function definitionView({ id, order, metadata, written }: Route): object {
  const [predicates, filters] = [written.predicates, written.filters].map((list) => list.map(definitionOf))
  return { id, uri: written.uri, predicates, filters, metadata: redact(metadata), order }
}
