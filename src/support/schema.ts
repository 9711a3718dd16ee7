// The building blocks of every options schema. A message never repeats the value, which may be a secret.

import * as v from 'valibot'
import { hintFor } from './text/nearest.js'
import { messageOf } from './thrown.js'
import { MAX_DELAY } from './time/clock.js'
import { parseDuration } from './time/duration.js'

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** valibot would read a list as an object, and would drop these keys without a word. */
const RESERVED_KEYS = ['__proto__', 'constructor', 'prototype']

function recordsOnly<Schema extends v.GenericSchema>(schema: Schema): Schema {
  const run: v.GenericSchema['~run'] = ({ value }, config) => {
    const reserved = isRecord(value) && RESERVED_KEYS.find((key) => Object.hasOwn(value, key))
    const actual = reserved
      ? v.pipe(
          v.unknown(),
          v.check(() => false, `cannot have the key "${reserved}"`),
        )
      : schema
    return actual['~run']({ value: Array.isArray(value) ? null : value }, config)
  }
  return { ...schema, '~run': run }
}

const keysHint = (entries: object | undefined) => (entries ? ` (its keys are ${Object.keys(entries).join(', ')})` : '')

/** Without `entries`, the keys are the user's. */
export const notAnObject = (entries?: object) =>
  `must be an object${keysHint(entries) || ' (with names of your choice as its keys)'}`

/** An object that refuses every unknown key (valibot's own stops at the first) and names the nearest valid one. */
export function strict<const Entries extends v.ObjectEntries>(entries: Entries): v.ObjectSchema<Entries, undefined> {
  const shape = v.looseObject(entries, (issue) => (issue.path ? 'is required' : notAnObject(entries)))
  const knownKeys = v.rawCheck<v.InferOutput<typeof shape>>(({ dataset: { value: input }, addIssue }) => {
    if (!isRecord(input)) return
    for (const [key, value] of Object.entries(input)) {
      if (Object.hasOwn(entries, key)) continue
      const names = Object.keys(entries)
      const message = `is not an option${hintFor(key, names) || ` (the options here are ${names.join(', ') || 'none'})`}`
      addIssue({ message, path: [{ type: 'object', origin: 'key', input, key, value }] })
    }
  })
  // No other key gets through, so the values have the type of a plain object schema.
  return recordsOnly(v.pipe(shape, knownKeys)) as unknown as v.ObjectSchema<Entries, undefined>
}

/** A strict object whose keys are all optional. */
export function section<const Entries extends v.ObjectEntries>(entries: Entries) {
  const optional = Object.fromEntries(Object.entries(entries).map(([key, entry]) => [key, v.optional(entry)]))
  return strict(optional as { [Key in keyof Entries]: v.OptionalSchema<Entries[Key], undefined> })
}

/** A feature: `false` turns it off, and `true` or its settings turn it on. */
export function feature<const Settings extends v.GenericSchema>(settings: Settings) {
  return v.union([v.boolean(), settings], `must be true, false or an object${keysHint(Object(settings).entries)}`)
}

/** A value, or `false` for none. */
export function orOff<const Value extends v.GenericSchema>(value: Value) {
  return v.union([value, v.literal(false)], (issue) =>
    String(issue.issues?.[0].message).replace(/ \(its keys .*|$/, ', or false$&'),
  )
}

export function oneOf<const Names extends readonly string[]>(names: Names) {
  return v.picklist(names, ({ input }) => {
    const hint = typeof input === 'string' ? hintFor(input, names) : ''
    return `must be one of ${names.join(', ')}${hint}`
  })
}

export function list<const Item extends v.GenericSchema>(item: Item) {
  // Typed to take a read-only list too, such as one written `as const`.
  return v.array(item, 'must be a list') as v.GenericSchema<readonly v.InferInput<Item>[], v.InferOutput<Item>[]>
}

/** One item or a list of them. The output is always a list. */
export function oneOrMany<const Item extends v.GenericSchema>(item: Item) {
  return v.pipe(
    v.union([list(item), item], (issue) => `${issue.issues?.at(-1)?.message}, or a list of them`),
    v.transform((value) => (Array.isArray(value) ? value : [value]) as v.InferOutput<Item>[]),
  )
}

export function dictionary<const Value extends v.GenericSchema>(value: Value) {
  return recordsOnly(v.record(v.string(), value, notAnObject()))
}

/** Passes the value through a parser that throws. `problem` reads on from the key: "is not a path pattern". */
export function parsed<Schema extends v.GenericSchema, Result>(
  schema: Schema,
  parse: (value: v.InferOutput<Schema>) => Result,
  problem: string,
) {
  return v.pipe(
    schema,
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      try {
        return parse(dataset.value)
      } catch (error) {
        addIssue({ message: `${problem}: ${messageOf(error)}` })
        return NEVER
      }
    }),
  ) as v.GenericSchema<v.InferInput<Schema>, Result>
}

export function callback<Fn extends (...args: never[]) => unknown>() {
  return v.custom<Fn>((value) => typeof value === 'function', 'must be a function')
}

/** An object of the user's that has these methods. It is passed on as it is. */
export function implementing<T>(what: string, ...methods: (keyof T & string)[]) {
  return v.custom<T>(
    (value) => isRecord(value) && methods.every((method) => typeof value[method] === 'function'),
    `must be ${what}`,
  )
}

export function numberBetween(min: number, max: number) {
  const message = `must be a number from ${min} to ${max}`
  return v.pipe(v.number(message), v.minValue(min, message), v.maxValue(max, message))
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER) {
  const message = `must be a whole number ${max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`}`
  return v.pipe(v.number(message), v.integer(message), v.minValue(min, message), v.maxValue(max, message))
}

function durationFrom(min: number, message: string, max = MAX_DELAY) {
  return v.pipe(
    v.union([v.number(), v.string()], message),
    v.transform((value) => parseDuration(value) ?? -1),
    v.check((milliseconds) => milliseconds >= min && milliseconds <= max, message),
  )
}

/** A duration that may be zero. The output is milliseconds. */
export const duration = durationFrom(0, 'must be a duration such as 500, "500ms", "5s" or "PT5S", of at most 24 days')
export const positiveDuration = durationFrom(
  1,
  'must be a duration such as 500, "500ms", "5s" or "PT5S", from 1ms to 24 days',
)
/** For what is compared with a date and sets no timer, and so may be longer than a timer can wait. */
export const lifetime = durationFrom(1, 'must be a duration such as "30m", "12h" or "30d"', Number.MAX_SAFE_INTEGER)

export const flag = v.boolean('must be true or false')
export const text = v.pipe(v.string('must be text'), v.nonEmpty('must not be empty'))
export const port = wholeNumber(1, 65535)
export const httpStatus = wholeNumber(100, 599)

/** Text that may be written as a number or a boolean, as in `gray: true`. */
export const scalarText = v.pipe(v.union([v.string(), v.number(), v.boolean()], 'must be text'), v.transform(String))

export const token = v.pipe(v.string('must be text'), v.regex(/^[\w!#$%&'*+.^`|~-]+$/, 'must be a valid HTTP name'))
export const headerName = v.pipe(token, v.toLowerCase())
export const httpMethod = v.pipe(token, v.toUpperCase())
