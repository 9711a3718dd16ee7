// Every format is read into the same flat list of properties, whose values are still text.

import { formatPath } from '../../core/parse-options.js'
import { canonicalKey } from '../../support/text/relaxed-binding.js'
import type { Place } from '../problems.js'

/** A number is a position in a list. */
export type Key = string | number

export interface Step {
  readonly key: Key
  readonly line?: number
  /** The whole key as it was written. A step that continues a dotted key has none. */
  readonly written?: string
}

export const EMPTY_LIST = Symbol('[]')
export const EMPTY_TABLE = Symbol('{}')

/** The key of a document that is nothing but a list of routes, until it is known whose keys it stands among. */
export const ROUTE_LIST = '(routes)'

export interface Property {
  readonly file: string
  readonly steps: readonly Step[]
  /** `null` where a key has nothing after it. */
  readonly value: string | null | typeof EMPTY_LIST | typeof EMPTY_TABLE
  /** Set if the value begins on a later line than its key. */
  readonly valueLine?: number | undefined
  /** The Spring property that this one was made from. */
  readonly origin?: Property
}

/** One YAML document, or one part of a `.properties` file. */
export type Layer = readonly Property[]

const DOTTED_KEY = /^(?:[^.[\]]+|\[[^\]]+\])(?:\.[^.[\]]+|\.?\[[^\]]+\])*$/
const PART = /\[([^\]]+)\]|[^.[\]]+/g
const MAX_DOTTED_LENGTH = 2048
/** In these sections of our own files, `order-service` and `order_service` are two names. */
const EXACT_SECTIONS = new Set<Key | undefined>(['discovery', 'defaults', 'services', 'clients'])

/** Splits `a.b[0][c.d]` into `a`, `b`, 0 and `c.d`. A key that does not follow that syntax stays whole. */
export function stepsOf(written: string, line?: number): Step[] {
  if (written.length > MAX_DOTTED_LENGTH || !DOTTED_KEY.test(written)) return [{ key: written, line, written }]
  return [...written.matchAll(PART)].map(([part, bracketed], index) => ({
    key: bracketed && /^\d{1,9}$/.test(bracketed) ? Number(bracketed) : (bracketed ?? part),
    line,
    written: index === 0 ? written : undefined,
  }))
}

export function wholeStep(key: Key, line?: number): Step {
  return { key, line, written: String(key) }
}

/** What Spring compares. */
export function relaxedKey(key: Key): string {
  return typeof key === 'number' ? `[${key}]` : canonicalKey(key)
}

export function relaxedName(steps: readonly Step[]): string {
  return steps.map(({ key }) => relaxedKey(key)).join('.')
}

/** Where the step at `index` was written. */
export function placeOf({ file, steps, origin }: Property, index = steps.length - 1): Place {
  const step = steps[index] as Step
  const inOrigin = origin?.steps.indexOf(step) ?? -1
  if (origin && inOrigin >= 0) return placeOf(origin, inOrigin)
  if (origin && index === steps.length - 1) return placeOf(origin)
  return { file, line: step.line, key: formatPath(steps.slice(0, index + 1).map(({ key }) => key)) }
}

/**
 * Lays each layer on the ones before it. Tables merge key by key; a list or a value replaces what was there. A key keeps
 * the position in which it was first written, since the order of the sources of discovery has a meaning.
 */
export function mergeLayers(layers: readonly Layer[]): Property[] {
  const ids = new Map<string, number>()
  const named = layers.map((layer) => layer.map((property) => ({ property, names: namesUpToList(property, ids) })))
  const replaced = new Set<number>()
  const mentioned = new Set<number>()
  const kept = named.toReversed().map((layer) => {
    const survivors = layer.filter(
      ({ names }) => !mentioned.has(names.at(-1) as number) && !names.some((name) => replaced.has(name)),
    )
    for (const { property, names } of layer) {
      for (const name of names) mentioned.add(name)
      if (names.length < property.steps.length || hidesSettings(property)) replaced.add(names.at(-1) as number)
    }
    return survivors
  })
  const inOrder = kept
    .reverse()
    .flat()
    .sort((a, b) => compareNames(a.names, b.names))
  return inOrder.map(({ property }) => property)
}

/** As between `defaults` and a service, `true` keeps the settings below it. */
function hidesSettings({ value }: Property): boolean {
  return value === EMPTY_LIST || (typeof value === 'string' && value !== '' && value.toLowerCase() !== 'true')
}

/** `a`, `a.b` and `a.b.c` for `a.b.c[0].d`, each as a number that counts up as names are first seen. */
function namesUpToList({ steps, origin }: Property, ids: Map<string, number>): number[] {
  const isExact = !origin && EXACT_SECTIONS.has(steps[0]?.key)
  const names: number[] = []
  for (const { key } of steps) {
    if (typeof key === 'number') break
    const name = `${names.at(-1)} ${isExact ? key.toLowerCase() : relaxedKey(key)}`
    if (!ids.has(name)) ids.set(name, ids.size)
    names.push(ids.get(name) as number)
  }
  return names
}

function compareNames(a: readonly number[], b: readonly number[]): number {
  const index = a.findIndex((name, position) => name !== b[position])
  return index < 0 ? a.length - b.length : (a[index] as number) - (b[index] ?? -1)
}

export function groupBy<Item, Group>(items: Iterable<Item>, groupOf: (item: Item) => Group): Map<Group, Item[]> {
  const groups = new Map<Group, Item[]>()
  for (const item of items) {
    const group = groupOf(item)
    if (!groups.get(group)?.push(item)) groups.set(group, [item])
  }
  return groups
}
