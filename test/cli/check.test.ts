import { describe, expect, it } from 'vitest'
import { evenkeel } from '../config/command.js'
import { folderWith } from '../config/support.js'
import { backend } from '../support/servers.js'

const check = (files, ...args) => evenkeel(folderWith(files)(), 'check', ...args)
const OPEN = 'callers are not checked: no login is set up'
const ROUTES = 'spring.cloud.gateway.routes: [{ id: a, uri: "no://op" }]\n'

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
  const files = { 'application.yml': 'feign.okhttp.enabled: true\nevenkeel.zone: a' }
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
    stdout: `${OPEN}\napplication.yml: valid\n`,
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
${OPEN}
a.yml: valid; 2 setting(s) have no effect
`,
  ])
  expect(stderr).toContain('route "a": the regular expression in "regexp" can backtrack')
})

it('lays a file over a folder, and names one that is missing', async () => {
  const files = {
    'app/application.yml': ROUTES.replace('no://op', 'lb://a'),
    'more.yml': 'evenkeel.discovery.static.a: []',
  }
  expect((await check(files, '-c', 'app')).code).toBe(1)
  expect(await check(files, '-c', 'app', '-c', 'more.yml')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('application.yml, more.yml: valid'),
  })
  expect(await check(files, '-c', 'app', '-c', 'gone.yml')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('gone.yml does not exist'),
  })
})

it('says nothing of a feature of the server that is switched off', async () => {
  const server = (enabled) => ({ 'a.yml': `${ROUTES}server.compression: { enabled: ${enabled}, mime-types: a/b }` })
  const codes = [false, true].map(async (enabled) => (await check(server(enabled), 'a.yml', '--strict')).code)
  expect(await Promise.all(codes)).toEqual([0, 1])
})

describe('the line on callers', () => {
  const JWT = 'spring.security.oauth2.resourceserver.jwt.jwk-set-uri: http://127.0.0.1:9/keys\n'
  const USER = 'spring.security.user.password: not-a-secret\n'
  const REMOTE = 'spring.config.import: configserver:http://127.0.0.1:9\n'

  it.each([
    [ROUTES, OPEN],
    [`${ROUTES}${USER}evenkeel.gateway.security: false`, OPEN],
    [ROUTES + JWT, 'callers are checked by a bearer token'],
    [
      `${ROUTES}${JWT}${USER}evenkeel.gateway.security.permit: [/open/**, GET /items]`,
      'callers are checked by a bearer token or a password, except on /open/**, GET /items',
    ],
    [ROUTES + REMOTE, `${OPEN}, unless an import that was not read says otherwise`],
    [REMOTE, 'whether callers are checked is not known without the remote entries'],
  ])('is in the text and in JSON for %j', async (file, line) => {
    const [text, json] = await Promise.all([[], ['--json']].map((args) => check({ 'application.yml': file }, ...args)))
    expect(text.stdout.split('\n').filter((each) => each.includes('callers'))).toEqual([line])
    expect(JSON.parse(json.stdout)).toMatchObject({ ok: true, callers: line })
  })

  it('follows the keys that show a login in Java, which fail --strict', async () => {
    const { code, stdout } = await check({ 'application.yml': `${ROUTES}shop.edge.jwt.secret: a` }, '--strict')
    expect([code, ...stdout.split('\n').slice(0, 2)]).toEqual([
      1,
      expect.stringMatching(/^application\.yml:2: shop\.edge\.jwt .*no such login is checked/),
      OPEN,
    ])
  })
})

describe('with nothing to serve', () => {
  const LISTENER = 'spring.cloud.gateway.httpclient.connect-timeout: 500\n'

  it.each([
    ['application.yml', 'spring.application.name: edge\nserver.port: 9000'],
    ['application.yml', LISTENER],
    ['evenkeel.yml', 'gateway.routes: []'],
    ['application.properties', 'app.id=edge\napollo.meta=http://127.0.0.1:9'],
  ])('it fails for %s with %j', async (name, file) => {
    expect(await check({ [name]: file })).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('there is nothing to serve'),
    })
  })

  it.each([
    `${LISTENER}spring.config.import: configserver:http://127.0.0.1:9`,
    'spring.cloud.gateway.discovery.locator.enabled: true\nevenkeel.discovery.static.a: []',
    `${LISTENER}evenkeel.gateway.admin: { port: 0, token: sixteen-characters }`,
  ])('it passes if routes can still come: %j', async (file) => {
    expect((await check({ 'application.yml': file })).code).toBe(0)
  })

  it("it counts a plugin's routes, also beside a file with no gateway", async () => {
    const files = {
      'application.yml': 'spring.application.name: edge',
      'plugin.mjs': "export default { routes: [{ uri: 'no://op' }] }",
    }
    expect(await check(files, '--code', 'plugin.mjs')).toMatchObject({
      code: 0,
      stdout: `${OPEN}\napplication.yml: valid\n`,
    })
  })
})

describe('a forward', () => {
  const FILE = `spring.cloud.gateway:
  default-filters: [{ name: CircuitBreaker, args: { fallbackUri: "forward:/spare/all" } }]
  routes:
    - { id: shop, uri: "no://op", predicates: [Path=/shop/**] }
    - { id: about, uri: "forward:/about-page", predicates: [Path=/about] }
`
  const LOCATOR = '  discovery.locator.enabled: true\nevenkeel.discovery.static:'
  const problemsOf = async (file, ...args) => {
    const plugin = "export default { handlers: { '/spare/**': () => ({}), '/about-page': () => ({}) } }"
    const { code, stdout } = await check({ 'application.yml': file, 'plugin.mjs': plugin }, '--json', ...args)
    return [code, ...JSON.parse(stdout).problems.map(({ line, message }) => `${line} ${message.split(', which')[0]}`)]
  }
  const SPARE = '4 (route "shop" and 1 more) forwards to "/spare/all"'
  const ABOUT = '5 (route "about") forwards to "/about-page"'

  it('that nothing serves fails, with one line for each target', async () => {
    expect(await problemsOf(FILE)).toEqual([1, SPARE, ABOUT])
  })

  it('may lead to a handler, or to another route', async () => {
    expect(await problemsOf(FILE, '--code', 'plugin.mjs')).toEqual([0])
    expect(await problemsOf(`${FILE}    - { uri: "no://op", predicates: [Path=/about-page] }`)).toEqual([
      1,
      SPARE.replace('1 more', '2 more'),
    ])
  })

  it('may lead to the locator only for a service that the file names', async () => {
    expect(await problemsOf(`${FILE}${LOCATOR} { shop: [] }`)).toEqual([1, SPARE, ABOUT])
    expect(await problemsOf(`${FILE}${LOCATOR} { spare: [] }`)).toEqual([1, ABOUT])
  })

  it('is only listed while a remote entry may hold its route', async () => {
    const { code, stdout } = await check(
      { 'a.yml': `${FILE}spring.config.import: configserver:http://127.0.0.1:9` },
      'a.yml',
    )
    expect([code, stdout]).toEqual([0, expect.stringContaining('forwards to "/about-page"')])
  })
})
