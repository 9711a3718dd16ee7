// Reads Spring's properties by any of their spellings, and remembers which of them were read.
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { ConfigProblem } from '../problems.js'
import type { Placeholders } from './placeholders.js'
import { groupBy, type Key, type Property, placeOf, relaxedKey, type Step, stepsOf } from './property.js'

export class Reading {
  readonly root: PropertyTree
  readonly placeholders: Placeholders
  readonly problems: ConfigProblem[] = []
  readonly honoured = new Set<Property>()
  /** Why a property is not honoured, where there is more to say than that. */
  readonly reasons = new Map<Property, string>()

  constructor(properties: readonly Property[], placeholders: Placeholders) {
    this.placeholders = placeholders
    this.root = new PropertyTree(this, properties, [])
  }
}

/** The properties at and below one key. Placeholders are filled in only as values are asked for. */
export class PropertyTree {
  readonly properties: readonly Property[]
  readonly #reading: Reading
  readonly #path: readonly Key[]
  readonly #children = new Map<Key, PropertyTree>()
  #groups: Map<string, Property[]> | undefined

  constructor(reading: Reading, properties: readonly Property[], path: readonly Key[]) {
    this.#reading = reading
    this.properties = properties
    this.#path = path
  }

  get exists(): boolean {
    return this.properties.length > 0 || this.#fromEnvironment() !== undefined
  }

  /** The property to blame for this key's value. */
  get source(): Property {
    const value = this.#fromEnvironment()
    if (value === undefined) return this.properties.at(-1) as Property
    return { file: 'environment', steps: this.#path.map((key) => ({ key })), value }
  }

  at(name: string): PropertyTree {
    return stepsOf(name).reduce<PropertyTree>((tree, { key }) => tree.child(key), this)
  }

  child(key: Key): PropertyTree {
    this.#groups ??= groupBy(this.#below(), (property) => relaxedKey(this.#keyOf(property)))
    const child =
      this.#children.get(key) ??
      new PropertyTree(this.#reading, this.#groups.get(relaxedKey(key)) ?? [], [...this.#path, key])
    this.#children.set(key, child)
    return child
  }

  /** The names of a map as they were written, or the positions of a list. */
  entries(): [Key, PropertyTree][] {
    const groups = groupBy(this.#below(), (property) => this.#keyOf(property))
    return [...groups].map(([key, group]) => [key, new PropertyTree(this.#reading, group, [...this.#path, key])])
  }

  /** A map whose names may have dots in them, such as metadata. Each name leads to a value or to a list. */
  dottedEntries(): [string, PropertyTree][] {
    return this.entries().flatMap(([key, tree]) => {
      const own = tree.withoutTable()
      const nested = tree.dottedEntries().map(([rest, inner]): [string, PropertyTree] => [`${key}.${rest}`, inner])
      if (typeof key === 'number') return []
      return own.properties.length > 0 ? [[key, own], ...nested] : nested
    })
  }

  /** The key's own value or list, without the keys below it. */
  withoutTable(): PropertyTree {
    const own = this.properties.filter((property) => typeof this.#keyOf(property) !== 'string')
    return new PropertyTree(this.#reading, own, this.#path)
  }

  or(other: PropertyTree): PropertyTree {
    return this.exists ? this : other
  }

  /** The steps of one of `properties` that come after this key. */
  stepsBelow({ steps }: Property): readonly Step[] {
    return steps.slice(this.#path.length)
  }

  /** `undefined` if it is missing or blank. */
  text(): string | undefined {
    const own = this.properties.filter(({ steps }) => steps.length === this.#path.length)
    for (const property of own) this.#reading.honoured.add(property)
    const value = this.#fromEnvironment() ?? (own.length > 0 && this.fill(own.at(-1) as Property).value)
    return (typeof value === 'string' && value.trim()) || undefined
  }

  /** The value for a key that is moved. What cannot be filled in is left to whoever uses it to report. */
  get textAsFarAsKnown(): string {
    const { value } = this.exists ? this.#reading.placeholders.fill(this.source, () => {}) : { value: null }
    return typeof value === 'string' ? value.trim() : ''
  }

  flag(): boolean | undefined {
    return this.parsed(parseFlag, 'must be true or false')
  }

  integer(): number | undefined {
    return this.parsed((text) => (/^-?\d+$/.test(text) ? Number(text) : undefined), 'must be a whole number')
  }

  parsed<T>(parse: (text: string) => T | undefined, message: string): T | undefined {
    const known = this.#reading.problems.length
    const text = this.text()
    const value = text === undefined ? undefined : parse(text)
    if (text !== undefined && value === undefined && this.#reading.problems.length === known) {
      this.#reading.problems.push({ ...placeOf(this.source), message })
    }
    return value
  }

  /** The positions of a list, in order. */
  items(): PropertyTree[] {
    const items = this.entries().filter((entry): entry is [number, PropertyTree] => typeof entry[0] === 'number')
    return items.sort(([a], [b]) => a - b).map(([, item]) => item)
  }

  /** A list, or text with commas. */
  list(): string[] {
    const items = this.items().map((item) => item.text() ?? '')
    return (this.text()?.split(',') ?? items).map((item) => item.trim()).filter(Boolean)
  }

  fill(property: Property): Property {
    return this.#reading.placeholders.fill(property, (problem) => this.#reading.problems.push(problem))
  }

  /** Counts all that is here as honoured, without reading it. */
  accept(properties = this.properties): void {
    for (const property of properties) this.#reading.honoured.add(property)
  }

  /** Honours a switch only in the position that is how evenkeel always behaves. */
  acceptIf(position: boolean): void {
    const { value } = this.properties.at(-1) ?? {}
    if (typeof value === 'string' && parseFlag(value) === position) this.accept()
  }

  /** Gives the reason for whatever is here and ends up unread. */
  explain(reason: string, properties = this.properties): void {
    for (const property of properties) this.#reading.reasons.set(property, reason)
  }

  /** Takes back a value that was read and turned out to have no counterpart. */
  decline(reason: string): void {
    for (const property of this.properties) this.#reading.honoured.delete(property)
    this.explain(reason)
  }

  #below(): Property[] {
    return this.properties.filter(({ steps }) => steps.length > this.#path.length)
  }

  #keyOf({ steps }: Property): Key {
    return steps[this.#path.length]?.key as Key
  }

  #fromEnvironment(): string | undefined {
    // A key of one word, such as `spring`, is too likely to meet an unrelated variable.
    return this.#path.length > 1 ? this.#reading.placeholders.variable(this.#path.join('.')) : undefined
  }
}
