// The runtime's encoder reads files into memory or hides the length, and has no JSON parts for Spring's `@RequestPart`.
import { randomUUID } from 'node:crypto'
import { quote } from '../core/errors.js'
import { entriesOf, textsOf, withOwnContent } from './parameters.js'

/** A list gives a part for each item. The type of the result names the boundary. */
export function encodeMultipart(fields: unknown): Blob {
  const boundary = `evenkeel-${randomUUID()}`
  const parts = entriesOf(fields, 'a multipart body').flatMap(([name, value]) =>
    (Array.isArray(value) ? value : [value])
      .filter((item) => item !== undefined && item !== null)
      .flatMap((item) => [`--${boundary}\r\n`, ...partOf(name, item), '\r\n']),
  )
  return new Blob([...parts, `--${boundary}--\r\n`], { type: `multipart/form-data; boundary=${boundary}` })
}

function partOf(name: string, value: NonNullable<unknown>): [head: string, content: string | Blob] {
  const disposition = `Content-Disposition: form-data; name="${escapeName(name)}"`
  const file = value instanceof Uint8Array || value instanceof ArrayBuffer ? new Blob([value]) : value
  if (file instanceof Blob) {
    const filename = escapeName(file instanceof File ? file.name : 'blob')
    return [
      `${disposition}; filename="${filename}"\r\nContent-Type: ${file.type || 'application/octet-stream'}\r\n\r\n`,
      file,
    ]
  }
  const what = `part ${quote(name)}`
  if (typeof value !== 'object' || value instanceof Date) return [`${disposition}\r\n\r\n`, textsOf(value, what).join()]
  if (Symbol.asyncIterator in value)
    throw new TypeError(`${what} is a stream; give a Blob, such as from fs.openAsBlob()`)
  return [`${disposition}\r\nContent-Type: application/json\r\n\r\n`, JSON.stringify(withOwnContent(value, what))]
}

/** As browsers do. A backslash is doubled, or at the end it would escape the closing quote. */
function escapeName(name: string): string {
  return name.replace(/["\r\n]/g, encodeURIComponent).replaceAll('\\', '\\\\')
}
