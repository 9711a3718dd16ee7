import { symlinkSync, writeFileSync } from 'node:fs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { readConfiguration } from '../../src/config/binding/read.js'
import { namedRoots } from '../../src/config/imports/files.js'
import { bootstrap, loadConfig } from '../../src/config/index.js'
import { internalsOf } from '../../src/http/internals.js'
import { startFakeConsul } from '../registries/consul/fake-agent.mjs'
import { recordingLogger } from '../support/logger.js'
import { backend, freePort } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { dataOf, folderWith, problemsOf, read } from './support.js'

const zone = (name) => `evenkeel.zone: ${name}\n`
const importing = (location, rest = zone('main')) => `spring.config.import: "${location}"\n${rest}`
const zoneOf = (lb) => lb.snapshot().zone

async function boot(files, options = {}) {
  const path = folderWith(files)
  const logger = recordingLogger()
  const started = await bootstrap({ folder: path(), env: {}, logger, ...options })
  onTestFinished(started.close)
  return { ...started, path, logger }
}

describe('spring.config.import', () => {
  it.each([
    ['a.yml', 'a'],
    ['file:./a.yml', 'a'],
    ['classpath:/a.yml', 'a'],
    ['optional:missing.yml', 'main'],
    ['b.properties, a.yml', 'a'],
    ['a.yml;b.properties', 'b'],
    ['file:./plain[.properties]', 'plain'],
    ['sub/', 'sub'],
    ['sub/chain.yml', 'sub'],
    ['${WHICH:a}.yml', 'a'],
    ['app.yml', 'main'],
    ['configtree:tree/', 'tree'],
    ['configtree:trees/*/', 'second'],
  ])('follows %s', async (location, expected) => {
    const { data, unsupported } = await read({
      'app.yml': importing(location),
      'a.yml': zone('a'),
      'b.properties': 'evenkeel.zone=b',
      plain: 'evenkeel.zone=plain',
      'sub/application.yml': zone('sub'),
      'sub/chain.yml': importing('application.yml,../app.yml', zone('chain')),
      'tree/evenkeel/zone': 'tree\n',
      'tree/..data/evenkeel.hidden': 'x',
      'trees/1/evenkeel.zone': 'first',
      'trees/2/evenkeel.zone': 'second',
    })
    expect([data.zone, unsupported]).toEqual([expected, []])
  })

  it('lets an import choose the profiles, and reads the imports of the active documents only', async () => {
    const data = await dataOf({
      'app.yml': `${importing('a.yml')}---\nspring.config.activate.on-profile: test\n${importing('never.yml', '')}`,
      'a.yml': 'spring.profiles.active: prod',
      'a-prod.yml': zone('a-prod'),
    })
    expect(data.zone).toBe('a-prod')
  })

  it.each([
    ['missing.yml', 'app.yml:1: spring.config.import imports', 'which does not exist'],
    ['broken.yml', 'broken.yml:1:', 'cannot be parsed'],
    ['${NOT_SET}', 'app.yml:1:', 'needs "NOT_SET"'],
    ['conf/*/a.yml', 'conf/*/a.yml', 'has a wildcard'],
  ])('of %s is reported by loadConfig, and stops bootstrap', async (location, place, cause) => {
    const files = { 'application.yml': importing(location), 'broken.yml': 'a: "' }
    const { data, unsupported } = await read({ 'app.yml': files['application.yml'], ...files })
    expect(data.zone).toBe('main')
    expect(unsupported).toEqual([expect.stringContaining(cause)])
    expect(unsupported[0]).toContain(place)
    await expect(boot(files)).rejects.toThrow(cause)
  })

  it('refuses a tree that holds itself', async () => {
    const path = folderWith({ 'application.yml': importing('configtree:tree/'), 'tree/a': '1' })
    symlinkSync(path('tree'), path('tree/loop'))
    await expect(bootstrap({ folder: path(), env: {} })).rejects.toThrow('a link to itself')
  })

  it('is not followed to a server by loadConfig', async () => {
    const server = await backend('config')
    const { unsupported } = await read(importing(`configserver:${server.url}`))
    expect([unsupported, server.requests]).toEqual([[expect.stringContaining('is not read here')], []])
  })
})

