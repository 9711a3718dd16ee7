// Turns properties into plain data. What a piece of text means depends on what the schema expects in its place.

import type * as v from 'valibot'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { ConfigProblem, Place } from '../problems.js'
import {
  EMPTY_LIST,
  EMPTY_TABLE,
  groupBy,
  type Key,
  type Property,
  placeOf,
  relaxedKey,
  type Step,
} from '../properties/property.js'
import { alternatives, type Shape } from '../schema/shape.js'

/** A property, of which the steps before `depth` have been followed. */
interface Cursor {
  readonly property: Property
  readonly depth: number
}

export interface Bound {
  readonly data: Record<string, unknown>
  readonly problems: readonly ConfigProblem[]
  /** Where the data at this path was written, or else the nearest data above it, with the rest of the path. */
  locate(path: readonly Key[]): { place: Place | undefined; rest: readonly Key[] }
}

const NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i

/** Checks nothing that the schema will: text that does not fit is left as text, for the schema to refuse. */
export function bind(properties: readonly Property[], schema: v.GenericSchema): Bound {
  const sources = new Map<string, Cursor>()
  const problems: ConfigProblem[] = []
  const placeAt = ({ property, depth }: Cursor) => placeOf(property, depth - 1)

  function read(cursors: readonly Cursor[], shapes: readonly Shape[], path: readonly Key[]): unknown {
    const own = cursors.findLast((cursor) => stepAt(cursor) === undefined)
    const below = cursors.filter(stepAt)
    const source = below[0] ?? own
    if (source) sources.set(JSON.stringify(path), source).set(relaxedPath(path), source)
    if (own && below.length === 0) return readValue(own.property.value, shapes)

    const value = own?.property.value
    if (own && typeof value === 'string' && value !== '' && parseFlag(value) !== true) {
      problems.push({ ...placeAt(own), message: 'has both a value and keys below it' })
    }
    const isList = below.length > 0 && below.every((cursor) => typeof stepAt(cursor)?.key === 'number')
    return isList ? readList(below, shapes, path) : readTable(below, shapes, path)
  }

  function readList(cursors: readonly Cursor[], shapes: readonly Shape[], path: readonly Key[]): unknown[] {
    const items = [...groupBy(cursors, (cursor) => stepAt(cursor)?.key as number)].sort(([a], [b]) => a - b)
    const gap = items.findIndex(([position], index) => position !== index)
    const afterGap = items[gap]?.[1][0]
    if (afterGap) problems.push({ ...placeAt(advance(afterGap, 1)), message: `leaves a gap: [${gap}] is missing` })
    const itemShapes = shapes.flatMap(({ item }) => alternatives(item))
    return items.map(([, group], index) =>
      read(
        group.map((cursor) => advance(cursor, 1)),
        itemShapes,
        [...path, index],
      ),
    )
  }

  function readTable(cursors: readonly Cursor[], shapes: readonly Shape[], path: readonly Key[]) {
    const entries = shapes.find((shape) => shape.entries)?.entries
    const values = entries ? [] : shapes.flatMap(({ value }) => alternatives(value))
    const keyed = cursors.map((cursor) => (values.length > 0 ? takeName(cursor, values) : takeOption(cursor, entries)))
    const table = [...groupBy(keyed, ({ key }) => key)].flatMap(([key, group]) => {
      const option = entries && Object.hasOwn(entries, key) ? entries[key] : undefined
      const expected = option ? alternatives(option) : values
      const value = read(
        group.map(({ rest }) => rest),
        expected,
        [...path, key],
      )
      // An option with nothing after it counts as left out. A name with nothing after it is still a name.
      // But a source of discovery that needs no option is asked for by its name alone.
      if (option && (value === null || value === ''))
        return [...path, key].join() === 'discovery,kubernetes' ? [[key, {}] as const] : []
      return [[key, (value === null || value === '') && values.length > 0 ? blankOf(values, value) : value] as const]
    })
    return Object.fromEntries(table)
  }

  const cursors = properties.map((property) => ({ property, depth: 0 }))
  return {
    data: readTable(cursors, alternatives(schema as Shape), []),
    problems,
    locate(path) {
      for (let length = path.length; length > 0; length--) {
        const above = path.slice(0, length)
        const source = sources.get(JSON.stringify(above)) ?? sources.get(relaxedPath(above))
        if (source) return { place: placeAt(source), rest: path.slice(length) }
      }
      return { place: undefined, rest: path }
    },
  }
}

/** The gateway names a key in its own spelling, which may not be the file's. */
function relaxedPath(path: readonly Key[]): string {
  return path.map(relaxedKey).join('\n')
}

function stepAt({ property, depth }: Cursor): Step | undefined {
  return property.steps[depth]
}

function advance({ property, depth }: Cursor, steps: number): Cursor {
  return { property, depth: depth + steps }
}

/** In a Spring file, our options may be spelled in Spring's relaxed ways too. */
function takeOption(cursor: Cursor, entries: Shape['entries'] = {}): { key: string; rest: Cursor } {
  const key = String(stepAt(cursor)?.key)
  const meant = cursor.property.origin && Object.keys(entries).find((option) => relaxedKey(option) === relaxedKey(key))
  return { key: meant ?? key, rest: advance(cursor, 1) }
}

/** A name of the user's choosing, which may have dots in it: a service, a header, a key of metadata. */
function takeName(cursor: Cursor, values: readonly Shape[]): { key: string; rest: Cursor } {
  const [first, ...later] = cursor.property.steps.slice(cursor.depth) as [Step, ...Step[]]
  const end = later.findIndex(
    ({ key, written }) => written !== undefined || (!first.written && typeof key === 'number'),
  )
  const sameKey = end < 0 ? later : later.slice(0, end)
  // In the middle of a dotted key, only the schema can tell where the name ends.
  const length = first.written === undefined && values.some(isTable) ? 0 : sameKey.length
  const joined = [first, ...sameKey.slice(0, length)].map(({ key }) => key).join('.')
  return { key: length > 0 ? (first.written ?? joined) : joined, rest: advance(cursor, 1 + length) }
}

function isTable({ entries, value }: Shape): boolean {
  return entries !== undefined || value !== undefined
}

function blankOf(shapes: readonly Shape[], value: null | ''): unknown {
  if (shapes.some(({ type }) => type === 'null')) return value
  if (shapes.some(({ type }) => type === 'string')) return ''
  return shapes.some(isTable) ? {} : shapes.some(({ item }) => item) ? [] : value
}

function readValue(value: Property['value'], shapes: readonly Shape[]): unknown {
  if (value === EMPTY_LIST) return []
  if (value === EMPTY_TABLE) return {}
  // Where the schema expects nothing in particular, as in the gateway's section, every scalar is text.
  if (value === null) return shapes.length > 0 ? null : ''
  const accepts = (type: string) =>
    shapes.some((shape) => type === (shape.type === 'picklist' ? typeof shape.options?.[0] : shape.type))
  const canBeOff = shapes.some(({ literal }) => literal === false)

  if (canBeOff && value.toLowerCase() === 'false') return false
  if (accepts('string')) return value
  if (accepts('number') && NUMBER.test(value.trim())) return Number(value)
  if (accepts('boolean') || canBeOff) return parseFlag(value) ?? value
  const itemShapes = shapes.flatMap(({ item }) => alternatives(item))
  if (itemShapes.length === 0) return value
  const items = value.split(',').map((item) => item.trim())
  return items.filter(Boolean).map((item) => readValue(item, itemShapes))
}
