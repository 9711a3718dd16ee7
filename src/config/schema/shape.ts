// Reads off a schema which keys it takes.
import { type Key, relaxedKey } from '../properties/property.js'

/** The parts of valibot's schemas that tell what they accept. */
export interface Shape {
  readonly type: string
  readonly wrapped?: Shape
  readonly options?: readonly unknown[]
  readonly literal?: unknown
  readonly entries?: Readonly<Record<string, Shape>>
  readonly item?: Shape
  readonly value?: Shape
}

/** The schemas that may match in one place, with unions and wrappers taken apart. */
export function alternatives(shape: Shape | undefined): Shape[] {
  if (shape?.type === 'nullable') return [{ type: 'null' }, ...alternatives(shape.wrapped)]
  if (shape?.wrapped) return alternatives(shape.wrapped)
  if (!shape || shape.type === 'unknown') return []
  return shape.type === 'union' ? (shape.options as Shape[]).flatMap(alternatives) : [shape]
}

/** The first of `keys` that the schema would refuse, with the options that it has in that place. */
export function firstUnknown(
  shape: Shape,
  keys: readonly Key[],
  at = 0,
): { at: number; options: string[] } | undefined {
  const key = keys[at]
  const table = alternatives(shape).find(({ entries }) => entries)
  if (!table?.entries || key === undefined) return undefined
  const options = Object.keys(table.entries)
  const option = options.find((name) => relaxedKey(name) === relaxedKey(key))
  if (option) return firstUnknown(table.entries[option] as Shape, keys, at + 1)
  return table.type === 'loose_object' ? { at, options } : undefined
}

/**
 * The keys that the words of a variable's name stand for; `undefined` if the schema has no such place. Only the schema
 * can tell that RESPONSE_TIMEOUT is one key and not two.
 */
export function keysForWords(shape: Shape | undefined, words: readonly string[]): Key[] | undefined {
  const shapes = alternatives(shape)
  const [first] = words
  if (first === undefined) return shapes.every(({ entries }) => entries) && shapes.length > 0 ? undefined : []
  const asKey = (word: string) => (/^\d{1,9}$/.test(word) ? Number(word) : word)
  if (shapes.length === 0) return words.map(asKey)
  const steps = shapes.flatMap(({ entries = {}, item, value }): [Key, number, Shape][] => {
    if (item) return typeof asKey(first) === 'number' ? [[asKey(first), 1, item]] : []
    if (value) return words.map((_, last) => [words.slice(0, last + 1).join('-'), last + 1, value])
    return Object.entries(entries).flatMap(([name, inner]) => {
      const last = words.findIndex((_, index) => words.slice(0, index + 1).join('') === relaxedKey(name))
      return last === -1 ? [] : [[name, last + 1, inner]]
    })
  })
  for (const [key, used, inner] of steps) {
    const rest = keysForWords(inner, words.slice(used))
    if (rest) return [key, ...rest]
  }
  return undefined
}
