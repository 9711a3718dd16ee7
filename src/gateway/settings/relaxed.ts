// Schema blocks that bind as Spring Boot does: keys in any spelling, and every scalar possibly as text.

import { STATUS_CODES } from 'node:http'
import * as v from 'valibot'
import {
  dictionary,
  flag,
  httpStatus,
  isRecord,
  list,
  notAnObject,
  orOff,
  strict,
  wholeNumber,
} from '../../support/schema.js'
import { canonicalKey, parseFlag } from '../../support/text/relaxed-binding.js'

/** Rewrites the input before `schema` sees it. `wrapped` lets a reader of files see which keys it takes. */
function prepared<Schema extends v.GenericSchema, Also = never>(prepare: (input: unknown) => unknown, schema: Schema) {
  const piped = v.pipe(v.unknown(), v.transform(prepare), schema as v.GenericSchema)
  return Object.assign(piped, { wrapped: schema }) as v.GenericSchema as v.GenericSchema<
    v.InferInput<Schema> | Also,
    v.InferOutput<Schema>
  >
}

/** Gives known keys their own spelling, and turns `a.b` into nesting where `a` is known. */
export function respell(input: unknown, names: readonly string[]): unknown {
  if (input === '') return {}
  if (!isRecord(input)) return input
  const known = (key: string) => names.find((name) => canonicalKey(name) === canonicalKey(key))
  const result = new Map<string, unknown>()
  for (const [key, given] of Object.entries(input)) {
    if (given === null || given === undefined) continue
    const [, head = '', tail = ''] = /^([^.]+)\.(.+)$/.exec(key) ?? []
    const parent = head && known(head)
    const name = parent || known(key) || key
    const value = parent ? { [tail]: given } : given
    const earlier = result.get(name)
    result.set(name, isRecord(earlier) && isRecord(value) ? { ...earlier, ...value } : value)
  }
  return Object.fromEntries(result)
}

export type Values<Entries extends v.ObjectEntries> = v.InferOutput<v.ObjectSchema<Entries, undefined>>

export interface Relaxed<Entries extends v.ObjectEntries>
  extends v.GenericSchema<v.InferInput<v.ObjectSchema<Entries, undefined>>, Values<Entries>> {}

export function relaxed<const Entries extends v.ObjectEntries>(entries: Entries): Relaxed<Entries> {
  const names = Object.keys(entries)
  return prepared((input) => respell(input, names), strict(entries))
}

/** For the parts of a Spring file that also hold settings of other things. Unknown keys are dropped. */
export function lenient<const Entries extends v.ObjectEntries>(entries: Entries): Relaxed<Entries> {
  const names = Object.keys(entries)
  return prepared((input) => respell(input, names), v.object(entries, notAnObject(entries)))
}

/** A section that may be left out, and then has its defaults. */
export function group<const Entries extends v.ObjectEntries>(entries: Entries) {
  return v.optional(relaxed(entries), {} as never)
}

/** A group in which Spring also has a `<name>.enabled` switch for each of its beans. Those are dropped. */
export function groupWithSwitches<const Entries extends v.ObjectEntries>(entries: Entries) {
  const known = Object.keys(entries).map(canonicalKey)
  const matters = ([key, value]: [string, unknown]) =>
    known.includes(canonicalKey(key)) || !isRecord(value) || Object.keys(value).join() !== 'enabled'
  const prepare = (input: unknown) =>
    isRecord(input) ? Object.fromEntries(Object.entries(input).filter(matters)) : input
  return v.optional(prepared(prepare, relaxed(entries)) as Relaxed<Entries>, {} as never)
}

/** A map with keys of the user's choice. In a file, a key with nothing under it is empty text. */
export function looseDictionary<Input, Output>(value: v.GenericSchema<Input, Output>) {
  const schema: v.GenericSchema<Record<string, Input>, Record<string, Output>> = dictionary(value)
  return v.optional(
    prepared((input) => (input === '' ? {} : input), schema),
    {},
  )
}

/** A key of Spring's that tunes its own machinery. Its value is dropped, which is how `check` finds it. */
export const ignored = v.optional(
  v.pipe(
    v.unknown(),
    v.transform((): unknown => undefined),
  ),
)

/** An optional key whose type, for callers, is `unknown`, as released programs may give it anything of that type. */
export function untyped<Schema extends v.OptionalSchema<v.GenericSchema, unknown>>(schema: Schema) {
  return schema as unknown as v.OptionalSchema<v.GenericSchema<unknown, v.InferOutput<Schema>>, Schema['default']>
}

