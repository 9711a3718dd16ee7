// The few forms of Spring's expression language that locator settings use. They are parsed, never run as code.
import { quote } from '../../support/text/quote.js'

export interface LocatedService {
  readonly serviceId: string
  readonly metadata: Readonly<Record<string, string>>
}

export type Expression<T> = (subject: LocatedService) => T

const TERM =
  /\s*(?:'((?:[^']|'')*)'|(\d+|true|false)|(serviceId)|metadata\['([^']+)'\])(?:\.to(Lower|Upper)Case\(\))?\s*(?:\+(?=.)|$)/gy

/** Quoted text, numbers, `serviceId` and `metadata['key']`, joined by `+`, each with an optional change of case. */
export function parseText(source: string): Expression<string> {
  const matches = [...source.matchAll(TERM)]
  if (matches.length === 0 || matches.map(([whole]) => whole).join('') !== source)
    throw new SyntaxError(`${quote(source)} may hold only 'text', serviceId and metadata['key'], joined by +`)
  const terms = matches.map(([, quoted, bare, serviceId, key, letterCase]): Expression<string> => {
    const fixed = quoted?.replaceAll("''", "'") ?? bare
    return (subject) => {
      const value =
        fixed ??
        (serviceId ? subject.serviceId : (new Map(Object.entries(subject.metadata)).get(key as string) ?? 'null'))
      return letterCase === 'Lower' ? value.toLowerCase() : letterCase ? value.toUpperCase() : value
    }
  })
  return (subject) => terms.map((term) => term(subject)).join('')
}

/** `true`, `false`, or two texts with `==` or `!=` between them. */
export function parseCondition(source: string): Expression<boolean> {
  if (/^(true|false)$/.test(source)) return () => source === 'true'
  const [, left, operator, right] = /^((?:'[^']*'|[^'=!])+)([=!]=)(.+)$/.exec(source) ?? []
  if (!left || !right) throw new SyntaxError(`${quote(source)} must be true, false, or a comparison with == or !=`)
  const [a, b] = [parseText(left), parseText(right.trim() === 'null' ? "'null'" : right)]
  return (subject) => (a(subject) === b(subject)) === (operator === '==')
}
