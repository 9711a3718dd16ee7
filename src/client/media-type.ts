import { isUtf8 } from 'node:buffer'
import { quote } from '../support/text/quote.js'

/** `type/subtype` in lower case, without parameters. */
export function mediaTypeOf(contentType: string): string {
  const end = contentType.indexOf(';')
  return (end === -1 ? contentType : contentType.slice(0, end)).trim().toLowerCase()
}

export function charsetOf(contentType: string): string | undefined {
  return /;\s*charset\s*=\s*"?([^\s";]+)/i.exec(contentType)?.[1]?.toLowerCase()
}

export const isUtf8Label = (charset: string) => charset === 'utf-8' || charset === 'utf8'

/** A byte order mark overrules the label, as in browsers. Bytes that are not of the charset are an error. */
export function decodeText(bytes: Buffer, contentType: string): string {
  const charset = charsetMarked(bytes) ?? charsetOf(contentType) ?? 'utf-8'
  if (isUtf8Label(charset) && isUtf8(bytes)) return bytes.toString('utf8', charsetMarked(bytes) ? 3 : 0)
  try {
    // Without a mark, UTF-16 is big-endian to Java and RFC 2781, though not to TextDecoder.
    const decoder = new TextDecoder(charset === 'utf-16' ? 'utf-16be' : charset, { fatal: true })
    // Some versions of Node take windows-1252 for Latin-1, except when streaming.
    return decoder.decode(bytes, { stream: true }) + decoder.decode()
  } catch (error) {
    const problem = error instanceof RangeError ? 'is in the unknown charset' : 'is not text in the charset'
    throw new TypeError(`its body ${problem} ${quote(charset)}; read it with responseType "bytes"`)
  }
}

function charsetMarked(bytes: Buffer): string | undefined {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return 'utf-8'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  return bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : undefined
}
