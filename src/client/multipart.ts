import { type FormPart, multipartBlob } from '../http/request/multipart.js'
import { quote } from '../support/text/quote.js'
import { entriesOf, textsOf, withOwnContent } from './parameters.js'

/** A list gives a part for each item, and an object a JSON part, as Spring's `@RequestPart` takes it. */
export function encodeMultipart(fields: unknown): Blob {
  return multipartBlob(
    entriesOf(fields, 'a multipart body').flatMap(([name, value]) =>
      (Array.isArray(value) ? value : [value])
        .filter((item) => item !== undefined && item !== null)
        .map((item) => partOf(name, item)),
    ),
  )
}

function partOf(name: string, value: NonNullable<unknown>): FormPart {
  if (value instanceof Blob) return { name, content: value }
  if (value instanceof Uint8Array || value instanceof ArrayBuffer) return { name, content: new Blob([value]) }
  const what = `part ${quote(name)}`
  if (typeof value !== 'object' || value instanceof Date) return { name, content: textsOf(value, what).join() }
  if (Symbol.asyncIterator in value)
    throw new TypeError(`${what} is a stream; give a Blob, such as from fs.openAsBlob()`)
  return { name, content: JSON.stringify(withOwnContent(value, what)), type: 'application/json' }
}