describe('bootstrap', () => {
  const LADDER = [
    'src/main/resources/bootstrap.yml',
    'bootstrap.yml',
    'bootstrap-prod.yml',
    'src/main/resources/application.yml',
    'src/main/resources/application-prod.yml',
    'application.yaml',
    'application.yml',
    'application.properties',
    'config/application.yml',
    'application-prod.yml',
  ]

  it.each(LADDER.slice(1))('lays %s over the files before it', async (top) => {
    const names = LADDER.slice(0, LADDER.indexOf(top) + 1)
    const { lb } = await boot(Object.fromEntries(names.map((name) => [name, zone(name)])), { profiles: ['prod'] })
    expect(zoneOf(lb)).toBe(top)
  })

  it("prefers evenkeel's own file, takes named ones, and says when there is none", async () => {
    const files = { 'evenkeel.yml': 'zone: own', 'application.yml': zone('spring') }
    expect(zoneOf((await boot(files)).lb)).toBe('own')
    expect(zoneOf((await boot({}, { files: folderWith(files)('application.yml') })).lb)).toBe('spring')
    await expect(boot({})).rejects.toThrow('has no evenkeel.yml, application.yml or bootstrap.yml')
  })

  it('names a file beside the named one that Spring would read too', async () => {
    const { logger } = await boot(
      {},
      { files: folderWith({ 'application.yml': zone('a'), 'bootstrap.yml': zone('b') })('application.yml') },
    )
    expect(logger.lines).toEqual([expect.stringContaining('bootstrap.yml: is not read')])
  })

  it('follows an imported file and a file that appears, and keeps its options when an import goes', async () => {
    const { lb, path, logger } = await boot({ 'application.yml': importing('a.yml'), 'a.yml': zone('a') })
    writeFileSync(path('a.yml'), zone('edited'))
    await eventually(() => expect(zoneOf(lb)).toBe('edited'))
    writeFileSync(path('application.properties'), 'evenkeel.zone=new')
    await eventually(() => expect(zoneOf(lb)).toBe('new'))
    writeFileSync(path('application.properties'), 'spring.config.import=gone.yml')
    await eventually(() => expect(logger.lines.at(-1)).toMatch(/refused.*gone\.yml, which does not exist/))
    expect(zoneOf(lb)).toBe('new')
  })

  /** A fake of a Config server, which can be down. `test/interop/config` has the real one. */
  const fakeServer = (source, options) =>
    backend(
      'config',
      (_, response) => response.end(JSON.stringify({ propertySources: [{ name: 'a.yml', source }] })),
      options,
    )

  it("asks a Config server as the keys say, and lays its answer over the file's", async () => {
    const server = await fakeServer({ 'evenkeel.zone': '${local}-remote' })
    const { lb } = await boot({
      'application.yml': `local: half\nevenkeel.propagate: [kept]\n${zone('main')}`,
      'bootstrap.yml': `spring: { application.name: shop, profiles.active: prod, cloud.config: { uri: "${server.url.replace('//', '//ana:p%40ss@')}", label: main } }`,
    })
    expect([zoneOf(lb), internalsOf(lb).engine.settings.propagate]).toEqual(['half-remote', ['kept']])
    expect(server.requests[0]).toMatchObject({
      url: '/shop/prod/main',
      headers: { authorization: `Basic ${btoa('ana:p@ss')}` },
    })
  })

  it('does not start without a server that it needs, and keeps its password out of the error', async () => {
    const error = await boot({
      'application.yml': importing(`configserver:http://a:hunter2@127.0.0.1:${await freePort()}`),
    }).catch(String)
    expect(error).toMatch(
      /application\.yml:1: spring\.config\.import names a Config server, which cannot be read.*ECONNREFUSED/,
    )
    expect(error).not.toContain('hunter2')
  })

  it('starts without an optional server, says so, and takes its answer when it comes', async () => {
    const port = await freePort()
    const { lb, logger } = await boot(
      { 'application.yml': importing(`optional:configserver:http://127.0.0.1:${port}`) },
      { watch: false },
    )
    expect([zoneOf(lb), logger.lines[0]]).toEqual(['main', expect.stringContaining('cannot be read for now')])
    await fakeServer({ 'evenkeel.zone': 'late' }, { port })
    await eventually(() => expect(zoneOf(lb)).toBe('late'))
  })
})

