import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { expect, it, onTestFinished } from 'vitest'
import { runGateway, serveGateway } from '../gateway/command.js'
import { echoService, open } from '../gateway/support.js'
import { backend } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

function folderWith(files) {
  const cwd = mkdtempSync(join(tmpdir(), 'evenkeel-gateway-'))
  onTestFinished(() => rmSync(cwd, { recursive: true }))
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content)
  return { cwd }
}

const springFile = (url, filter = 'StripPrefix=1', prefix = 'spring.cloud.gateway') => `
server: { port: 0, address: 127.0.0.1, shutdown: graceful }
${prefix}:
  routes:
    - id: orders
      uri: ${url}
      metadata:
      predicates:
        - Path=/api/**
      filters:
        - ${filter}
`
const FILE = ['-c', 'application.yml']

it.each([
  ['the old prefix', 'application.yml', (url) => springFile(url)],
  [
    'the new prefix',
    'application.yml',
    (url) => springFile(url, 'RewritePath=/api(?<rest>.*), $\\{rest}', 'spring.cloud.gateway.server.webflux'),
  ],
  [
    'UTF-16 with CRLF',
    'application.yml',
    (url) => Buffer.from(`\uFEFF${springFile(url)}`.replaceAll('\n', '\r\n'), 'utf16le'),
  ],
  [
    'properties',
    'application.properties',
    (url) =>
      ['server.port=0', 'server.address=127.0.0.1']
        .concat(
          [`uri=${url}`, 'predicates[0]=Path=/api/**', 'filters[0].name=StripPrefix', 'filters[0].args[parts]=1'].map(
            (line) => `spring.cloud.gateway.routes[0].${line}`,
          ),
        )
        .join('\n'),
  ],
  [
    'JSON with generated keys',
    'evenkeel.json',
    (uri) =>
      JSON.stringify({
        gateway: {
          server: { port: 0, address: '127.0.0.1' },
          routes: [{ uri, filters: [{ name: 'StripPrefix', args: { _genkey_0: 1 } }] }],
        },
      }),
  ],
])('serves a file with %s', async (_, name, content) => {
  const { get } = await serveGateway(['-c', name], folderWith({ [name]: content((await echoService()).url) }))
  expect((await get('/api/items')).json.url).toBe('/items')
})

it('follows the file, and keeps its routes when a bad version is saved', async () => {
  const { url } = await echoService()
  const folder = folderWith({ 'application.yml': springFile(url) })
  const run = await serveGateway([...FILE, '--admin-port', '0'], folder)
  expect(run.output).toContain('admin on http://127.0.0.1:')
  writeFileSync(join(folder.cwd, 'application.yml'), springFile(url, 'SetPath=/new'))
  await eventually(async () => expect((await run.get('/api/items')).json.url).toBe('/new'))
  writeFileSync(join(folder.cwd, 'application.yml'), springFile(url, 'SetPth=/newer'))
  await eventually(() => expect(run.output).toContain('(route "orders") names the unknown filter "SetPth"'))
  expect((await run.get('/api/items')).json.url).toBe('/new')
})

it.each([
  [FILE, 1, '(route "orders") names the unknown filter "Mine"'],
  [[...FILE, '--plugin', './missing.mjs'], 1, 'The plugin "./missing.mjs" cannot be loaded'],
  [[...FILE, '--plugin', 'empty.mjs'], 1, 'its default export must be'],
  [[...FILE, '--port', 'high'], 1, 'server.port must be a whole number'],
  [[...FILE, '--nacos', 'entry'], 2, '--nacos takes'],
  [['-c', 'empty.yml', '--address', '127.0.0.1'], 1, 'nothing to serve'],
  [[], 1, 'names the unknown filter "Mine"'],
])('with %j exits with %i', async (args, code, message) => {
  const run = runGateway(
    args,
    folderWith({ 'application.yml': springFile('no://op', 'Mine'), 'empty.mjs': '', 'empty.yml': '' }),
  )
  expect([await run.exited, run.output]).toEqual([code, expect.stringContaining(message)])
})

it.each([
  ['finishes the request under way on SIGTERM', 0],
  ['ends it on a second signal', 'SIGTERM'],
])('%s', async (_, exit) => {
  const release = gate()
  const service = await backend('slow', (_, response) => release.then(() => response.end('finished')))
  const run = await serveGateway(FILE, folderWith({ 'application.yml': springFile(service.url) }))
  const pending = run.get('/api').then(
    ({ text }) => text,
    () => 'cut',
  )
  await eventually(() => expect(service.requests).toHaveLength(1))
  run.child.kill('SIGTERM')
  await eventually(() => expect(run.output).toContain('stopping'))
  if (exit === 0) release.open()
  else run.child.kill('SIGTERM')
  expect([await pending, await run.exited]).toEqual([exit === 0 ? 'finished' : 'cut', exit])
})

it('exits on SIGTERM although a plugin keeps a timer', async () => {
  const plugin = 'setInterval(() => {}, 1000); export default {}'
  const folder = folderWith({ 'application.yml': springFile('no://op'), 'timer.mjs': plugin })
  const run = await serveGateway([...FILE, '--plugin', 'timer.mjs'], folder)
  run.child.kill('SIGTERM')
  expect(await run.exited).toBe(0)
})

it('carries a gigabyte up and down in a fraction of that memory', { timeout: 240_000 }, async () => {
  const service = await backend('mirror', (request, response) => request.pipe(response))
  const plugin = 'process.on("exit", () => console.log("peak", process.resourceUsage().maxRSS)); export default {}'
  const folder = folderWith({ 'application.yml': springFile(service.url), 'peak.mjs': plugin })
  const run = await serveGateway([...FILE, '--plugin', 'peak.mjs'], folder)
  const upload = open(run.port, '/api', { method: 'PUT' })
  Readable.from(Array(1024).fill(Buffer.alloc(1 << 20))).pipe(upload)
  let size = 0
  for await (const chunk of (await once(upload, 'response'))[0]) size += chunk.length
  run.child.kill('SIGTERM')
  await run.exited
  expect(size).toBe(1 << 30)
  expect(Number(/peak (\d+)/.exec(run.output)[1]) / 1024).toBeLessThan(350)
})
