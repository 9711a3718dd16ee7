import { readFileSync } from 'node:fs'
import Ajv from 'ajv'
import { expect, it } from 'vitest'
import { parse } from 'yaml'
import { jsonSchemaOf } from '../../scripts/json-schema.mjs'
import { fileSchema } from '../../src/config/schema/schema.js'
import { problemsOf } from './support.js'

const shipped = JSON.parse(readFileSync(new URL('../../evenkeel.schema.json', import.meta.url), 'utf8'))
const accepts = new Ajv({ allowUnionTypes: true }).compile(shipped)

it('is current (to renew it: npm run build && node scripts/json-schema.mjs)', () => {
  expect(shipped).toEqual(jsonSchemaOf(fileSchema))
})

it.each([
  '$schema: ./evenkeel.schema.json',
  'discovery: { static: { a: [127.0.0.1:1, { url: "http://a", weight: 2, metadata: { version: 1.10, gray: true } }] } }',
  'discovery: { nacos: { serverAddr: ["a:1"], namespace: 7, protocol: grpc }, snapshot: { file: a.json, maxAge: 1d } }',
  'discovery: { consul: { url: "a:1", check: { ttl: 10s } }, dns: { family: 4 }, eureka: { url: "http://a" } }',
  'defaults: { timeout: { connect: 500, attempt: PT5S, total: false }, retry: false, hedge: { delay: 1.5s } }',
  'defaults:\n  retry:\n    maxAttempts: ${N:2}\n    statuses: ${S:502}\n  hedge: ${H:true}\n  timeout: { total: "${T:1s}" }',
  'services: { a: { strategy: mine, suppliers: [mine], fallback: { status: 200, body: ok } } }',
  'services: { a: { canary: { rules: [{ percent: 5, by: { header: u }, to: { version: v2, gray: null } }] } } }',
  'clients: { default: { headers: { a: [b, 1] }, compression: { request: true } } }',
  'gateway: { routes: [{ id: a }] }',
])('accepts, as the loader does: %s', async (text) => {
  const code = { mine: () => {} }
  expect(await problemsOf(text, { strategies: code, suppliers: code })).toEqual([])
  accepts(parse(text))
  expect(accepts.errors).toBeNull()
})

it('accepts TLS material by path', () => {
  const tls = { ca: ['a.pem'], pfx: 'a.p12' }
  expect(accepts({ defaults: { tls }, discovery: { consul: { url: 'a', tls: { ca: 'a.pem' } } } })).toBe(true)
})

it.each([
  'servces: {}',
  'logger: console',
  'discovery: { consul: {} }',
  'discovery: { nacos: { serverAddr: "a:1", protocol: udp } }',
  'discovery: { static: { a: [{ url: "http://a", wieght: 2 }] } }',
  'defaults: { hooks: {} }',
  'defaults: { timeout: { total: soon } }',
  'defaults: { retry: { maxAttempts: 0 } }',
  'defaults: { fallback: nothing }',
  'services: [a]',
  'services: { a: { canary: { rules: [{ percent: 500, to: { version: v2 } }] } } }',
  'services: { a: { canary: { rules: [{ percent: 5 }] } } }',
  'clients: { a: { logLevel: loud } }',
])('refuses, as the loader does: %s', async (text) => {
  expect(await problemsOf(text)).not.toEqual([])
  expect(accepts(parse(text))).toBe(false)
})
