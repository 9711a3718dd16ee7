import fc from 'fast-check'
import { expect, it } from 'vitest'
import { decodePayload, encodePayload } from '../../../src/registries/nacos/payload.js'

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex')

it('writes the bytes that protobuf prescribes', () => {
  const bytes = encodePayload({ type: 'A', headers: { k: 'v' }, clientIp: 'x', body: {} })
  expect(bytes).toEqual(hex('120e 1a0141 3a06 0a016b 120176 420178 1a04 12027b7d'))
})

it('steps over fields that it does not know, of every kind and in any order', () => {
  const bytes = hex('08ac02 1a07 0a0178 12027b7d 290000000000000000 3500000000 1206 420178 1a0141')
  expect(decodePayload(bytes)).toEqual({ type: 'A', body: {} })
})

it('reads back whatever it writes', () => {
  const text = fc.string({ unit: 'grapheme', maxLength: 20_000, size: 'max' })
  const property = fc.property(fc.string(), text, (type, content) => {
    const message = { type, body: { content } }
    expect(decodePayload(encodePayload({ ...message, headers: { accessToken: content } }))).toEqual(message)
  })
  fc.assert(property, { seed: 4, numRuns: 30 })
})

it('meets damaged bytes with a message or a syntax error, and nothing else', () => {
  const whole = encodePayload({ type: 'InstanceResponse', headers: { a: 'b' }, body: { resultCode: 200 } })
  const damaged = fc
    .tuple(fc.nat(whole.length), fc.nat(8), fc.uint8Array({ maxLength: 12 }))
    .map(([at, lost, added]) => Buffer.concat([whole.subarray(0, at), added, whole.subarray(at + lost)]))
  const property = fc.property(damaged, (bytes) => {
    let outcome
    try {
      outcome = decodePayload(bytes).body.constructor
    } catch (error) {
      outcome = error.constructor
    }
    expect([Object, SyntaxError]).toContain(outcome)
  })
  fc.assert(property, { seed: 4, numRuns: 3000, examples: [[Buffer.alloc(400, 0xff)]] })
})
