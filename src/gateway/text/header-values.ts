import type { HeaderRecord } from '../../support/net/headers.js'

const NONE: readonly string[] = Object.freeze([])

/** The records are plain objects, for speed, so a name such as `constructor` must not count as a header. */
export function valuesOf(headers: HeaderRecord, name: string): readonly string[] {
  const value = headers[name]
  return typeof value === 'string' ? [value] : Array.isArray(value) ? value : NONE
}

export function appendValue(headers: HeaderRecord, name: string, value: string): void {
  const earlier = valuesOf(headers, name)
  headers[name] = earlier.length === 0 ? value : [...earlier, value]
}

export const isBlank = (headers: HeaderRecord, name: string) => valuesOf(headers, name).every((value) => !value.trim())

/** The items of a header that lists them with commas. A comma inside quotes divides nothing. */
export function itemsOf(headers: HeaderRecord, name: string): string[] {
  return valuesOf(headers, name)
    .flatMap((value) => value.match(/(?:"[^"]*"|[^,])+/g) ?? [])
    .map((item) => item.trim())
    .filter(Boolean)
}
