type HeaderValue = string | number | readonly string[] | null | undefined

/** Headers in any shape that fetch, undici or node:http use, with names in any case. */
export type HeadersInput =
  | Readonly<Record<string, HeaderValue>>
  | Iterable<readonly [string, HeaderValue] | readonly string[]>
  | readonly string[]

export type HeaderRecord = Record<string, string | string[]>

/** The value of one header, without copying the rest. `name` is in lower case. */
export function findHeader(headers: HeadersInput | null | undefined, name: string): string | undefined {
  if (headers === undefined || headers === null) return undefined
  if (Symbol.iterator in headers) return joinValues(name, toHeaderRecord(headers, name)[name])
  for (const key in headers) {
    if (isNamed(key, name)) return joinValues(name, headers[key])
  }
  return undefined
}

/** A fresh record with lower-case names; a repeated header becomes a list. `only` keeps just that header. */
export function toHeaderRecord(headers: HeadersInput | null | undefined, only?: string): HeaderRecord {
  const record: HeaderRecord = Object.create(null)
  const add = (key: string, value: HeaderValue) => {
    if (value === undefined || (only !== undefined && !isNamed(key, only))) return
    const name = key.toLowerCase()
    const values = Array.isArray(value) ? [...value] : String(value ?? '')
    const earlier = record[name]
    record[name] = earlier === undefined ? values : [earlier, values].flat()
  }
  if (headers === undefined || headers === null) return record
  if (Array.isArray(headers) && typeof headers[0] === 'string') {
    for (let index = 0; index < headers.length; index += 2) add(headers[index], headers[index + 1])
  } else if (Symbol.iterator in headers) {
    for (const [key, value] of headers as Iterable<readonly [string, HeaderValue]>) add(key, value)
  } else {
    for (const key of Object.keys(headers)) add(key, headers[key])
  }
  return record
}

/** A copy for later attempts, as the caller may go on to change its own. */
export function copyHeaders(headers: HeadersInput | null | undefined): HeadersInput | undefined {
  if (headers === undefined || headers === null) return undefined
  if (Array.isArray(headers)) return headers.slice()
  return Symbol.iterator in headers ? toHeaderRecord(headers) : { ...headers }
}

/** With one text for each name. */
export function joinHeaders(headers: HeaderRecord): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, joinValues(name, value) as string]))
}

export function joinValues(name: string, value: HeaderValue): string | undefined {
  if (typeof value === 'string') return value
  if (value === undefined || value === null) return undefined
  return Array.isArray(value) ? value.join(name === 'cookie' ? '; ' : ', ') : String(value)
}

function isNamed(key: string, name: string): boolean {
  return key === name || (key.length === name.length && key.toLowerCase() === name)
}
