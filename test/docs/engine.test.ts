import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { callOptionsSchema, optionsSchema, serviceOptionsSchema } from '../../src/options/options.js'
import { ROOT, readmePorts, testDocs } from '../support/docs.js'
import { backends, freePort } from '../support/servers.js'

const read = (file) => readFileSync(join(ROOT, file), 'utf8')

testDocs('README.md', async () => ({ replace: await readmePorts() }))
testDocs('docs/tutorial.md')
testDocs('docs/troubleshooting.md')
testDocs('docs/calling.md')
testDocs('docs/http-clients.md', async () => ({ replace: await readmePorts() }))
testDocs('docs/testing.md')
testDocs('docs/discovery.md')
testDocs('docs/routing.md')
testDocs('docs/canary.md')
testDocs('docs/resilience.md')
testDocs('docs/balancing.md')
testDocs('docs/errors.md')
testDocs('docs/extending.md')

/** Runs beside a recipe: marked and unmarked requests take turns on one connection, and each body comes late. */
const visitor = (port) => `
import assert from 'node:assert'
import { setTimeout as pause } from 'node:timers/promises'
import { Client } from 'undici'

async function* lateBody() {
  yield '{'
  await pause(20)
  yield '}'
}
async function visit() {
  const client = new Client('http://127.0.0.1:${port}')
  const post = async (gray) => {
    const headers = { gray, 'content-type': 'application/json' }
    return (await client.request({ method: 'POST', path: '/', headers, body: lateBody() })).body.text()
  }
  while (await post().then(() => false, (error) => error.code === 'ECONNREFUSED')) await pause(20)
  assert.deepEqual([await post('true'), await post(), await post('true'), await post()], ['gray', 'prod', 'gray', 'prod'])
  process.exit()
}
visit()
`

testDocs('docs/propagation.md', async ({ code }) => {
  const [prod, gray] = await backends('prod', 'gray')
  const port = await freePort()
  const options = { canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] } }
  const lanes = `
    discovery.set('orders', ${JSON.stringify([prod.url, gray.with({ version: 'gray' })])})
    lb.update({ defaults: ${JSON.stringify(options)} })`
  return {
    replace: { '(3000,': `(${port},`, 'port: 3000': `port: ${port}` },
    prelude: lanes + (code.includes('3000') ? visitor(port) : ''),
  }
})

it('lists every option', () => {
  const WRITTEN_INLINE = ['defaults', 'by', 'prefix', 'fallback', 'suppliers', 'hooks']
  const entriesOf = (schema) =>
    schema.entries ?? (schema.wrapped ? entriesOf(schema.wrapped) : schema.options?.map(entriesOf).find(Boolean))
  const keysOf = (schema) =>
    Object.entries(entriesOf(schema) ?? {}).flatMap(([key, inner]) => {
      const below = WRITTEN_INLINE.includes(key) ? [] : keysOf(inner)
      return below.length > 0 ? below.map((rest) => `${key}.${rest}`) : [key]
    })
  const keys = [optionsSchema, serviceOptionsSchema, callOptionsSchema].flatMap(keysOf)
  expect(keys).toContain('retry.budget.ratio')
  expect(keys.filter((key) => !read('docs/options.md').includes(`\`${key}\``))).toEqual([])
})

it('explains every error code', () => {
  const codesIn = (text, pattern) => [...text.matchAll(pattern)].map(([, code]) => code)
  expect(codesIn(read('docs/errors.md'), /^\| `(\w+)`/gm)).toEqual(codesIn(read('src/core/errors.ts'), /\| '(\w+)'/g))
})

it('lists every export, and every member of the balancer', () => {
  const report = read('api-report.txt')
  const exported = [...report.matchAll(/^[a-z]+ (\w+)[:(<]?/gm)].map(([, name]) => name)
  const members = [...report.matchAll(/^ {2}LoadBalancer\.(\w+)/gm)].map(([, name]) => `lb.${name}`)
  const names = [...exported, ...members]
  expect(names).toEqual(expect.arrayContaining(['createGateway', 'EvenkeelError', 'Duration', 'lb.close']))
  expect(names.filter((name) => !new RegExp(`\`${name}\\b`).test(read('docs/api.md')))).toEqual([])
})
