// What is said about build tokens, logins in Java, and the parts of Spring that evenkeel does not have.
import { describe, expect, it } from 'vitest'
import { read } from './support.js'

const GATEWAY = 'spring.cloud.gateway.routes: [{ uri: "no://op" }]\n'
const linesFor = async (file, options = {}) => {
  const { unsupported = [], problems } = await read(file, options)
  return [...problems, ...unsupported]
}
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern))

describe('a build token inside a value', () => {
  const routeWith = (fields) => `spring.cloud.gateway.routes: [${JSON.stringify({ uri: 'no://op', ...fields })}]`

  it.each([
    ['evenkeel.zone: eu-@our.zone@', 'evenkeel.zone', 'OUR_ZONE'],
    ['evenkeel.zone: eu-@stage@', 'evenkeel.zone', 'STAGE'],
    ['evenkeel.zone: ${mine}\nmine: eu-@stage@', 'evenkeel.zone', 'STAGE'],
    [routeWith({ uri: 'lb://auth-@stage@' }), 'routes[0].uri', 'STAGE'],
    [routeWith({ predicates: ['Path=/@project.artifactId@/**'] }), 'predicates[0]', 'PROJECT_ARTIFACTID'],
    ['eureka.client.service-url.defaultZone: http://127.0.0.1:9/@stage@/eureka', 'defaultZone', 'STAGE'],
    [`${GATEWAY}spring.security.oauth2.client.provider.a.token-uri: http://a/@realm@/t`, 'token-uri', 'REALM'],
  ])('is named in %j', async (file, key, variable) => {
    const lines = await linesFor(file)
    expect(lines).toEqual([expect.stringContaining(`${key} holds a build token`)])
    expect(lines[0]).toContain(`Set the variable ${variable},`)
    expect(await linesFor(file, { env: { [variable]: 'dev' } })).toEqual([])
  })

  it('takes the value of its variable', async () => {
    const { data } = await read('evenkeel.zone: eu-@stage@-@our.zone@', { env: { STAGE: 'dev', OUR_ZONE: '1' } })
    expect(data.zone).toBe('eu-dev-1')
  })

  it('is left alone in a key that is not used', async () => {
    expect(await linesFor(`${GATEWAY}info.version: v@project.version@`)).toEqual([])
  })

  it.each([
    [`${GATEWAY}spring.security.user.password: SECRET`],
    ['eureka.client.service-url.defaultZone: http://clerk:SECRET@127.0.0.1:9/eureka'],
    [routeWith({ filters: ['AddRequestHeader=X-Api-Key, SECRET'] })],
  ])('is neither printed nor replaced if it may be part of a password: %j', async (file) => {
    const { data, unsupported } = await read(file.replace('SECRET', 'a@hunter@!b'), { env: { HUNTER: 'changed' } })
    expect([JSON.stringify(data).includes('changed'), unsupported]).toEqual([false, []])
    const lines = await linesFor(file.replace('SECRET', 'a@hunter.two@b'))
    expect(lines).toEqual(matching(/seems to hold a build token/))
    expect(lines[0]).not.toMatch(/hunter/i)
  })

  it.each(['optional:nacos:edge-@profiles.active@.yml', 'nacos:edge-@profileActive@.yml', 'nacos:${entry}.yml'])(
    'is the only thing said about the import %s',
    async (location) => {
      const file = `spring.config.import: ${location}
spring.application.name: edge
entry: edge-@profiles.active@
spring.cloud.nacos.config: { server-addr: "127.0.0.1:9", namespace: live }`
      expect(await linesFor(file)).toEqual(matching(/^app\.yml:1: spring\.config\.import holds .* variable PROFILE/))
    },
  )
})

