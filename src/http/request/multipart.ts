// The runtime's encoder reads files into memory or hides the length, and cannot give a text part a type.
import { randomUUID } from 'node:crypto'

export interface FormPart {
  readonly name: string
  readonly content: string | Blob
  /** Of a text part. A file has its own. */
  readonly type?: string
}

/** The type of the result names the boundary. */
export function multipartBlob(parts: readonly FormPart[]): Blob {
  const boundary = `evenkeel-${randomUUID()}`
  const pieces = parts.flatMap((part) => [`--${boundary}\r\n${headOf(part)}\r\n\r\n`, part.content, '\r\n'])
  return new Blob([...pieces, `--${boundary}--\r\n`], { type: `multipart/form-data; boundary=${boundary}` })
}

function headOf({ name, content, type }: FormPart): string {
  const disposition = `Content-Disposition: form-data; name="${escapeName(name)}"`
  if (typeof content === 'string') return type ? `${disposition}\r\nContent-Type: ${type}` : disposition
  const filename = escapeName('name' in content ? String(content.name) : 'blob')
  return `${disposition}; filename="${filename}"\r\nContent-Type: ${content.type || 'application/octet-stream'}`
}

/** As browsers do. A backslash is doubled, or at the end it would escape the closing quote. */
function escapeName(name: string): string {
  return name.replace(/["\r\n]/g, encodeURIComponent).replaceAll('\\', '\\\\')
}

export const isFormData = (body: unknown): body is FormData => Object(body)[Symbol.toStringTag] === 'FormData'

export function formBlob(form: FormData): Blob {
  const withCrlf = (text: string) => text.replace(/\r\n?|\n/g, '\r\n')
  return multipartBlob(
    [...form].map(([name, value]) => ({ name, content: typeof value === 'string' ? withCrlf(value) : value })),
  )
}