/** For a key whose lack means less checking. A template leaves it blank when a variable is not set. */
export function filled<Schema extends v.GenericSchema>(schema: Schema): Schema {
  const hasValue = (input: unknown) => typeof input !== 'string' || !/^[\s,]*$/.test(input)
  const piped = v.pipe(
    v.unknown(),
    v.check(hasValue, 'has no value. Give it one, or remove the key'),
    schema as v.GenericSchema,
  )
  return Object.assign(piped, { wrapped: schema }) as v.GenericSchema as Schema
}

/** A key of Spring's that must not be ignored, since safety or correctness hangs on it. */
export const unsupported = (advice: string) => v.optional(v.never(`is not supported: ${advice}`))

export const looseFlag = prepared((input) => (typeof input === 'string' ? (parseFlag(input) ?? input) : input), flag)
export const flagOr = (fallback: boolean) => v.optional(looseFlag, fallback)

export const orFalse = <Schema extends v.GenericSchema>(schema: Schema) =>
  prepared((input) => (typeof input === 'string' && parseFlag(input) === false ? false : input), orOff(schema))

const toNumber = (input: unknown) =>
  typeof input === 'string' && /^[+-]?\d+(\.\d+)?$/.test(input.trim()) ? Number(input) : input

export const looseNumber = <Schema extends v.GenericSchema>(schema: Schema) => prepared(toNumber, schema)
export const looseInteger = (min: number, max?: number) => looseNumber(wholeNumber(min, max))

function toItems(input: unknown, fromText: (text: string) => unknown[]): unknown {
  if (typeof input === 'string') return fromText(input)
  if (typeof input === 'number') return [input]
  // Spring's own JSON gives a bound list as an object with the keys 0, 1 and so on.
  return isRecord(input) && Object.keys(input).every((key) => /^\d+$/.test(key)) ? Object.values(input) : input
}

export const splitCommas = (text: string) =>
  text
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean)

/** A list, or text with commas. */
export const commaList = <Item extends v.GenericSchema>(item: Item) =>
  prepared<ReturnType<typeof list<Item>>, string>((input) => toItems(input, splitCommas), list(item))

/** A list of items that may hold commas themselves, so text is one item. They are checked later, one by one. */
export const definitions = <Item>() =>
  v.optional(
    prepared(
      (input) => toItems(input, (text) => (text ? [text] : [])),
      list(v.unknown()) as v.GenericSchema<readonly Item[], readonly unknown[]>,
    ),
    [],
  )

/** Spring's names where they differ from Node's, old and new. */
const STATUS_BY_NAME = new Map([
  ...Object.entries(STATUS_CODES).map(([code, text = '']) => [text.replace(/\W/g, '').toLowerCase(), +code] as const),
  ...Object.entries({
    movedtemporarily: 302,
    requestentitytoolarge: 413,
    payloadtoolarge: 413,
    contenttoolarge: 413,
    requesturitoolong: 414,
    requestedrangenotsatisfiable: 416,
    iamateapot: 418,
    unprocessableentity: 422,
    unprocessablecontent: 422,
  }),
])

/** `502` or `BAD_GATEWAY`. */
export const looseStatus = prepared(
  (input) => (typeof input === 'string' && STATUS_BY_NAME.get(canonicalKey(input))) || toNumber(input),
  v.pipe(httpStatus, v.minValue(200, 'must be 200 or above')),
)

const UNITS = ['b', 'kb', 'mb', 'gb', 'tb']

/** Bytes, or text such as `5MB`, where a kilobyte is 1024 bytes. */
export const dataSize = prepared<v.GenericSchema<number>, string>(
  (input) => {
    const [, amount, unit = 'b'] = /^(\d+) ?([kmgt]?b)?$/.exec(String(input).trim().toLowerCase()) ?? []
    return amount === undefined ? input : Number(amount) * 1024 ** UNITS.indexOf(unit)
  },
  v.message(wholeNumber(1), 'must be a size such as 4096, "16KB" or "5MB"'),
)

/** One of these names, in any spelling. */
export function looseName<const Names extends readonly string[]>(names: Names) {
  return prepared(
    (input) => names.find((name) => canonicalKey(name) === canonicalKey(String(input))) ?? input,
    v.picklist(names, `must be one of ${names.join(', ')}`),
  )
}
