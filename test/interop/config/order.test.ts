// Which source wins, here and in a real Spring application, with the real Config server and r-nacos.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest'
import { bootstrap } from '../../../src/config/index.js'
import { internalsOf } from '../../../src/http/internals.js'
import { folderWith } from '../../config/support.js'
import { runGateway } from '../../gateway/command.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { mavenFixture, run } from '../support/install.mjs'
import { startNacos } from '../support/nacos.mjs'
import { QUICK_START, scratchFolder, startSpring } from '../support/server.mjs'

const repository = scratchFolder('config-repository')
let nacos
let server
let peer

beforeAll(async () => {
  const serverTarget = await mavenFixture(new URL('config-server', import.meta.url))
  peer = join(await mavenFixture(new URL('config-peer', import.meta.url)), 'config-peer.jar')
  const properties = {
    'spring.profiles.active': 'native',
    'spring.cloud.config.server.native.search-locations': `file:${repository}/`,
  }
  nacos = await startNacos()
  server = await startSpring(join(serverTarget, 'config-server.jar'), properties, { readyPath: '/ready/default' })
})
afterAll(() => Promise.all([server?.stop(), nacos?.stop()]))

const publish = (dataId, content, group = 'DEFAULT_GROUP') =>
  fetch(`${nacos.url}/nacos/v1/cs/configs`, { method: 'POST', body: new URLSearchParams({ dataId, group, content }) })

async function boot(folder) {
  const started = await bootstrap({ folder, env: {}, onUnsupported() {} })
  onTestFinished(started.close)
  return started.lb
}

/** Each pair of sources has a key that only those two set. Counting the wins gives the order, weakest first. */
async function orders(sources, args = []) {
  const names = Object.keys(sources)
  const keysOf = (index) =>
    names.flatMap((_, other) =>
      other === index
        ? []
        : `evenkeel.defaults.fallback.headers.k${Math.min(index, other)}x${Math.max(index, other)}: s${index}`,
    )
  const files = {}
  for (const [index, name] of names.entries()) {
    const [place, file] = name.split(' ')
    const content = [sources[name], ...keysOf(index)].join('\n')
    if (place === 'nacos') await publish(file, content)
    else if (place === 'server') writeFileSync(join(repository, file), content)
    else files[file] = content
  }
  const folder = folderWith(files)()
  const ranked = (winners) => {
    expect(winners).toHaveLength((names.length * (names.length - 1)) / 2)
    const wins = (name) => winners.filter((winner) => winner === `s${names.indexOf(name)}`).length
    return names.toSorted((a, b) => wins(a) - wins(b))
  }
  const output = await run('java', [...QUICK_START, `-Duser.home=${folder}`, '-jar', peer, ...args], { cwd: folder })
  const { headers } = internalsOf(await boot(folder)).engine.settings.defaults.fallback
  return {
    spring: ranked([...output.matchAll(/^VALUE \S+ (\S+)/gm)].map(([, value]) => value)),
    ours: ranked(Object.values(headers)),
  }
}

const application = (name) =>
  `spring.application.name: ${name}\nspring.profiles.active: prod\nspring.cloud.nacos.config.server-addr: ${nacos.serverAddr}\n`

it.each(['', '?preference=remote'])('lays imports on each other as Spring does, with nacos:…%s', async (query) => {
  const name = query ? 'preferring' : 'importing'
  const imports = `nacos:${name}-1.yml${query},file:./first.yml,configserver:${server.url},nacos:${name}-2.yml,second.yml`
  const { spring, ours } = await orders({
    'file application.yml': `${application(name)}spring.config.import: ${imports}`,
    'file application.properties': '',
    'file application-prod.yml': 'spring.config.import: third.yml',
    'file config/application.yml': '',
    'file first.yml': '',
    'file first-prod.yml': '',
    'file second.yml': '',
    'file third.yml': '',
    [`nacos ${name}-1.yml`]: '',
    [`nacos ${name}-2.yml`]: '',
    [`server ${name}.yml`]: '',
    [`server ${name}-prod.yml`]: '',
  })
  expect(ours).toEqual(spring)
})

