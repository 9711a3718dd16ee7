// What the real agent of the interop suite is too old to show, on a fake: since 1.11 Consul marks a filtered answer.
import { expect, it, onTestFinished } from 'vitest'
import { bootstrap } from '../../src/config/index.js'
import { backend } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { folderWith } from './support.js'

/** No query blocks, so the client asks ten times a second. */
async function fakeAgent(keys, isReadable) {
  const agent = await backend('fake Consul', ({ url, headers }, response) => {
    const { pathname, searchParams } = new URL(url, 'http://agent')
    const [wanted, isListing] = [decodeURIComponent(pathname.slice('/v1/kv/'.length)), searchParams.has('recurse')]
    const token = headers['x-consul-token']
    const mayRead = (key) => token && isReadable(key)
    if (!isListing && !mayRead(wanted)) return response.writeHead(403).end('Permission denied')
    const found = Object.keys(keys).filter((key) => (isListing ? key.startsWith(wanted) : key === wanted))
    const pairs = found.filter(mayRead).map((Key) => ({ Key, Value: btoa(keys[Key]) }))
    response.writeHead(pairs.length > 0 ? 200 : 404, {
      'x-consul-index': 1,
      'x-consul-default-acl-policy': 'deny',
      ...(token && pairs.length < found.length && { 'x-consul-results-filtered-by-acls': 'true' }),
    })
    response.end(pairs.length > 0 ? JSON.stringify(pairs) : '')
  })
  return agent
}

async function boot({ port }, format, env = { CONSUL_TOKEN: 't' }) {
  const file = `spring.application.name: shop
spring.config.import: "consul:127.0.0.1:${port}"
spring.cloud.consul.config.format: ${format}`
  const warnings = []
  const onUnsupported = (found) => warnings.push(...found.map(({ message }) => message))
  const { lb, close } = await bootstrap({ folder: folderWith({ 'application.yml': file })(), env, onUnsupported })
  onTestFinished(close)
  return { lb, warnings }
}

const isShops = (key) => key.startsWith('config/shop/')

it.each([
  ['KEY_VALUE', { 'config/shop/evenkeel/zone': 'a' }],
  ['YAML', { 'config/shop/data': 'evenkeel.zone: a' }],
])('needs no right to a context that holds nothing, in %s', async (format, keys) => {
  const { lb, warnings } = await boot(await fakeAgent(keys, isShops), format)
  expect([lb.snapshot().zone, warnings]).toEqual(['a', []])
})

it.each([
  ['KEY_VALUE', { 'config/shop/evenkeel/zone': 'a', 'config/shop/hidden': 'b' }, 'key:read for config/shop/'],
  ['YAML', { 'config/application/data': 'hidden: b' }, 'key:read for config/application/data'],
])('does not take hidden keys for missing ones, in %s', async (format, keys, advice) => {
  const { lb, warnings } = await boot(await fakeAgent(keys, (key) => isShops(key) && !key.endsWith('hidden')), format)
  expect([lb.snapshot().zone, warnings]).toEqual([undefined, [expect.stringContaining(advice)]])
})

it('does not mind a hidden key beside the data key', async () => {
  const keys = { 'config/shop/data': 'evenkeel.zone: a', 'config/shop/data-old': '', 'config/application/data2': '' }
  const { lb, warnings } = await boot(await fakeAgent(keys, (key) => key.endsWith('/data')), 'YAML')
  expect([lb.snapshot().zone, warnings]).toEqual(['a', []])
})

it('does not trust an empty answer without a token, which Consul never marks', async () => {
  const { warnings } = await boot(await fakeAgent({ 'config/shop/evenkeel/zone': 'a' }, isShops), 'KEY_VALUE', {})
  expect(warnings).toContainEqual(expect.stringContaining('key:read for config/shop/'))
})

it('keeps its options when the token loses its right to some of the keys', async () => {
  const keys = { 'config/shop/evenkeel/zone': 'a', 'config/shop/other': 'b' }
  let hidden
  const { lb } = await boot(await fakeAgent(keys, (key) => key !== hidden), 'KEY_VALUE')
  const errors = []
  lb.events.subscribe(({ type, error }) => type === 'options-unavailable' && errors.push(error.message))
  hidden = 'config/shop/evenkeel/zone'
  await eventually(() => expect(errors[0]).toContain('some keys are hidden'))
  expect(lb.snapshot().zone).toBe('a')
})

it.each([
  [404, {}, '', 'has no X-Consul-Index'],
  [200, { 'x-consul-index': 1 }, '{}', 'is not a list of keys'],
])('does not take another server that answers %i for an empty store', async (status, headers, body, expected) => {
  const other = await backend('other', (_, response) => response.writeHead(status, headers).end(body))
  expect((await boot(other, 'KEY_VALUE')).warnings[0]).toContain(expected)
})