describe('register()', () => {
  async function withConsul(discovery, rest = 'spring.application.name: shop\nserver.port: 3000', env = {}) {
    const agent = await startFakeConsul()
    onTestFinished(() => agent.stop())
    const file = `${rest}\nspring.cloud.consul: { host: 127.0.0.1, port: ${agent.port}, discovery: { ${discovery} } }`
    return boot({ 'application.yml': file }, { env })
  }

  it('takes the name, the port, the address and the metadata from the files and the environment', async () => {
    const { register, logger } = await withConsul(
      'hostname: 127.0.1.1, instance-zone: dc1, metadata.version: v2, instance-id: "shop:${random.value}"',
      undefined,
      { SERVER_PORT: '4000' },
    )
    expect((await register({ metadata: { extra: 1 } })).instance).toMatchObject({
      serviceId: 'shop',
      instanceId: 'shop-127.0.1.1-4000',
      metadata: { zone: 'dc1', version: 'v2', extra: '1' },
    })
    expect(logger.lines.filter((line) => line.startsWith('warn'))).toEqual([
      expect.stringMatching(/instance-id needs "random\.value"/),
    ])
  })

  it('does nothing if the files turn it off, and names what they lack', async () => {
    expect(await (await withConsul('register: false')).register()).toBeUndefined()
    const { register } = await withConsul('hostname: 127.0.0.1', 'server.port: 0')
    await expect(register()).rejects.toThrow('Set spring.application.name')
    await expect(register({ serviceId: 'shop' })).rejects.toThrow('Set server.port')
    expect((await register({ serviceId: 'shop', port: 1234 })).instance.port).toBe(1234)
  })

  it.each([
    [
      'spring.cloud.nacos.discovery: { service: a, ip: 127.0.1.1, port: 1, weight: 2, secure: true, metadata.k: v }',
      { weight: 2, secure: true },
    ],
    [
      'eureka.instance: { appname: a, hostname: h, ip-address: 127.0.1.1, prefer-ip-address: true, non-secure-port: 1, metadata-map.k: v }',
      {},
    ],
    [
      'spring.application.name: a\nspring.cloud.zookeeper.discovery: { instance-host: 127.0.1.1, instance-ssl-port: 1, metadata.k: v }',
      { secure: true },
    ],
  ])('reads %s', async (file, more) => {
    expect(
      (await readConfiguration(namedRoots([folderWith({ 'a.yml': file })('a.yml')]), { env: {} })).own.fields,
    ).toEqual({
      serviceId: 'a',
      host: '127.0.1.1',
      port: 1,
      metadata: { k: 'v' },
      ...more,
    })
  })
})

