import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { parseRetryAfter } from '../../src/resilience/retry/policy.js'
import { hashText } from '../../src/support/hash.js'
import { parseCookies } from '../../src/support/net/cookies.js'
import { findHeader, toHeaderRecord } from '../../src/support/net/headers.js'
import { parseCidr, parseIp } from '../../src/support/net/subnet.js'
import { compilePathPattern, splitPath } from '../../src/support/patterns/path-pattern.js'
import { parseDuration } from '../../src/support/time/duration.js'

const holds = (...args) => fc.assert(fc.property(...args), { seed: 1, numRuns: 1000 })
const textOf = (...pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 12 }).map((parts) => parts.join(''))

describe('durations', () => {
  it.each([
    [250, 250],
    ['250', 250],
    ['500ms', 500],
    ['5s', 5000],
    [' 1.5 S ', 1500],
    ['2m', 120_000],
    ['1h', 3_600_000],
    ['1d', 86_400_000],
    ['PT5S', 5000],
    ['pt0.5s', 500],
    ['P1DT1H1M1S', 90_061_000],
  ])('reads %s', (text, expected) => expect(parseDuration(text)).toBe(expected))

  it.each(['', 'P', 'PT', 'P1DT', '5 parsecs', '-1s', '1e3', '5s5', -1, Number.NaN, Number.POSITIVE_INFINITY])(
    'refuses %j',
    (text) => expect(parseDuration(text)).toBeUndefined(),
  )

  it('gives a finite, non-negative number or nothing for any text', () =>
    holds(textOf('P', 'T', 'S', 'm', 's', 'D', '1', '9'.repeat(200), '.', '-', ' '), (text) => {
      const value = parseDuration(text)
      return value === undefined || (Number.isFinite(value) && value >= 0)
    }))

  it('reads both notations alike', () =>
    holds(
      fc.nat(500),
      fc.nat(500),
      (m, s) => parseDuration(`PT${m}M${s}S`) === parseDuration(`${m}m`) + parseDuration(`${s}s`),
    ))
})

describe('path patterns', () => {
  const match = (pattern, path) => compilePathPattern(pattern).match(splitPath(path))

  it.each([
    ['/a/**', '/a', {}],
    ['/a/**', '/a/b/c', {}],
    ['/a/**', '/ab', undefined],
    ['/**', '/', {}],
    ['/', '/', {}],
    ['/a', '/a/', undefined],
    ['/a', '/A', undefined],
    ['/a/*', '/a/b/c', undefined],
    ['/*.png', '/x.png', {}],
    ['/*.png', '/xxpng', undefined],
    ['/t?st', '/test', {}],
    ['/{id}', '/', undefined],
    ['/{id}', '/a%2Fb', { id: 'a/b' }],
    ['/{id:\\d{2}}', '/42', { id: '42' }],
    ['/{id:\\d{2}}', '/421', undefined],
    ['/{a}-{b}', '/1-2', { a: '1', b: '2' }],
    ['/a/{*rest}', '/a/b/c', { rest: '/b/c' }],
    ['/a/{*rest}', '/a', { rest: '' }],
    ['/**/z', '/a/b/z', {}],
    ['/a/b', '/a;v=1/b', {}],
    ['/é', '/%C3%A9', {}],
    ['/{x}', '/%zz', { x: '%zz' }],
  ])('%s on %s', (pattern, path, captures) => expect(match(pattern, path)).toEqual(captures))

  it.each(['a', '/a/**/b', '/**/a/**', '/{a', '/a}', '/{}', '/x{*a}', '/{a:(}'])('refuses %s', (pattern) =>
    expect(() => compilePathPattern(pattern)).toThrow(SyntaxError),
  )

  it('either refuses a pattern or matches only paths that start with its prefix', () =>
    holds(
      textOf('/', '/', 'a', 'b', '*', '**', '?', '{x}', '{', '}', ':', '\\', '(', '.'),
      textOf('/', 'a', 'b', '%', '.'),
      (pattern, path) => {
        let compiled
        try {
          compiled = compilePathPattern(`/${pattern}`)
        } catch (error) {
          return error instanceof SyntaxError
        }
        const segments = splitPath(`/${path}`)
        return !compiled.match(segments) || compiled.prefix.every((literal, index) => literal === segments[index])
      },
    ))

  it('captures any encoded value as it was', () =>
    holds(
      fc.string({ unit: 'grapheme', minLength: 1 }),
      (value) => match('/a/{x}/b', `/a/${encodeURIComponent(value)}/b`).x === value,
    ))
})

describe('cookies', () => {
  it('reads each pair', () => {
    expect(parseCookies('a=1; b="2";c=x=y; flag; =3; d=')).toEqual(Object.entries({ a: '1', b: '2', c: 'x=y', d: '' }))
  })

  it('finds a cookie among any junk', () =>
    holds(fc.string(), fc.string(), (before, after) =>
      parseCookies(`${before}; id=7;${after}`).some(([name, value]) => name === 'id' && value === '7'),
    ))
})

describe('headers', () => {
  it.each([
    [{ 'X-Id': ['1', '2'] }],
    [['X-ID', '1', 'x-id', '2']],
    [Object.entries({ 'x-id': '1', 'X-Id': '2' })],
    [new Headers({ 'x-id': '1, 2' })],
    [new Map([['X-Id', '1, 2']])],
  ])('reads shape %#', (headers) => {
    expect(findHeader(headers, 'x-id')).toBe('1, 2')
    expect(findHeader(headers, 'constructor')).toBeUndefined()
    expect(Object.keys(toHeaderRecord(headers))).toEqual(['x-id'])
  })
})

it.each([
  ['10.1.0.0/16', '10.1.200.3', true],
  ['10.1.0.0/16', '10.2.0.1', false],
  ['10.1.2.3', '::ffff:10.1.2.3', true],
  ['0.0.0.0/0', '::1', false],
  ['fd00::/8', 'fd12::1', true],
  ['::1', '::2', false],
])('%s holds %s: %s', (cidr, address, expected) => expect(parseCidr(cidr)(parseIp(address))).toBe(expected))

it.each([
  ['3', 3000],
  ['Thu, 01 Jan 1970 00:00:15 GMT', 5000],
  ['Thu, 01 Jan 1970 00:00:01 GMT', 0],
  ['-1', undefined],
  ['1.5', undefined],
  ['soon', undefined],
])('reads Retry-After %s', (header, expected) => expect(parseRetryAfter(header, 10_000)).toBe(expected))

it('keeps the hash on which users’ canary sides depend', () => {
  expect(['', 'alice', '42', 'é中'].map(hashText).join(' ')).toMatchInlineSnapshot(
    `"2872998923 3927234078 686566589 3851772119"`,
  )
})
