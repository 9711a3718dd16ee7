// Spring's path patterns: `?`, `*`, `{name}` and `{name:regex}` within a segment, and `**` or `{*name}` at one end.
import { percentDecode } from './percent.js'

export type Captures = Record<string, string>

export interface PathPattern {
  readonly source: string
  /** The literal segments that every matching path starts with, for indexing. */
  readonly prefix: readonly string[]
  /** Takes the result of `splitPath`. */
  match(segments: readonly string[]): Captures | undefined
}

type SegmentMatcher = (segment: string, captures: Captures) => boolean

const REST = /^(?:\*\*|\{\*([\w-]+)\})$/
const VARIABLE = /^\{([\w-]+)(?::(.+))?\}$/s

/** The decoded segments of a path, without their `;parameters`. A trailing slash leaves an empty last one. */
export function splitPath(path: string): string[] {
  const segments = path.slice(1).split('/')
  return /[%;]/.test(path) ? segments.map((segment) => percentDecode(segment.split(';', 1)[0] as string)) : segments
}

/** Throws a `SyntaxError` that says what is wrong. `translateRegex` sees the regex of each `{name:regex}`. */
export function compilePathPattern(source: string, translateRegex = (regex: string) => regex): PathPattern {
  if (!source.startsWith('/')) throw new SyntaxError('a path pattern must start with "/"')
  const parts = tokenize(source)
  const texts = parts.map((tokens) => tokens.join(''))
  const trailing = REST.exec(texts.at(-1) as string)
  const leading = trailing ? null : REST.exec(texts[0] as string)
  const rest = trailing ?? leading
  const fixed = parts.slice(leading ? 1 : 0, trailing ? -1 : undefined)
  if (fixed.some((tokens) => /^\*\*$|\{\*/.test(tokens.join('')))) {
    throw new SyntaxError('"**" and "{*name}" may stand once, as the first or the last segment')
  }
  const matchers = fixed.map((tokens) => compileSegment(tokens, translateRegex))
  const firstWild = texts.findIndex((text) => /[*?{]/.test(text))

  return {
    source,
    prefix: firstWild === -1 ? texts : texts.slice(0, firstWild),
    match(segments) {
      const spare = segments.length - matchers.length
      if (rest ? spare < 0 : spare !== 0) return undefined
      const offset = leading ? spare : 0
      const captures: Captures = {}
      if (!matchers.every((matches, index) => matches(segments[offset + index] as string, captures))) return undefined
      if (rest?.[1]) {
        const spanned = leading ? segments.slice(0, spare) : segments.slice(matchers.length)
        captures[rest[1]] = spanned.map((segment) => `/${segment}`).join('')
      }
      return captures
    },
  }
}

/** Cuts a pattern into segments, and each into single characters and whole `{…}` groups. */
function tokenize(source: string): string[][] {
  const segments: string[][] = []
  let group = ''
  let depth = 0
  for (const character of source) {
    const escaped = depth > 0 && group.endsWith('\\')
    if (character === '{' && !escaped) depth++
    if (character === '}' && !escaped && --depth < 0) throw new SyntaxError('a "}" has no "{"')
    group += character
    if (depth > 0) continue
    if (group === '/') segments.push([])
    else segments.at(-1)?.push(group)
    group = ''
  }
  if (depth > 0) throw new SyntaxError('a "{" is not closed')
  return segments
}

function compileSegment(tokens: readonly string[], translateRegex: (regex: string) => string): SegmentMatcher {
  const text = tokens.join('')
  if (!/[*?{]/.test(text)) return (segment) => segment === text
  const names: string[] = []
  const pieces = tokens.map((token) => {
    if (token === '*') return '.*'
    if (token === '?') return '.'
    if (!token.startsWith('{')) return token.replace(/[$()+.[\\\]^|]/, '\\$&')
    const [, name, regex] = VARIABLE.exec(token) ?? []
    if (!name) throw new SyntaxError(`${token} is not a valid variable`)
    return `(?<v${names.push(name) - 1}>${regex === undefined ? '.+' : translateRegex(regex)})`
  })
  const expression = new RegExp(`^${pieces.join('')}$`, 's')
  return (segment, captures) => {
    const found = expression.exec(segment)
    if (!found) return false
    for (const [index, name] of names.entries()) captures[name] = found.groups?.[`v${index}`] as string
    return true
  }
}
