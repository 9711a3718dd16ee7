// Wildcards in linear time. As one regular expression, `*-*-*.csv` would try every way to cut its text in three.

export type Captures = Record<string, string>

export type GlobPart =
  /** Any text of at least `min` characters. */
  | { readonly min: 0 | 1; readonly name?: string | undefined }
  /** The source of a regular expression. */
  | { readonly regex: string; readonly name?: string | undefined }

export interface Glob {
  /** Adds what the named parts matched to `captures`. */
  match(text: string, captures?: Captures): boolean
  /** What it searches for, so that a user's own expression can be checked. */
  readonly regexes: readonly RegExp[]
}

/** Wildcards, and then the fixed parts up to the next wildcard. */
interface Chunk {
  readonly wildcards: Extract<GlobPart, { min: number }>[]
  readonly names: string[]
  source: string
}

const VARIABLE = /^\{([\w-]+)(?::(.+))?\}$/s

export const escapeRegex = (text: string) => text.replace(/[$()*+.?[\\\]^{|}-]/g, '\\$&')

/** The wildcards are greedy. So each chunk lies as far right as the later ones allow, and one pass finds them all. */
export function compileGlob(parts: readonly GlobPart[], { ignoreCase = false, separator = '' } = {}): Glob {
  const chunks = toChunks(parts)
  const flags = ignoreCase ? 'is' : 's'
  const regexes = chunks.map(
    ({ source }, index) =>
      new RegExp(`${index === 0 ? '^' : ''}${source}${index === chunks.length - 1 ? '$' : ''}`, flags),
  )
  const steps = chunks
    .map((chunk, index) => ({
      ...chunk,
      sticky: new RegExp(regexes[index] as RegExp, `${flags}y`),
      minGap: chunk.wildcards.reduce((sum, { min }) => sum + min, 0),
    }))
    .reverse()

  function match(text: string, captures: Captures = {}): boolean {
    const places: RegExpExecArray[] = []
    let limit = text.length
    for (const { sticky, wildcards, minGap } of steps) {
      const found = lastMatch(sticky, text.slice(0, limit), wildcards.length === 0 ? 0 : limit)
      if (!found || found.index < minGap) return false
      places.unshift(found)
      limit = found.index - minGap
    }
    const found: Captures = {}
    let position = 0
    for (const [index, place] of places.entries()) {
      const { wildcards, names } = chunks[index] as Chunk
      if (separator && text.slice(position, place.index).includes(separator)) return false
      for (const [rank, { name }] of wildcards.entries()) {
        const end = wildcards.slice(rank + 1).reduce((left, { min }) => left - min, place.index)
        if (name) found[name] = text.slice(position, end)
        position = end
      }
      for (const [group, name] of names.entries()) found[name] = place.groups?.[`v${group}`] as string
      position = place.index + place[0].length
    }
    Object.assign(captures, found)
    return true
  }

  const [only] = parts
  if (parts.length !== 1 || !only || 'regex' in only || separator) return { match, regexes }
  // Most wildcards stand alone.
  const matchAlone = (text: string, captures?: Captures) => {
    if (only.name && captures) captures[only.name] = text
    return text.length >= only.min
  }
  return { match: matchAlone, regexes }
}

function toChunks(parts: readonly GlobPart[]): Chunk[] {
  const chunks: Chunk[] = [{ wildcards: [], names: [], source: '' }]
  for (const part of parts) {
    const last = chunks.at(-1) as Chunk
    if ('regex' in part) last.source += `(?${part.name ? `<v${last.names.push(part.name) - 1}>` : ':'}${part.regex})`
    else if (last.wildcards.length > 0 && last.source === '') last.wildcards.push(part)
    else chunks.push({ wildcards: [part], names: [], source: '' })
  }
  return chunks
}

function lastMatch(sticky: RegExp, text: string, from: number): RegExpExecArray | undefined {
  for (let start = from; start >= 0; start--) {
    sticky.lastIndex = start
    const found = sticky.exec(text)
    if (found) return found
  }
  return undefined
}

/**
 * Reads Spring's `?`, `*`, `{name}` and `{name:regex}`. Gives the text and the parts of each piece between separators.
 * Throws a `SyntaxError` that says what is wrong. `translateRegex` sees the regex of each `{name:regex}`.
 */
export function parseGlobs(source: string, separator: string, translateRegex = (regex: string) => regex) {
  return tokenize(source, separator).map((tokens) => ({
    text: tokens.join(''),
    parts: () =>
      tokens.map((token): GlobPart => {
        if (token === '*') return { min: 0 }
        if (token === '?') return { regex: `[^${separator === '/' ? '' : separator}]` }
        if (!token.startsWith('{')) return { regex: escapeRegex(token) }
        const [, name, regex] = VARIABLE.exec(token) ?? []
        if (!name) throw new SyntaxError(`${token} is not a valid variable`)
        return regex === undefined ? { min: 1, name } : { regex: translateRegex(regex), name }
      }),
  }))
}

/** Cuts a pattern at its separators, and each piece into single characters and whole `{…}` groups. */
function tokenize(source: string, separator: string): string[][] {
  const pieces: string[][] = [[]]
  let group = ''
  let depth = 0
  for (const character of source) {
    const escaped = depth > 0 && group.endsWith('\\')
    if (character === '{' && !escaped) depth++
    if (character === '}' && !escaped && --depth < 0) throw new SyntaxError('a "}" has no "{"')
    group += character
    if (depth > 0) continue
    if (group === separator) pieces.push([])
    else pieces.at(-1)?.push(group)
    group = ''
  }
  if (depth > 0) throw new SyntaxError('a "{" is not closed')
  return pieces
}
