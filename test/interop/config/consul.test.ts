// Configuration from the key-value store of a real Consul, here and in a real Spring application.
import { join } from 'node:path'
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest'
import { bootstrap } from '../../../src/config/index.js'
import { internalsOf } from '../../../src/http/internals.js'
import { folderWith } from '../../config/support.js'
import { runGateway, serveGateway } from '../../gateway/command.js'
import { fetchText } from '../../support/balancer.js'
import { codeBlocks } from '../../support/docs.js'
import { backend, backends } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { startConsul } from '../support/consul.mjs'
import { mavenFixture, run } from '../support/install.mjs'
import { QUICK_START } from '../support/server.mjs'

let consul
let reader

beforeAll(async () => {
  consul = await startConsul()
  reader = await consul.tokenFor('key_prefix "" { policy = "read" }')
})
beforeEach(() => consul.remove(''))
afterAll(() => consul?.stop())

const application = ({ imports = 'consul:', config = '', more = '' } = {}) => `spring.application.name: shop
${imports && `spring.config.import: "${imports}"`}
spring.cloud.consul: { host: 127.0.0.1, port: ${consul.port}, config: { ${config} } }
${more}`

async function start(folder, env = { CONSUL_TOKEN: reader }) {
  const [warnings, errors] = [[], []]
  const onUnsupported = (found) => warnings.push(...found.map(({ message }) => message))
  const started = await bootstrap({ folder, env, onUnsupported })
  onTestFinished(started.close)
  const { lb } = started
  lb.events.subscribe(({ type, error }) => type.startsWith('options-') && error && errors.push(error.message))
  const zoneIs = (zone) => eventually(() => expect(lb.snapshot().zone).toBe(zone))
  const reports = (text) => eventually(() => expect(errors.join()).toContain(text))
  return { ...started, warnings, zone: lb.snapshot().zone, zoneIs, reports }
}

const boot = (settings = {}, env = undefined) => start(folderWith({ 'application.yml': application(settings) })(), env)

