// The syntax of java.util.Properties, with Spring's `#---` between documents.
import { stepsOf } from '../properties/property.js'
import type { Collector } from './collector.js'

const SEPARATORS = '=: \t\f'
const ESCAPES: Readonly<Record<string, string>> = { t: '\t', n: '\n', r: '\r', f: '\f' }

export function readProperties(text: string, collector: Collector): void {
  const lines = text.split('\n')
  collector.startLayer()
  for (let index = 0; index < lines.length; index++) {
    const line = index + 1
    if (/^[#!]---\s*$/.test(lines[index] as string)) collector.startLayer()
    let piece = (lines[index] as string).trimStart()
    if (piece === '' || piece.startsWith('#') || piece.startsWith('!')) continue
    let entry = ''
    while (isEscaped(piece, piece.length)) {
      entry += piece.slice(0, -1)
      piece = lines[++index]?.trimStart() ?? ''
    }
    const [key, value] = splitEntry(entry + piece).map((part) =>
      part.replace(/\\(u[\da-fA-F]{4}|.)/gs, (_, code: string) => {
        if (code === 'u') collector.refuse('has a \\u without four hexadecimal digits; write a backslash as \\\\', line)
        return code.length > 1 ? String.fromCharCode(Number.parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code)
      }),
    )
    collector.add(stepsOf(key as string, line), value as string)
  }
}

function splitEntry(entry: string): [key: string, value: string] {
  let keyEnd = 0
  while (keyEnd < entry.length && !SEPARATORS.includes(entry.charAt(keyEnd))) keyEnd += entry[keyEnd] === '\\' ? 2 : 1
  const rest = entry.slice(keyEnd).replace(/^[ \t\f]*[=:]?[ \t\f]*/, '')
  // Java keeps the spaces at the end of a line, which nobody can see and nobody means.
  const { length } = rest.trimEnd()
  return [entry.slice(0, keyEnd), rest.slice(0, isEscaped(rest, length) ? length + 1 : length)]
}

function isEscaped(text: string, position: number): boolean {
  let backslashes = 0
  while (text[position - backslashes - 1] === '\\') backslashes++
  return backslashes % 2 === 1
}
