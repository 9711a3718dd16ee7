import { MAX_VALUES } from '../limits.js'
import { ConfigFileError } from '../problems.js'
import { EMPTY_LIST, EMPTY_TABLE, type Key, type Property, placeOf, wholeStep } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'

type Value = string | number | boolean | readonly string[] | typeof EMPTY_TABLE

/** A place in evenkeel's options, to which Spring's properties are carried over. */
export class OptionWriter {
  readonly properties: Property[]
  readonly #path: readonly Key[]

  constructor(properties: Property[] = [], path: readonly Key[] = []) {
    this.properties = properties
    this.#path = path
  }

  /** `name` is one of our options, or several with dots between them. */
  at(name: string): OptionWriter {
    return new OptionWriter(this.properties, [...this.#path, ...name.split('.')])
  }

  child(key: Key): OptionWriter {
    return new OptionWriter(this.properties, [...this.#path, key])
  }

  /** A mistake in the value will be reported at `from`. */
  set(value: Value | undefined, from: PropertyTree): void {
    if (value === undefined) return
    if (value === EMPTY_TABLE) this.#add(value, from.source)
    else if (typeof value !== 'object') this.#add(String(value), from.source)
    else if (value.length === 0) this.#add(EMPTY_LIST, from.source)
    else for (const [index, item] of value.entries()) this.child(index).set(item, from)
  }

  /** Carries values over as they are. `names` maps Spring's to ours. */
  copy(from: Pick<PropertyTree, 'at'>, names: Readonly<Record<string, string>>): void {
    for (const [theirs, ours] of Object.entries(names)) this.at(ours).set(from.at(theirs).text(), from.at(theirs))
  }

  copyList(from: PropertyTree): void {
    if (from.exists) this.set(from.list(), from)
  }

  #add(value: Property['value'], origin: Property): void {
    const { file, line } = placeOf(origin)
    if (this.properties.length >= MAX_VALUES) {
      throw new ConfigFileError({
        file,
        line,
        message: `comes to more than ${MAX_VALUES} values over all its services`,
      })
    }
    this.properties.push({ file, steps: this.#path.map((key) => wholeStep(key, line)), value, origin })
  }
}
