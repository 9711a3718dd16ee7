// Spring's path patterns: `?`, `*`, `{name}` and `{name:regex}` within a segment, and `**` or `{*name}` at one end.

import { decodeEscapes } from '../text/percent.js'
import { type Captures, compileGlob, type Glob, parseGlobs } from './glob.js'

export interface PathPattern {
  readonly source: string
  /** The literal segments that every matching path starts with, for indexing. */
  readonly prefix: readonly string[]
  /** As `Glob.regexes`. */
  readonly regexes: readonly RegExp[]
  /** Takes the result of `splitPath`. */
  match(segments: readonly string[]): Captures | undefined
  /** What `{*name}` took of segments that match. In its capture, a decoded slash looks like a real one. */
  span(segments: readonly string[]): Span | undefined
}

export interface Span {
  readonly name: string
  readonly segments: readonly string[]
}

export interface PatternOptions {
  /** Sees the regex of each `{name:regex}`. */
  readonly translateRegex?: (regex: string) => string
  readonly ignoreCase?: boolean
}

const REST = /^(?:\*\*|\{\*([\w-]+)\})$/
const WILD = /[*?{]/

/** The decoded segments of a path, without their `;parameters`. A trailing slash leaves an empty last one. */
export function splitPath(path: string): string[] {
  const segments = path.slice(1).split('/')
  return /[%;]/.test(path) ? segments.map((segment) => decodeEscapes(segment.split(';', 1)[0] as string)) : segments
}

/** Throws a `SyntaxError` that says what is wrong. */
export function compilePathPattern(source: string, { translateRegex, ignoreCase }: PatternOptions = {}): PathPattern {
  if (!source.startsWith('/')) throw new SyntaxError('a path pattern must start with "/"')
  const pieces = parseGlobs(source.slice(1), '/', translateRegex)
  const texts = pieces.map(({ text }) => text)
  const trailing = REST.exec(texts.at(-1) as string)
  const leading = trailing ? null : REST.exec(texts[0] as string)
  const rest = trailing ?? leading
  const fixed = pieces.slice(leading ? 1 : 0, trailing ? -1 : undefined)
  if (fixed.some(({ text }) => /^\*\*$|\{\*/.test(text))) {
    throw new SyntaxError('"**" and "{*name}" may stand once, as the first or the last segment')
  }
  const matchers = fixed.map((piece): Glob => {
    const { text, parts } = piece
    if (!WILD.test(text) && !ignoreCase) return { match: (segment) => segment === text, regexes: [] }
    const { match, regexes } = compileGlob(parts(), { ignoreCase })
    // As in Spring, a wildcard takes an empty segment only at the very end, and a variable never does.
    const takesEmpty = text === '' || (piece === pieces.at(-1) && !text.includes('{'))
    return { match: (segment, captures) => (takesEmpty || segment !== '') && match(segment, captures), regexes }
  })
  const firstWild = texts.findIndex((text) => WILD.test(text))
  const spanned = (segments: readonly string[]) =>
    leading ? segments.slice(0, segments.length - matchers.length) : segments.slice(matchers.length)

  return {
    source,
    prefix: firstWild === -1 ? texts : texts.slice(0, firstWild),
    regexes: matchers.flatMap(({ regexes }) => regexes),
    match(segments) {
      const spare = segments.length - matchers.length
      if (rest ? spare < 0 : spare !== 0) return undefined
      const offset = leading ? spare : 0
      const captures: Captures = {}
      if (!matchers.every(({ match }, index) => match(segments[offset + index] as string, captures))) return undefined
      if (rest?.[1]) captures[rest[1]] = ['', ...spanned(segments)].join('/')
      return captures
    },
    span: (segments) => (rest?.[1] ? { name: rest[1], segments: spanned(segments) } : undefined),
  }
}
