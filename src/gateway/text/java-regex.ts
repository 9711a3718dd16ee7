// Route files hold Java's regular expressions. Each is rewritten to mean the same here, or else refused.
import { escapeRegex } from '../../support/patterns/glob.js'
import { parsed, scalarText } from '../../support/schema.js'

/** As the inside of a character class. JavaScript's own `\s` also takes Unicode spaces. */
const CLASSES = new Map([
  ['\\s', ' \\t-\\r'],
  ['\\S', '\\x00-\\x08\\x0e-\\x1f!-\\uffff'],
  ['\\p{Lower}', 'a-z'],
  ['\\p{Upper}', 'A-Z'],
  ['\\p{Alpha}', 'a-zA-Z'],
  ['\\p{Digit}', '0-9'],
  ['\\p{Alnum}', 'a-zA-Z0-9'],
  ['\\p{XDigit}', '0-9a-fA-F'],
])
const OUTSIDE_A_CLASS = new Map([
  ['.', '[^\\n\\r\\x85\\u2028\\u2029]'],
  ['\\A', '^'],
  ['\\z', '$'],
  ['\\b', '\\b'],
  ['\\B', '\\B'],
])
const SAME_ESCAPE = /^\\(?:[dDwWtnrf]|x[\da-fA-F]{2}|u[\da-fA-F]{4}|[^a-zA-Z\d])$/
const TOKEN =
  /\\Q.*?(?:\\E|$)|\\[pP]\{\w*\}|\\x[\da-fA-F]{2}|\\u[\da-fA-F]{4}|\\.|\[\^?\]?|&&|\(\?[a-zA-Z>-]|[*+?}]\+|./gs

/** Throws a `SyntaxError` that names the part which has no equivalent in JavaScript. */
export function translateRegex(java: string): string {
  let inClass = false
  const refuse = (part: string): never => {
    throw new SyntaxError(`JavaScript would not read ${part} as Java does`)
  }
  return java.replace(TOKEN, (token) => {
    if (token.startsWith('\\Q')) return escapeRegex(token.slice(2).replace(/\\E$/, ''))
    const members = CLASSES.get(token)
    if (members) return inClass ? members : `[${members}]`
    if (!inClass && OUTSIDE_A_CLASS.has(token)) return OUTSIDE_A_CLASS.get(token) as string
    if (token.startsWith('\\')) return SAME_ESCAPE.test(token) ? token : refuse(token)
    if (token.startsWith('[')) {
      if (inClass) refuse('a class inside a class')
      inClass = true
      // In Java, a bracket that comes first is a member.
      return token.replace(']', '\\]')
    }
    if (token === ']') inClass = false
    if (inClass) return token === '&&' || /[\ud800-\udfff]/.test(token) ? refuse('this character class') : token
    return token.length > 1 && token !== '&&' ? refuse(token) : token
  })
}

function compile(java: string, wrap: (source: string) => string, flags: string): RegExp {
  const anyCase = java.startsWith('(?i)')
  // Compiled alone first, so that a stray parenthesis cannot pair with the wrapping.
  const { source } = new RegExp(translateRegex(anyCase ? java.slice(4) : java))
  return new RegExp(wrap(source), anyCase ? `${flags}i` : flags)
}

const UNUSABLE = 'is not a usable regular expression'

/** For predicates, which match the whole value. */
export const wholeRegex = parsed(scalarText, (java) => compile(java, (source) => `^(?:${source})$`, ''), UNUSABLE)

/** For filters, which replace every match. */
export const searchRegex = parsed(scalarText, (java) => compile(java, (source) => source, 'g'), UNUSABLE)

type Piece = (match: readonly unknown[]) => unknown

/** Java's `replaceAll`. `$\{name}`, which YAML needs, stands for `${name}`. `encode` is applied to the fixed text. */
export function replacer(regex: RegExp, replacement: string, encode: (text: string) => string) {
  const shape = new RegExp(`${regex.source}|`).exec('') as RegExpExecArray
  const template = replacement.replaceAll('$\\', '$')
  const pieces = [...template.matchAll(/\$\{(\w+)\}|\$(\d+)|\\(.)|([^$\\]+)|./gs)].map(
    ([token, name, digits, escaped, plain]): Piece => {
      if (name !== undefined && shape.groups && name in shape.groups)
        return (match) => (match.at(-1) as Record<string, string>)[name]
      if (digits !== undefined && Number(digits[0]) < shape.length) {
        // `$12` is group 1 and then "2", unless there are twelve groups.
        const length = digits.length > 1 && Number(digits.slice(0, 2)) < shape.length ? 2 : 1
        return (match) => `${match[Number(digits.slice(0, length))] ?? ''}${digits.slice(length)}`
      }
      const fixed = escaped ?? plain
      if (fixed === undefined) throw new SyntaxError(`${token} in the replacement names no group of the expression`)
      const encoded = encode(fixed)
      return () => encoded
    },
  )
  const replace = (...match: unknown[]) => pieces.reduce((text, piece) => text + (piece(match) ?? ''), '')
  return (text: string) => text.replace(regex, replace)
}
