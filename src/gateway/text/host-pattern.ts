import { type Captures, compileGlob, parseGlobs } from '../../support/patterns/glob.js'
import { translateRegex } from './java-regex.js'

export interface HostPattern {
  readonly source: string
  readonly regexes: readonly RegExp[]
  match(host: string): Captures | undefined
}

/** Ant style on dots: `*` and `{name}` stay within a label, and `**` or a `{name:regex}` spans any number of them. */
export function compileHostPattern(source: string): HostPattern {
  const pieces = parseGlobs(source, '.', translateRegex).map(({ text, parts }) => ({
    glob: text === '**' ? undefined : compileGlob(parts(), { ignoreCase: true, separator: '.' }),
    spans: text === '**' || /\{[\w-]+:/.test(text),
  }))
  return {
    source,
    regexes: pieces.flatMap(({ glob }) => glob?.regexes ?? []),
    match(host) {
      const labels = host.split('.')
      const known = new Map<number, Captures | undefined>()
      const matchFrom = (index: number, start: number): Captures | undefined => {
        const piece = pieces[index]
        if (!piece) return start === labels.length ? {} : undefined
        const state = start * pieces.length + index
        if (known.has(state)) return known.get(state)
        const { glob, spans } = piece
        let found: Captures | undefined
        for (let end = spans ? labels.length : start + 1; !found && end >= start + (glob ? 1 : 0); end--) {
          const rest = end <= labels.length && matchFrom(index + 1, end)
          const own: Captures = {}
          if (rest && (!glob || glob.match(labels.slice(start, end).join('.'), own))) found = { ...own, ...rest }
        }
        known.set(state, found)
        return found
      }
      return matchFrom(0, 0)
    },
  }
}