it('lays what bootstrap.yml asks for on the files as Spring does', async () => {
  const lists =
    'file-extension: yml, shared-configs: [{ data-id: s1.yml }, { data-id: s2.yml }], extension-configs: [{ data-id: e.yml }]'
  const { spring, ours } = await orders(
    {
      'file bootstrap.yml': `${application('early')}spring.cloud.config.uri: ${server.url}\nspring.cloud.nacos: { config: { ${lists} } }`,
      'file bootstrap-prod.yml': '',
      'file application.yml': '',
      'file application-prod.yml': '',
      'server early.yml': '',
      'server early-prod.yml': '',
      ...Object.fromEntries(
        ['s1.yml', 's2.yml', 'e.yml', 'early', 'early.yml', 'early-prod.yml'].map((id) => [`nacos ${id}`, '']),
      ),
    },
    ['--spring.cloud.bootstrap.enabled=true', '--spring.cloud.bootstrap.additional-location=file:./'],
  )
  expect(ours).toEqual(spring)
})

it('follows every entry, also one that comes later, and keeps the content of one that goes', async () => {
  await publish('live-shared.yml', 'evenkeel.zone: shared')
  const file = `${application('live')}spring.cloud.nacos: { config: { file-extension: yml, shared-configs: [live-shared.yml] } }`
  const lb = await boot(folderWith({ 'bootstrap.yml': file })())
  const refusals = []
  lb.events.subscribe(({ type, error }) => type === 'options-refused' && refusals.push(error.message))
  const zoneIs = (zone) => eventually(() => expect(lb.snapshot().zone).toBe(zone))
  expect(lb.snapshot().zone).toBe('shared')
  await publish('live-shared.yml', 'evenkeel.zone: edited')
  await zoneIs('edited')
  await publish('live-prod.yml', 'evenkeel.zone: own')
  await zoneIs('own')
  await fetch(`${nacos.url}/nacos/v1/cs/configs?dataId=live-prod.yml&group=DEFAULT_GROUP`, { method: 'DELETE' })
  await eventually(() => expect(refusals).toEqual([expect.stringContaining('live-prod.yml: is empty or gone')]))
  expect(lb.snapshot().zone).toBe('own')
})

it("keeps the file's listener and routes under --nacos, takes a JSON list of routes, and registers", async () => {
  const { url } = await backend('a')
  const authority = certificateAuthority()
  const { cert, key } = authority.issue('127.0.0.1')
  await publish(
    'routes.json',
    JSON.stringify([{ id: 'a', uri: url, predicates: [{ name: 'Path', args: { _genkey_0: '/a' } }] }]),
  )
  await publish('extra.yml', 'spring.cloud.gateway.default-filters: ["AddResponseHeader=from, extra"]')
  const cwd = folderWith({
    'application.yml': `${application('edge')}spring.config.import: nacos:routes.json
spring.cloud.nacos.discovery: { server-addr: ${nacos.serverAddr}, ip: 127.0.0.1 }
server: { port: 0, address: 127.0.0.1, ssl: { certificate: cert.pem, certificate-private-key: key.pem } }`,
    'cert.pem': cert,
    'key.pem': key,
  })()
  const gateway = runGateway(['--nacos', `${nacos.serverAddr}/DEFAULT_GROUP/extra.yml`, '--register'], { cwd })
  await eventually(() => expect(gateway.output).toContain('Listening on https://127.0.0.1:'))
  const lb = await boot(
    folderWith({
      'evenkeel.yml': JSON.stringify({
        discovery: { nacos: { serverAddr: nacos.serverAddr } },
        defaults: { tls: { ca: authority.ca } },
      }),
    })(),
  )
  const response = await eventually(() => lb.fetch('http://edge/a'))
  expect([await response.text(), response.headers.get('from')]).toEqual(['a', 'extra'])
  gateway.child.kill('SIGTERM')
  expect(await gateway.exited).toBe(0)
  await eventually(() => expect(lb.snapshot().services[0].instances).toEqual([]))
})
