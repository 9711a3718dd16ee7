import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { compileHostPattern } from '../../src/gateway/text/host-pattern.js'
import { compilePathPattern, splitPath } from '../../src/support/patterns/path-pattern.js'

const SEED = { seed: 14, numRuns: 3000 }
const textOf = (...units) => fc.string({ unit: fc.constantFrom(...units), minLength: 1, maxLength: 9 })
const tokensOf = (...tokens) => fc.array(fc.constantFrom(...tokens), { minLength: 1, maxLength: 6 })

/** The pattern with its variables numbered, and the backtracking expression that means the same. */
function withReference(tokens, any) {
  const named = tokens.map((token, index) => token.replace('{v', `{v${index}`))
  const toRegex = (token) => {
    const [, name, regex = `${any}+`] = /^\{(\w+)(?::(.+))?\}$/.exec(token) ?? []
    if (name) return `(?<${name}>${regex})`
    return { '*': `${any}*`, '?': any, '.': '\\.', '.**': '(?:\\.[^.]+)*' }[token] ?? token
  }
  return { source: named.join(''), reference: new RegExp(`^${named.map(toRegex).join('')}$`) }
}

const groupsOf = (found) => (found ? { ...found.groups } : undefined)

describe('wildcards match and capture as a greedy regular expression would', () => {
  it('in a segment', () => {
    const patterns = tokensOf('a', '-', '1', '*', '?', '{v}', '{v}', '{v:\\d+}', '{v:a|a-}')
    fc.assert(
      fc.property(patterns, textOf('a', '-', '1'), (tokens, text) => {
        const { source, reference } = withReference(tokens, '.')
        fc.pre(source !== '**')
        expect(compilePathPattern(`/${source}`).match([text])).toEqual(groupsOf(reference.exec(text)))
      }),
      SEED,
    )
  })

  it('in a host', () => {
    const label = fc.constantFrom(
      ['.', 'a'],
      ['.**'],
      ['.', '*'],
      ['.', '{v}'],
      ['.', '{v}', '-', '*'],
      ['.', '{v:[a.]+}'],
    )
    const hosts = fc.array(fc.constantFrom('a', 'b', 'a-a', 'a-b-a'), { minLength: 1, maxLength: 4 })
    fc.assert(
      fc.property(fc.array(label, { minLength: 1, maxLength: 4 }), hosts, (labels, host) => {
        const { source, reference } = withReference(labels.flat(), '[^.]')
        const expected = groupsOf(reference.exec(`.${host.join('.')}`))
        expect(compileHostPattern(source.slice(1)).match(host.join('.'))).toEqual(expected)
      }),
      SEED,
    )
  })
})

// A matcher that backtracks would need days for these, so the test's own time limit is the check.
it.each(['{a}-{b}-{c}-{d}.csv', '*-*-*-*x*', '{a}-{b}-{c:\\d+}-{d}', '*?*?*?*?x'])(
  '%s costs no more than its text',
  (pattern) => {
    expect(compilePathPattern(`/${pattern}`).match(['-'.repeat(500_000)])).toBeUndefined()
  },
)

it('a host pattern costs no more than its text', () => {
  expect(compileHostPattern('**.a.**.a.**.a.**.a.**.a.**.a.**.b').match('a.'.repeat(126))).toBeUndefined()
  expect(compileHostPattern('*-*-*-*-*-*-*x.test').match(`${'-'.repeat(240)}.test`)).toBeUndefined()
})

it.each([
  ['/a/*/b', '/a//b', false],
  ['/a/*/**', '/a//b', false],
  ['/a/{x}/b', '/a//b', false],
  ['/a/{x:.*}', '/a/', false],
  ['/a/{x}', '/a/', false],
  ['/a/*', '/a/', true],
  ['/a/**', '/a//b', true],
  ['/admin*', '/%61dmin%zz', true],
])('%s against %s is %s', (pattern, path, matches) => {
  expect(compilePathPattern(pattern).match(splitPath(path)) !== undefined).toBe(matches)
})