describe('a login in Java', () => {
  it.each([
    ['shop.authentication.jwtSignKey: a', 'shop.authentication'],
    ['shop.ignore: { authEnabled: true }', 'shop.ignore.authEnabled'],
    ['a.b.c.d.jwt: { base64-secret: a, validity: 1 }', 'a.b.c.d.jwt'],
    ['shop.rules: [{ intercept-url: /a, allowed-roles: A }, { intercept-url: /b }]', 'shop.rules'],
    ['shop.permit-all: [/a, /b]', 'shop.permit-all'],
    ['shop.edge.keycloak.realm: a', 'shop.edge.keycloak'],
    ['shop.token.secret: a', 'shop.token.secret'],
    ['shop.security.public-paths: /a', 'shop.security.public-paths'],
    ['spring.cloud.gateway.auth.skip: /a', 'spring.cloud.gateway.auth'],
  ])('is seen in %s', async (line, key) => {
    const lines = (await linesFor(GATEWAY + line)).filter((each) => each.includes('no such login is checked'))
    expect(lines).toEqual([expect.stringContaining(`app.yml:2: ${key} shows`)])
  })

  it.each([
    'spring.mail.properties.mail.smtp.auth: true',
    'spring.data.mongodb.authentication-database: a',
    'springdoc.swagger-ui.oauth.client-id: a',
    'logging.level.shop.auth: debug',
    'shop.author: a',
    'shop.auth: { enabled: false, skip-urls: [/a] }',
  ])('is not seen in %s', async (line) => {
    expect(await linesFor(GATEWAY + line)).toEqual([])
  })
})

describe('a family of keys', () => {
  it.each([
    ['spring.cloud.sentinel', "Sentinel's rules are not run"],
    ['zuul', "Zuul's routes are not run"],
    ['resilience4j.ratelimiter', 'Use RequestRateLimiter'],
    ['spring.cloud.bus', 'nothing under spring.cloud.bus is read'],
  ])('is reported once: %s', async (family, advice) => {
    const keys = Array.from({ length: 39 }, (_, index) => `${family}.rule${index}.count: 1`)
    const lines = await linesFor(GATEWAY + keys.join('\n'))
    expect(lines).toEqual([
      expect.stringContaining(`app.yml:2: ${family}.rule0.count and 38 more like it are not used`),
    ])
    expect(lines[0]).toContain(advice)
  })

  it.each([
    'spring.cloud.sentinel: { enabled: false, eager: true }',
    'spring.cloud.sentinel: { enabled: "${SENTINEL:false}", eager: true }',
    'apollo: { bootstrap.enabled: false, meta: a }',
    'spring.cloud.vault: { enabled: false, uri: a }',
    'spring.cloud.zookeeper: { enabled: false, connect-string: "127.0.0.1:9", config.root: a }',
    'spring.cloud.nacos.config: { enabled: false, server-addr: "127.0.0.1:9", group: a }',
    'spring.cloud.consul.config: { enabled: false, format: yaml }',
    'spring.cloud.config: { enabled: false, uri: "http://127.0.0.1:9", label: a }',
    'feign.sentinel.enabled: false',
  ])('is not reported while it is off: %s', async (line) => {
    expect(await linesFor(GATEWAY + line)).toEqual([])
  })

  it('is reported if a variable turns it on', async () => {
    const env = { SPRING_CLOUD_SENTINEL_ENABLED: 'true' }
    expect(await linesFor(`${GATEWAY}spring.cloud.sentinel.enabled: false`, { env })).toEqual(matching(/Sentinel's/))
  })

  it.each([
    ['apollo: { meta: a, bootstrap.enabled: true }', 'Apollo'],
    ['spring.cloud.polaris: { address: a, config.auto-refresh: true }', 'Polaris'],
    ['spring.cloud.zookeeper.config: { root: a, enabled: true }', 'ZooKeeper'],
    ['spring.cloud.vault: { uri: a, kv.backend: b }', 'Vault'],
  ])('says what is lost with %s, and what to do', async (line, store) => {
    expect(await linesFor(GATEWAY + line)).toEqual(
      matching(
        new RegExp(`keeps in ${store} is not read, so any routes and logins there are lost. Export it to a file`),
      ),
    )
  })
})