describe.each([
  { format: 'KEY_VALUE', ending: '/evenkeel/zone', before: '' },
  { format: 'YAML', ending: '/data', before: '# 区\nevenkeel:\n  zone: ' },
  { format: 'PROPERTIES', ending: '/data', before: '# 区\nevenkeel.zone=' },
  { format: 'FILES', ending: '.yml', before: '# 区\nevenkeel:\n  zone: ' },
  { format: 'FILES', ending: '.properties', before: '# 区\nevenkeel.zone=' },
])('$format in $ending', ({ format, ending, before }) => {
  const config = `format: ${format}`
  const publish = (context, zone) => consul.put(`config/${context}${ending}`, before + zone)

  it('follows an edit and a context that comes later, and keeps the content of one that goes', async () => {
    await publish('application', 'shared')
    await publish('shopping', 'of another application')
    const seen = await boot({ config })
    expect([seen.zone, seen.warnings]).toEqual(['shared', []])
    await publish('application', '1.10')
    await seen.zoneIs('1.10')
    await publish('shop', 'own')
    await seen.zoneIs('own')
    await consul.remove(`config/shop${ending}`)
    await seen.reports('is empty or gone')
    expect(seen.lb.snapshot().zone).toBe('own')
  })

  it.each([
    ['UTF-8 with a byte-order mark', (text) => Buffer.from(`\ufeff${text}`)],
    ['CRLF', (text) => Buffer.from(`${text}\n`.replaceAll('\n', '\r\n'))],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text}\r\n`, 'utf16le')],
    ['big-endian UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
  ])('reads a value in %s', async (_, encode) => {
    await consul.put(`config/shop${ending}`, encode(`${before}杭州`))
    expect((await boot({ config })).zone).toBe('杭州')
  })

  it.each([
    ['no token', async () => undefined, 'Permission denied'],
    ['a token for other keys', () => consul.tokenFor('key_prefix "other/" { policy = "read" }'), 'Permission denied'],
    ['an unknown token', async () => crypto.randomUUID(), 'ACL not found'],
  ])('does not take the answer to %s for an empty store', async (_, tokenOf, reason) => {
    await publish('shop', 'own')
    const token = await tokenOf()
    const { warnings } = await boot({ config }, token ? { CONSUL_TOKEN: token } : {})
    expect(warnings).toContainEqual(expect.stringMatching(`${reason}.*key:read for config/shop`))
    expect(warnings.join()).not.toContain(token ?? reader)
  })
})

it('names the key and the line of a broken edit, and keeps its options', async () => {
  await consul.put('config/shop/data', 'evenkeel.zone: a')
  const seen = await boot({ config: 'format: YAML' })
  await consul.put('config/shop/data', 'evenkeel:\n  zoen: b')
  await seen.reports('consul:config/shop/data:2')
  expect(seen.lb.snapshot().zone).toBe('a')
})

it('keeps its options while the agent is down, and takes up an optional import when it is back', async () => {
  await consul.put('config/shop/evenkeel/zone', 'a')
  const early = await boot()
  await consul.stop()
  const late = await boot({ imports: 'optional:consul:' }).finally(() => early.reports('cannot reach Consul'))
  expect([early.lb.snapshot().zone, late.zone]).toEqual(['a', undefined])
  await consul.start()
  await consul.put('config/shop/evenkeel/zone', 'b')
  await Promise.all([early.zoneIs('b'), late.zoneIs('b')])
})

it('reads lists from single keys, and passes over folders and keys without a value', async () => {
  const [a, b] = await backends('a', 'b')
  const instances = 'config/shop/spring/cloud/discovery/client/simple/instances'
  await consul.put(`${instances}/orders[0]/uri`, a.url)
  await consul.put(`${instances}/billing/0/uri`, b.url)
  await consul.put(`${instances}/billing/0/metadata/7`, 'a key, not a position')
  for (const key of ['config/shop/', `${instances}/`, 'config/shop/evenkeel/zone']) await consul.put(key, '')
  const { lb, warnings } = await boot({ more: 'spring.cloud.consul.discovery.enabled: false' })
  expect([await fetchText(lb), await fetchText(lb, 'http://billing/'), warnings]).toEqual(['a', 'b', []])
  expect((await lb.choose('billing')).metadata).toEqual({ 7: 'a key, not a position' })
})

it.each([
  ['acl-token', () => [{ config: `acl-token: ${reader}` }, { SPRING_CLOUD_CONSUL_TOKEN: 'wrong' }]],
  ['SPRING_CLOUD_CONSUL_TOKEN', () => [{}, { SPRING_CLOUD_CONSUL_TOKEN: reader }]],
  ['consul.token', () => [{ more: `consul.token: ${reader}` }, {}]],
])('takes the token from %s', async (_, argumentsOf) => {
  await consul.put('config/shop/evenkeel/zone', 'a')
  expect((await boot(...argumentsOf())).zone).toBe('a')
})

it('registers and finds a service at the agent that the import names', async () => {
  const { port } = await backend('orders')
  const file = `spring.config.import: consul:127.0.0.1:${consul.port}\nspring.cloud.consul.discovery.query-passing: true`
  const { lb, register } = await start(folderWith({ 'application.yml': file })(), { CONSUL_TOKEN: consul.rootToken })
  await register({ serviceId: 'orders', host: '127.0.0.1', port })
  await eventually(async () => expect(await fetchText(lb)).toBe('orders'))
})

it("starts a gateway on the docs' file, and not without the right to read its routes", async () => {
  const { url } = await backend('a')
  await consul.put('config/shop/data', `spring.cloud.gateway.routes: [{ id: a, uri: "${url}", predicates: [Path=/a] }]`)
  const { code } = codeBlocks('docs/registries/consul.md').find(({ language }) => language === 'yaml')
  const file = `${code.replace('8500', consul.port)}server: { port: 0, address: 127.0.0.1 }`
  const cwd = folderWith({ 'application.yml': file })()
  const refused = runGateway([], { cwd, env: { CONSUL_TOKEN: '' } })
  const allowed = await serveGateway([], { cwd, env: { CONSUL_TOKEN: reader } })
  expect(await (await fetch(`http://127.0.0.1:${allowed.port}/a`)).text()).toBe('a')
  expect(await refused.exited).not.toBe(0)
  expect(refused.output).toContain('key:read for config/shop/data')
})

describe('beside Spring', () => {
  let peer
  beforeAll(async () => {
    peer = join(await mavenFixture(new URL('consul-peer', import.meta.url)), 'consul-peer.jar')
  })

  /** Each pair of sources has a key that only those two set, so equal values mean an equal order. */
  async function values(sources, files, { isFolder = false, args = [], env = { CONSUL_TOKEN: reader } } = {}) {
    for (const [index, source] of sources.entries()) {
      const keys = sources.flatMap((_, other) =>
        other === index
          ? []
          : `evenkeel.defaults.fallback.headers.k${Math.min(index, other)}x${Math.max(index, other)}`,
      )
      const content = keys.map((key) => `${key}: ${source}`).join('\n')
      if (!source.includes('/')) files[source] = `${files[source] ?? ''}\n${content}`
      else if (!isFolder) await consul.put(source, content)
      else for (const key of keys) await consul.put(source + key.replaceAll('.', '/'), source)
    }
    const cwd = folderWith(files)()
    const output = await run('java', [...QUICK_START, '-jar', peer, ...args], { cwd, env })
    const spring = Object.fromEntries([...output.matchAll(/^VALUE (\S+) (\S+)/gm)].map((match) => match.slice(1)))
    expect(Object.keys(spring)).toHaveLength((sources.length * (sources.length - 1)) / 2)
    return { spring, ours: internalsOf((await start(cwd, env)).lb).engine.settings.defaults.fallback.headers }
  }

  const more = 'spring.profiles.active: eu,prod'
  const LOCAL = ['application.yml', 'application-prod.yml']
  const CONTEXTS = ['application', 'application,eu', 'application,prod', 'shop', 'shop,eu', 'shop,prod']

  it('lays the contexts of an import on each other and on the files', async () => {
    const sources = [...LOCAL, ...CONTEXTS.map((context) => `config/${context}/`)]
    const { spring, ours } = await values(sources, { 'application.yml': application({ more }) }, { isFolder: true })
    expect(ours).toEqual(spring)
  })

  it('lays what bootstrap.yml asks for on the files', async () => {
    const files = { 'bootstrap.yml': application({ imports: '', config: 'format: YAML', more }) }
    const args = ['--spring.cloud.bootstrap.enabled=true', '--spring.cloud.bootstrap.additional-location=file:./']
    const sources = [...LOCAL, ...CONTEXTS.map((context) => `config/${context}/data`)]
    const { spring, ours } = await values(sources, files, { args })
    expect(ours).toEqual(spring)
  })

  it('orders files by context, ending and profile', async () => {
    const names = [
      'application.properties',
      'shop.yml',
      'shop.yaml',
      'shop.properties',
      'shop,eu.yaml',
      'shop,prod.yml',
    ]
    const files = { 'application.yml': application({ config: 'format: FILES', more }) }
    const { spring, ours } = await values([...LOCAL, ...names.map((name) => `config/${name}`)], files)
    expect(ours).toEqual(spring)
  })

  it('takes other prefixes and names, the default profile, and the same of two tokens', async () => {
    const config =
      'format: PROPERTIES, prefixes: [a, b], default-context: all, name: own, profile-separator: "::", data-key: d'
    const sources = ['a/all/d', 'a/own/d', 'a/own::default/d', 'b/all/d', 'b/own/d']
    const env = { SPRING_CLOUD_CONSUL_TOKEN: reader, CONSUL_TOKEN: 'wrong' }
    const { spring, ours } = await values(sources, { 'application.yml': application({ config }) }, { env })
    expect(ours).toEqual(spring)
  })

  it("reads the contexts that an import names, at that host and the file's port", async () => {
    const files = {
      'application.yml': application({ imports: 'consul:127.0.0.1/x/one;/two/b', config: 'format: FILES' }),
    }
    const { spring, ours } = await values(['application.yml', 'x/one.yml', 'x/one.properties', 'two/b.yml'], files)
    expect(ours).toEqual(spring)
  })
})
