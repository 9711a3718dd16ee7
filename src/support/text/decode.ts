import { isUtf8 } from 'node:buffer'
import { unicodeEncodingOf } from './encoding.js'

/** Stands for bytes in an unknown encoding. They do no harm in a comment, but a value that has them is refused. */
export const UNREADABLE = '\ufffd'

/** The text of a file, however its editor encoded it. */
export function decode(bytes: Uint8Array): string {
  const encoding = unicodeEncodingOf(bytes)
  if (encoding !== 'utf-8' || isUtf8(bytes)) return new TextDecoder(encoding).decode(bytes)
  const lines = Buffer.from(bytes).toString('latin1').split('\n')
  return lines.map(decodeLine).join('\n')
}

/** Latin-1 is the classic encoding of `.properties`. Its text has accents in ones and twos, unlike GBK's, for one. */
function decodeLine(latin1: string): string {
  const bytes = Buffer.from(latin1, 'latin1')
  if (isUtf8(bytes)) return bytes.toString()
  return latin1.replace(/[\x80-\xff]+/g, (run) => (/^(?:[\xa0-\xff]|[À-ÖØ-öø-ÿ]{2})$/.test(run) ? run : UNREADABLE))
}