describe('environment variables', () => {
  const FILE = 'spring.cloud.gateway.routes: [{ id: a, uri: "no://op" }]\nevenkeel.services.order-service.hedge: true'

  it.each([
    [{ SERVER_PORT: '7000', SERVER_NAME: 'ignored' }, { gateway: { server: { port: '7000' } } }],
    [{ SERVER_SSL_KEY_STORE_PASSWORD: 'a${b}' }, { gateway: { server: { ssl: { keyStorePassword: 'a${b}' } } } }],
    [{ SPRING_CLOUD_GATEWAY_ROUTES_0_URI: 'lb://b' }, { gateway: { routes: [{ id: 'a', uri: 'lb://b' }] } }],
    [
      { SPRING_CLOUD_GATEWAY_SERVER_WEBFLUX_HTTPCLIENT_RESPONSE_TIMEOUT: '1s' },
      { gateway: { httpclient: { responseTimeout: '1s' } } },
    ],
    [{ SPRING_DATA_REDIS_HOST: 'cache' }, { gateway: { redis: { host: 'cache' } } }],
    [
      { EVENKEEL_SERVICES_ORDERSERVICE_HEDGE: 'false', EVENKEEL_HOME: '/' },
      { services: { 'order-service': { hedge: false } } },
    ],
    [{ EVENKEEL_DEFAULTS_RETRY_MAX_ATTEMPTS: '2' }, { defaults: { retry: { maxAttempts: 2 } } }],
    [{ EVENKEEL_GATEWAY_BALANCED_SCHEMES: 'grayLb' }, { gateway: { balancedSchemes: 'grayLb' } }],
    [
      { EUREKA_CLIENT_SERVICEURL_DEFAULTZONE: 'http://e/eureka' },
      { discovery: { eureka: { url: ['http://e/eureka'] } } },
    ],
    [{ SPRING_APPLICATION_JSON: '{"evenkeel":{"zone":"json"}}' }, { zone: 'json' }],
  ])('%j override the file', async (env, expected) => {
    const data = await dataOf(FILE, { env })
    if (data.discovery) data.discovery.eureka.url = [data.discovery.eureka.url].flat()
    expect(data).toMatchObject(expected)
    expect(data.gateway.server?.name).toBeUndefined()
  })

  it('are named in a mistake, and make no gateway by themselves', async () => {
    expect(await problemsOf(FILE, { env: { EVENKEEL_DEFAULTS_STRATEGY: 'x' } })).toEqual([
      expect.stringMatching(/^environment: EVENKEEL_DEFAULTS_STRATEGY must be/),
    ])
    expect(await dataOf(zone('a'), { env: { SERVER_PORT: '1' } })).toEqual({ zone: 'a' })
  })

  it('stand in for build tokens and encrypted values', async () => {
    const file = 'spring.profiles.active: @profile@\nevenkeel.zone: @our.zone@-${secret}\nsecret: "{cipher}00aa"'
    expect(await problemsOf(file)).toEqual([expect.stringMatching(/^app\.yml:2: evenkeel\.zone is encrypted/)])
    const { data, unsupported } = await read(file, { env: { OUR_ZONE: 'dc1', SECRET: 's' } })
    expect([data.zone, unsupported]).toEqual(['dc1-s', [expect.stringContaining('Set the variable PROFILE')]])
  })
})

describe('what is not done is said', () => {
  const GATEWAY = 'spring.cloud.gateway.routes: [{ uri: "no://op" }]\n'

  it.each([
    ['spring.cloud.sentinel.eager: true', "Sentinel's"],
    ['zuul.routes.a.path: /a', "Zuul's"],
    ['orders.ribbon.ReadTimeout: 1', "Ribbon's"],
    ['hystrix.command.default.x: 1', "Hystrix's"],
    ['resilience4j.ratelimiter.configs.default.limit-for-period: 1', 'only the breakers'],
    ['spring.cloud.gateway.auditLog: true', 'has no such key$'],
    ['spring.cloud.gateway.default-filter: [A]', 'did you mean "defaultFilters"'],
    ['spring.cloud.gateway.discovery.locator.own: 1', 'has no such key$'],
    ['sa-token: { token-name: a, timeout: 1 }', 'no such login is checked'],
    ['keycloak.realm: a', 'no such login is checked'],
    ['shop.auth.skip-urls: [/a, /b]', 'no such login is checked'],
    ['info:\n  name:\u00a0shop', 'no-break space'],
  ])('%s', async (line, says) => {
    expect((await read(GATEWAY + line)).unsupported).toEqual([expect.stringMatching(new RegExp(says))])
  })

  it('says nothing of what is none of its business', async () => {
    const others =
      'spring.cloud.stream.a: 1\nspring.datasource.url: x\nmybatis.a: "{cipher}00"\nknife4j.ignore-urls: [/a]'
    expect((await read(GATEWAY + others)).unsupported).toEqual([])
    expect(
      (await read('spring.application.name: a\nsa-token.timeout: 1\nspring.security.user.name: a')).unsupported,
    ).toEqual([])
  })

  it.each([
    ['server:\n  port:\u00a07100', 'app.yml:3: server has a no-break space'],
    ['server:\n\u00a0\u00a0port: 7100', 'app.yml:3:'],
  ])('refuses a no-break space that hides a setting: %j', async (lines, problem) => {
    expect(await problemsOf(GATEWAY + lines)).toEqual([expect.stringContaining(problem)])
  })

  it('names an empty file', async () => {
    const logger = recordingLogger()
    await loadConfig(folderWith({ 'a.yml': '# nothing yet\n' })('a.yml'), { logger })
    expect(logger.lines).toEqual([expect.stringMatching(/a\.yml: is empty$/)])
  })
})
