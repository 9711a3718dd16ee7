import { expect, it } from 'vitest'
import { evenkeel } from '../config/command.js'
import { folderWith } from '../config/support.js'
import { backend } from '../support/servers.js'

const check = (files, ...args) => evenkeel(folderWith(files)(), 'check', ...args)

it('passes a valid file without connecting to its registry', async () => {
  const registry = await backend('registry')
  expect(await check({ 'a.yml': `discovery.consul.url: ${registry.url}` }, 'a.yml')).toEqual({
    code: 0,
    stdout: 'a.yml: valid\n',
    stderr: '',
  })
  expect(registry.requests).toEqual([])
})

it('prints every problem and exits with 1, in text and in JSON', async () => {
  const files = { 'evenkeel.yml': 'zoen: a\ndefaults.hedge: 7' }
  expect(await check(files)).toMatchObject({
    code: 1,
    stdout: `evenkeel.yml:1: zoen is not an option (did you mean "zone"?)
evenkeel.yml:2: defaults.hedge must be true, false or an object (its keys are delay, quantile, budget)
evenkeel.yml: 2 problem(s)
`,
  })
  const { code, stdout } = await check(files, '--json', '-c', 'evenkeel.yml')
  expect(code).toBe(1)
  expect(JSON.parse(stdout)).toMatchObject({
    ok: false,
    problems: [{ file: 'evenkeel.yml', line: 1, key: 'zoen' }, { line: 2 }],
  })
})

it('lists the Spring keys that have no effect, and fails for them with --strict', async () => {
  const files = { 'application.yml': 'feign.okhttp.enabled: true' }
  expect(await check(files)).toEqual({
    code: 0,
    stdout:
      'application.yml:1: feign.okhttp.enabled is not used\napplication.yml: valid; 1 setting(s) have no effect\n',
    stderr: '',
  })
  expect((await check(files, '--strict')).code).toBe(1)
})

it("takes profiles, and the user's own strategies", async () => {
  const files = {
    'a.yml': 'zone: a',
    'a-eu.yml': 'defaults.strategy: mine',
    'code.mjs': 'export const strategies = { mine: () => ({ choose: (all) => all[0] }) }',
  }
  expect(await check(files, 'a.yml', '-p', 'prod,eu')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('a-eu.yml:1'),
  })
  expect((await check(files, 'a.yml', '-p', 'eu', '--code', 'code.mjs')).code).toBe(0)
})

it("checks the gateway's routes, with a plugin's filters", async () => {
  const files = {
    'application.yml': `spring.cloud.gateway.server.webflux:
  default-filters: [Stamp]
  routes:
    - id: orders
      uri: http://127.0.0.1:9
      predicates:
        - \${KIND:Path}=/orders/**
      filters:
        - RewritePath=/orders/(?<segment>.*), /\${segment}`,
    'application-typo.yml': 'KIND: Paht',
    'plugin.mjs': 'export default { filters: { Stamp: { create: () => ({ pre() {} }) } } }',
  }
  expect(await check(files, '--code', 'plugin.mjs')).toEqual({
    code: 0,
    stdout: 'application.yml: valid\n',
    stderr: '',
  })
  expect(await check(files)).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(
      /^application.yml:2: spring.cloud.gateway.server.webflux.default-filters\[0\] .*Stamp/,
    ),
  })
  expect(await check(files, '--code', 'plugin.mjs', '-p', 'typo')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^application.yml:7: .*webflux.routes\[0\].predicates\[0\] .*"Path"/),
  })
})

it('tells a missing file from wrong usage', async () => {
  expect(await check({}, 'none.yml')).toMatchObject({ code: 1, stdout: expect.stringContaining('does not exist') })
  expect(await check({})).toMatchObject({ code: 2, stderr: expect.stringContaining('Name a file') })
  expect(await check({}, '--stirct')).toMatchObject({ code: 2, stderr: expect.stringContaining('Usage:') })
  expect(await check({}, '--help')).toMatchObject({ code: 0, stdout: expect.stringContaining('--strict') })
})

it.each([
  ['-p', 'prod'],
  ['--profile', 'prod'],
  ['--code', 'code.mjs', '--profile=prod'],
])('takes %s before the command', async (...args) => {
  const folder = folderWith({ 'evenkeel.yml': 'zone: a', 'evenkeel-prod.yml': 'zoen: b', 'code.mjs': '' })
  expect(await evenkeel(folder(), ...args, 'check')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('evenkeel-prod.yml:1: zoen'),
  })
})

it('lists the gateway’s keys that have no effect, and warns of an expression that can backtrack', async () => {
  const file = `spring.cloud.gateway:
  httpclient.pool: { max-idle-time: 1s, max-connections: 5 }
  access-log: { file: no/such/folder/access.log }
  limits.shutdown-delay: 1h
  routes: [{ id: a, uri: 'no://op', predicates: ['Header=x-a, (a+)+'] }]
server.forward-headers-strategy: native`
  const { code, stdout, stderr } = await check({ 'a.yml': file }, 'a.yml', '--strict')
  expect([code, stdout]).toEqual([
    1,
    `a.yml:2: spring.cloud.gateway.httpclient.pool.max-connections has no effect
a.yml:6: server.forward-headers-strategy has no effect
a.yml: valid; 2 setting(s) have no effect
`,
  ])
  expect(stderr).toContain('route "a": the regular expression in "regexp" can backtrack')
})
