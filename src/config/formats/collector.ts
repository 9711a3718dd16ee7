import { MAX_DEPTH, MAX_DOCUMENTS, MAX_EXPANDED_CHARACTERS, MAX_VALUES } from '../limits.js'
import { ConfigFileError } from '../problems.js'
import type { Property, Step } from '../properties/property.js'

export const TOO_DEEP = `is nested more than ${MAX_DEPTH} levels deep`
export const TOO_MANY_DOCUMENTS = `has more than ${MAX_DOCUMENTS} documents`

/** Gathers the properties of one file, and stops at the first limit that it passes. */
export class Collector {
  readonly file: string
  readonly layers: Property[][] = []
  #values = 0
  #characters = 0

  constructor(file: string) {
    this.file = file
  }

  startLayer(): void {
    if (this.layers.push([]) > MAX_DOCUMENTS) this.refuse(TOO_MANY_DOCUMENTS)
  }

  add(steps: readonly Step[], value: Property['value'], valueLine?: number): void {
    const line = steps.at(-1)?.line
    this.count(steps.length, line)
    this.#characters += steps.reduce((sum, { key }) => sum + String(key).length, String(value).length)
    if (this.#characters > MAX_EXPANDED_CHARACTERS) this.refuse('comes to more than 8 MiB when written out', line)
    this.layers.at(-1)?.push({ file: this.file, steps, value, valueLine: valueLine === line ? undefined : valueLine })
  }

  /** Counts one value, table or list. */
  count(depth: number, line: number | undefined): void {
    if (depth > MAX_DEPTH) this.refuse(TOO_DEEP, line)
    if (++this.#values > MAX_VALUES) this.refuse(`has more than ${MAX_VALUES} values, with aliases written out`, line)
  }

  refuse(message: string, line?: number): never {
    throw new ConfigFileError({ file: this.file, line, message })
  }
}
