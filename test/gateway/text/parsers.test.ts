import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { parseShortcut } from '../../../src/gateway/factories/factory.js'
import { FILTERS } from '../../../src/gateway/filters/index.js'
import { PREDICATES } from '../../../src/gateway/predicates/index.js'
import { parseCondition, parseText } from '../../../src/gateway/routes/expression.js'
import { encodeComponent, encodeHeaderText, encodeSegment } from '../../../src/gateway/text/encoding.js'
import { replacer, translateRegex } from '../../../src/gateway/text/java-regex.js'
import { withoutMembers } from '../../../src/gateway/text/json-members.js'
import { idleGateway } from '../support.js'

const SEED = { seed: 8, numRuns: 500 }
const made = (...parts) => fc.array(fc.constantFrom(...parts), { maxLength: 8 }).map((each) => each.join(''))

/** Gives `undefined` for a `SyntaxError`, which is the only way in which a parser may refuse. */
function parsedOrRefused(parse) {
  try {
    return parse()
  } catch (error) {
    expect(error).toBeInstanceOf(SyntaxError)
  }
}

describe("Java's regular expressions", () => {
  it.each([
    ['\\Qa.b\\E+', 'a.bb', 'axb'],
    ['\\s', '\t', '\u00a0'],
    ['[\\S]', '\u00a0', ' '],
    ['.', 'é', '\u0085'],
    ['[]a]', ']', 'b'],
    ['[^]a]', 'b', ']'],
    ['[*+]', '+', 'a'],
    ['\\++', '++', 'a'],
    ['\\A[\\p{Alpha}_]\\z', '_', '1'],
  ])('%s takes %j and not %j', (java, yes, no) => {
    const regex = new RegExp(`^(?:${translateRegex(java)})$`)
    expect([regex.test(yes), regex.test(no)]).toEqual([true, false])
  })

  it.each([
    'a*+',
    'a{2}+',
    '(?>a)',
    'a(?i)b',
    '[a[b]]',
    '[a&&b]',
    '\\h',
    '\\R',
    '\\Z',
    '\\v',
    '\\e',
    '\\p{L}',
    '\\x{41}',
    '(a)\\1',
    '\\012',
    '[\\b]',
  ])('refuses %s', (java) => expect(() => translateRegex(java)).toThrow('as Java does'))

  it('matches quoted text literally, and refuses the rest cleanly', () => {
    fc.assert(
      fc.property(
        fc.string(),
        (text) => text.includes('\\E') || new RegExp(`^${translateRegex(`\\Q${text}\\E`)}$`).test(text),
      ),
      SEED,
    )
    const pieces = made(...'\\[]^()?{}+*&|.$Qpa1')
    fc.assert(
      fc.property(pieces, pieces, (java, replacement) => {
        const result = parsedOrRefused(() =>
          replacer(new RegExp(translateRegex(java), 'g'), replacement, String)('a1.'),
        )
        expect(result ?? '').not.toContain('undefined')
      }),
      SEED,
    )
  })

  it('replaces as Java does', () => {
    expect(replacer(/(a)(?<n>b)?/g, '$12${n}&\\&$0', String)('a-ab')).toBe('a2&&a-a2b&&ab')
  })
})

it('cuts a shortcut at the first = and at every comma', () => {
  expect(parseShortcut(' Name = a=b ,, c')).toEqual({ name: 'Name', args: { _genkey_0: 'a=b', _genkey_1: 'c' } })
})

it('builds or clearly refuses any shortcut and any arguments', () => {
  const { lb } = idleGateway({ version: { headerName: 'v' } })
  const text = made(...'=, {}*/\\#@$:.-a1(', 'true', 'GET', '5s', '__proto__')
  const args = fc.dictionary(
    fc.constantFrom('name', 'value', '_genkey_0', 'backoff.factor', 'statuses', '__proto__'),
    fc.jsonValue({ maxDepth: 2 }),
  )
  const definition = (names) =>
    fc.constantFrom(...Object.keys(names)).chain((name) =>
      fc.oneof(
        text.map((rest) => `${name}=${rest}`),
        fc.record({ name: fc.constant(name), args }),
      ),
    )
  const route = fc.oneof(
    fc.record({ filters: fc.tuple(definition(FILTERS)) }),
    fc.record({ predicates: fc.tuple(definition(PREDICATES)) }),
  )
  const property = fc.property(route, (given) => {
    try {
      lb.update({ gateway: { routes: [{ id: 'fuzz', uri: 'no://op', ...given }] } })
    } catch (error) {
      expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringContaining('(route "fuzz")') })
      expect(error.message).not.toMatch(/Cannot read|is not a function|is not iterable|Cannot convert/)
    }
  })
  fc.assert(property, { ...SEED, numRuns: 2000 })
})

it('removes JSON members as parsing would', () => {
  const strip = (value, deep, root = true) => {
    if (value === null || typeof value !== 'object' || !(deep || root)) return value
    if (Array.isArray(value)) return value.map((item) => strip(item, deep, false))
    return Object.fromEntries(
      Object.entries(value).flatMap(([key, item]) => (key === 'a' ? [] : [[key, strip(item, deep, false)]])),
    )
  }
  const { json } = fc.letrec((tie) => ({
    json: fc.oneof(
      { maxDepth: 4 },
      made(...'a",:{}\\'),
      fc.integer(),
      fc.array(tie('json'), { maxLength: 3 }),
      fc.dictionary(made('a', '"'), tie('json')),
    ),
  }))
  const property = fc.property(json, fc.boolean(), (value, deep) => {
    expect(withoutMembers(JSON.stringify(value, null, 1), ['a'], deep)).toBe(JSON.stringify(strip(value, deep)))
  })
  fc.assert(property, SEED)
  expect(withoutMembers('{"\\u0061":1,"b":2}', ['a'], false)).toBe('{"b":2}')
})

it('encodes any text so that it stays in its place', () => {
  const property = fc.property(fc.string({ unit: 'grapheme' }), (text) => {
    for (const encode of [encodeSegment, encodeComponent]) {
      expect(decodeURIComponent(encode(text))).toBe(text)
      expect(encode(text)).not.toMatch(/[/?#;\\ ]/)
    }
    expect(encodeHeaderText(text)).toMatch(/^[ -~]*$/)
  })
  fc.assert(property, SEED)
})

it("reads the locator's expressions, and nothing more", () => {
  const subject = { serviceId: 'Orders', metadata: { a: '1' } }
  expect(parseText("'it''s+' + serviceId.toUpperCase()+metadata['a']")(subject)).toBe("it's+ORDERS1")
  expect(
    ["metadata['b'] != null", "metadata['constructor'] != null", "serviceId=='Orders'"].map((each) =>
      parseCondition(each)(subject),
    ),
  ).toEqual([false, false, true])
  expect(() => parseText('serviceId +')).toThrow(SyntaxError)
  const property = fc.property(made("'", 'serviceId', '+', ' ', '==', "metadata['a']", '(', '1'), (source) => {
    expect(parsedOrRefused(() => parseText(source)(subject)) ?? '').not.toContain('undefined')
    expect(parsedOrRefused(() => parseCondition(source)(subject)) ?? false).toBeTypeOf('boolean')
  })
  fc.assert(property, SEED)
})
