import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { loadConfig } from '../../src/config/index.js'
import { balancer, fetchText, tally } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { backends } from '../support/servers.js'
import { dataOf, folderWith, problemsOf, read } from './support.js'

const LB = 'spring.cloud.loadbalancer'
const properties = (...lines) => ({ 'application.properties': lines.join('\n') })

describe('an application.yml', () => {
  it('loads as it is, and balances as it says', async () => {
    const [near, far] = await backends('near', 'far')
    const path = folderWith({
      'application.yml': `
server:
  port: \${PORT}
  tomcat.basedir: \${java.io.tmpdir}
info:
  version: @project.version@
  built: '@maven.build.timestamp@'
  chart: {{ .Values.name }}
logging:
  level:
    com.acme: INFO
    com.acme.web: DEBUG
  pattern.console: '%clr(%d{HH:mm}){faint} \${LOG_LEVEL_PATTERN:-%5p} \${PID}'
services:
  billing: { url: 'http://billing', timeout: 5 }
app: { site: dc1 }
spring:
  profiles.active: @profile@
  application.name: shop
  datasource.password: \${DB_PASSWORD}
  cloud:
    loadbalancer:
      zone: \${app.site}
      configurations: Zone-Preference
    discovery.client.simple.instances:
      orders:
        - uri: ${near.url}/ignored
          metadata: { zone: dc1 }
        - { host: 127.0.0.1, port: ${far.port}, instanceId: far, metadata.zone: dc2 }`,
    })
    const onUnsupported = vi.fn()
    const lb = balancer(await loadConfig(path('application.yml'), { env: { PROFILE: 'dev' }, onUnsupported }))
    expect(await tally(20, () => fetchText(lb))).toEqual({ near: 20 })
    expect(lb.snapshot().services[0].instances[1].instanceId).toBe('far')
    expect(onUnsupported).not.toHaveBeenCalled()
  })

  it('is known by its other keys when it has no `spring`', async () => {
    expect(await dataOf('server.port: 80\nacme.mode: fast')).toEqual({})
    expect(await problemsOf('server.port: 80\nzone: a')).toEqual([expect.stringContaining('server is not an option')])
  })

  it.each([
    'max-retries-on-next-service-instance',
    'maxRetriesOnNextServiceInstance',
    'MAX_RETRIES_ON_NEXT_SERVICE_INSTANCE',
  ])('may spell a key as %s', async (key) => {
    const { defaults } = await dataOf(`Spring:\n  cloud.loadBalancer:\n    retry.${key}: 4`)
    expect(defaults).toEqual({ retry: { maxAttempts: 5 } })
  })

  it("lets a variable override a key, by Spring's names for it", async () => {
    const env = { SPRING_CLOUD_NACOS_DISCOVERY_SERVERADDR: 'b:1', SPRING_CLOUD_NACOS_DISCOVERY_CLUSTER_NAME: 'c' }
    expect((await dataOf('spring.cloud.nacos.discovery.server-addr: a:1', { env })).discovery).toEqual({
      nacos: { serverAddr: 'b:1', cluster: 'c' },
    })
  })

  it('takes our own options under `evenkeel`, on top of what the Spring keys say', async () => {
    expect(
      await dataOf(`
${LB}: { configurations: health-check, health-check.interval: 5s, retry.retryable-status-codes: [500, 502] }
evenkeel:
  defaults: { health-check.unhealthy-threshold: 3, retry.statuses: [503] }
  services.my-orders.canary.rules: [{ percent: 5, to: { app-Version: 1.10 } }]`),
    ).toEqual({
      defaults: { healthCheck: { interval: '5s', unhealthyThreshold: 3 }, retry: { statuses: [503] } },
      services: { 'my-orders': { canary: { rules: [{ percent: 5, to: { 'app-Version': '1.10' } }] } } },
    })
  })

  it('has its mistakes reported under the names that it uses', async () => {
    expect(
      await problemsOf(`spring:
  cloud:
    loadbalancer:
      configurations: health-check
      health-check:
        interval: often
      retry.enabled: perhaps
      clients.orders.retry.retryableStatusCodes: 503, 5030
    nacos.discovery.namespace: @nacos.namespace@
    consul.port: \${CONSUL_PORT}
evenkeel.defaults.hegde: true`),
    ).toEqual([
      expect.stringMatching(/^app.yml:6: spring.cloud.loadbalancer.health-check.interval must be a duration/),
      'app.yml:7: spring.cloud.loadbalancer.retry.enabled must be true or false',
      expect.stringMatching(/^app.yml:8: .*clients.orders.retry.retryableStatusCodes must be a whole number/),
      'app.yml:9: spring.cloud.nacos.discovery.namespace holds a build token that the build has not replaced. Set the variable NACOS_NAMESPACE, or use the built files in target/classes',
      'app.yml:10: spring.cloud.consul.port needs "CONSUL_PORT", which is not set and has no default',
      'app.yml:11: evenkeel.defaults.hegde is not an option (did you mean "hedge"?)',
    ])
  })
})

describe('spring.cloud.loadbalancer', () => {
  it.each([
    ['configurations: default', undefined],
    ['configurations: weighted', { strategy: 'weighted' }],
    ['configurations: same-instance-preference', { sameInstance: true }],
    ['configurations: health-check', { healthCheck: true }],
    [
      'configurations: health-check, health-check: { path.default: up, port: 81, interval: 5s }',
      { healthCheck: { path: '/up', port: 81, interval: '5s' } },
    ],
    [
      'configurations: request-based-sticky-session, sticky-session.instance-id-cookie-name: id',
      { sticky: { cookie: 'id', setCookie: false } },
    ],
    ['configurations: subset, subset: { size: 5, instance-id: me }', { subset: { size: 5, clientId: 'me' } }],
    [
      'configurations: api-version, api-version: { header: X-V, default: 1.10, path-segment: 1, fallback-to-available-instances: true, media-type-parameters: { "[application/json]": v } }',
      {
        apiVersion: {
          metadataKey: 'API_VERSION',
          header: 'X-V',
          default: '1.10',
          pathSegment: 1,
          fallback: true,
          mediaTypeParameter: 'v',
        },
      },
    ],
    ['hint.default: fast, hint-header-name: X-Hint', { hint: { value: 'fast', header: 'X-Hint' } }],
    ['service-discovery.timeout: PT2S', { timeout: { discovery: 'PT2S' } }],
    ['retry: { enabled: false, max-retries-on-next-service-instance: 5 }', { retry: false }],
    [
      'retry: { max-retries-on-same-service-instance: 1, max-retries-on-next-service-instance: 2, retry-on-all-operations: false, retryable-status-codes: "500,503", backoff: { enabled: true, min-backoff: 10ms } }',
      { retry: { maxAttempts: 6, methods: ['GET'], statuses: [500, 503], backoff: { initial: '10ms' } } },
    ],
    ['retry.retry-on-all-operations: on', { retry: { methods: expect.arrayContaining(['POST']) } }],
    ['enabled: true, ribbon.enabled: false, retry.avoid-previous-instance: true', undefined],
  ])('%s', async (text, defaults) => {
    const { data, unsupported } = await read(`${LB}: { ${text} }`)
    expect(data).toEqual({ defaults })
    expect(unsupported).toEqual([])
  })

  it('lets a client override field by field, and replace the preset', async () => {
    const { data, unsupported } = await read(`
${LB}:
  configurations: health-check
  health-check: { interval: 5s, path: { billing: /ping, legacy: '' } }
  hint.billing: eu
  retry: { enabled: false, max-retries-on-same-service-instance: 1 }
  clients:
    orders: { configurations: weighted, retry: { enabled: true, max-retries-on-next-service-instance: 2 } }
    search: { health-check.port: 81, retry.max-retries-on-next-service-instance: 2 }`)
    expect(data.services).toEqual({
      orders: { healthCheck: false, strategy: 'weighted', retry: { maxAttempts: 6 } },
      search: { healthCheck: { interval: '5s', port: 81 }, retry: false },
      billing: { healthCheck: { interval: '5s', path: '/ping' }, hint: { value: 'eu' }, retry: false },
      legacy: { healthCheck: false, retry: false },
    })
    expect(unsupported).toEqual([])
  })

  it("prefers the registration's zone only if asked to", async () => {
    const zone = 'eureka.instance.metadata-map.zone=dc1'
    expect((await dataOf(properties(zone))).zone).toBeUndefined()
    expect((await dataOf(properties(zone, `${LB}.configurations=zone-preference`))).zone).toBe('dc1')
  })

  it("follows Alibaba's balancer", async () => {
    const { defaults } = await dataOf(
      properties(`${LB}.nacos.enabled=true`, 'spring.cloud.nacos.discovery.cluster-name=HZ'),
    )
    expect(defaults).toEqual({ strategy: 'weighted-random', locality: { metadataKey: 'nacos.cluster', zone: 'HZ' } })
  })
})

describe('registries', () => {
  it.each([
    [
      'spring.cloud.nacos: { server-addr: "a:1,b:2", username: u, password: 0123, discovery: { namespace: "", group: G, heart-beat-interval: 2000 } }',
      { nacos: { serverAddr: 'a:1,b:2', username: 'u', password: '0123', group: 'G', heartbeat: '2000' } },
    ],
    ['spring.cloud.nacos.discovery.enabled: true', { nacos: { serverAddr: '127.0.0.1:8848' } }],
    [
      'spring.cloud.consul: { host: c, scheme: https, discovery: { acl-token: t, query-passing: true, default-query-tag: blue, consistency-mode: STALE, health-check-path: /h, health-check-critical-timeout: 30s } }',
      {
        consul: {
          url: 'https://c:8500',
          token: 't',
          passingOnly: true,
          queryTags: ['blue'],
          consistency: 'stale',
          check: { path: '/h', deregisterAfter: '1m' },
        },
      },
    ],
    [
      'spring.cloud.consul.discovery.heartbeat: { enabled: true, ttl: 10 }',
      { consul: { url: 'http://localhost:8500', check: { ttl: '10s' } } },
    ],
    [
      'spring.cloud: { zookeeper: { connect-string: "z:1", discovery.root: /s }, inetutils.preferred-networks: [10.0] }',
      { zookeeper: { connectString: 'z:1', root: '/s', preferredNetworks: ['10.0'] } },
    ],
    [
      'eureka: { client: { serviceUrl.defaultZone: "http://u:p@e:1/eureka/", registry-fetch-interval-seconds: 5 }, instance: { prefer-ip-address: true, lease-renewal-interval-in-seconds: 5 } }',
      { eureka: { url: 'http://u:p@e:1/eureka/', interval: '5s', heartbeat: '5s' } },
    ],
    [
      'eureka.client: { region: eu, availability-zones.eu: "b, a", service-url: { a: "http://a/e", b: "http://b/e,http://c/e" } }',
      { eureka: { url: 'http://b/e,http://c/e,http://a/e' } },
    ],
    [
      'eureka.client: { availability-zones.us-east-1: [a, b, c], service-url: { a: "http://a/e", defaultZone: "http://d/e" } }',
      { eureka: { url: 'http://a/e,http://d/e' } },
    ],
    ['eureka.client: { enabled: false, service-url.defaultZone: "${NONE}" }', undefined],
    ['spring.cloud: { discovery.enabled: false, consul.host: c }', undefined],
  ])('%s', async (text, discovery) => {
    const { data, unsupported } = await read(text)
    expect(data).toEqual({ discovery })
    expect(unsupported).toEqual([])
  })

  it('are asked in their order, with simple instances last', async () => {
    const lines = ['spring.cloud.discovery.client.simple.instances.a.b[0].uri=http://a', 'spring.cloud.consul.host=c']
    const { discovery } = await dataOf(properties(...lines))
    expect(Object.entries(discovery)).toEqual([
      ['consul', { url: 'http://c:8500' }],
      ['static', { 'a.b': [{ url: 'http://a' }] }],
    ])
    const reordered = await dataOf(properties(...lines, 'spring.cloud.consul.discovery.order=1'))
    expect(Object.keys(reordered.discovery)).toEqual(['static', 'consul'])
  })

  it('keep dotted metadata keys whole', async () => {
    const { discovery } = await dataOf(`spring.cloud.discovery.client.simple.instances.a:
  - { uri: 'https://a', metadata: { management: on, management.port: 81, git: { commit-id: 007 } } }`)
    expect(discovery.static.a[0].metadata).toEqual({
      management: 'on',
      'management.port': '81',
      'git.commit-id': '007',
    })
  })
})

describe('Feign', () => {
  it.each(['feign', 'spring.cloud.openfeign'])('under %s', async (prefix) => {
    const { data, unsupported } = await read(`
${prefix}:
  compression: { request: { enabled: true, min-request-size: 10 }, response.enabled: true }
  client.config:
    default: { connectTimeout: 500, loggerLevel: FULL }
    orders:
      url: localhost:81
      read-timeout: 2000
      connect-timeout: 0
      decode404: true
      followRedirects: false
      defaultRequestHeaders: { X-Team: shop, Accept: [a/b, c/d] }
      default-query-parameters: { api.version: 1.10 }
      errorDecoder: com.acme.Decoder`)
    expect(data.clients).toEqual({
      default: {
        timeout: { connect: '500' },
        logLevel: 'full',
        compression: { request: { minSize: 10 }, response: true },
      },
      orders: {
        url: 'localhost:81',
        timeout: { connect: false, attempt: '2000', idle: '2000' },
        dismiss404: true,
        followRedirects: false,
        headers: { 'X-Team': ['shop'], Accept: ['a/b', 'c/d'] },
        query: { 'api.version': ['1.10'] },
      },
    })
    expect(unsupported).toEqual([
      `app.yml:14: ${prefix}.client.config.orders.errorDecoder is not used: it names a Java class`,
    ])
  })

  it('prefers the new prefix, and reports the key that lost', async () => {
    const { data, unsupported } = await read(
      properties(
        'spring.cloud.openfeign.client.config.a.url=new:1',
        'feign.client.config.a.url=old:1',
        'feign.client.config.a.dismiss404=true',
      ),
    )
    expect(data.clients).toEqual({ a: { url: 'new:1', dismiss404: true } })
    expect(unsupported).toEqual(['application.properties:2: feign.client.config.a.url is not used'])
  })
})

describe('a key that is not honoured', () => {
  const KEYS = [
    `${LB}.cache.ttl=5s`,
    `${LB}.enabled=false`,
    `${LB}.retyr.enabled=true`,
    `${LB}.configurations=zone`,
    `${LB}.health-check.interval=5s`,
    `${LB}.clients.orders.retry.retryable-exceptions[0]=java.io.IOException`,
    `${LB}.clients.orders.retry.avoid-previous-instance=false`,
    'spring.cloud.discovery.client.simple.local.port=1',
    'spring.cloud.nacos.config.endpoint=a:1',
    'spring.cloud.consul.discovery.instance-id=${random.value}',
    'spring.cloud.zookeeper.max-retries=3',
    'spring.cloud.openfeign.oauth2.enabled=true',
    'spring.cloud.gateway.server.webmvc.streaming-buffer-size=1',
    'spring.config.import=vault://',
    'eureka.instance.lease-expiration-duration-in-seconds=10',
    'feign.okhttp.enabled=true',
    'services.orders.canary.header=version',
  ]
  const file = () => folderWith(properties(...KEYS))('application.properties')
  const names = KEYS.map((line) => line.split('=')[0])

  it('is given to the callback by name and line, which may refuse the file', async () => {
    const onUnsupported = vi.fn()
    await loadConfig(file(), { onUnsupported })
    expect(onUnsupported.mock.calls[0][0].map(({ key, line }) => [key, line])).toEqual(
      names.map((name, index) => [name, index + 1]),
    )
    onUnsupported.mockImplementation(() => {
      throw new Error('no')
    })
    await expect(loadConfig(file(), { onUnsupported })).rejects.toThrow('no')
  })

  it('goes to the logger, and without one to a process warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
    onTestFinished(() => warn.mockRestore())
    const logger = recordingLogger()
    await loadConfig(file(), { logger })
    expect(logger.lines).toEqual(names.map((name) => expect.stringContaining(`${name} is not used`)))
    expect(warn).not.toHaveBeenCalled()
    await loadConfig(file())
    for (const name of names) expect(warn.mock.calls[0][0]).toContain(name)
  })
})

describe('a placeholder for the active profile', () => {
  it.each([
    ['dev', {}, undefined, 'dev'],
    ['dev', {}, ['prod'], 'prod'],
    ['"@profile@"', {}, ['prod'], 'prod'],
    ['dev', { SPRING_PROFILES_ACTIVE: 'test' }, undefined, 'test'],
    ['dev', { SPRING_PROFILES_ACTIVE: 'test' }, ['prod'], 'prod'],
  ])('with %s in the file, %o and the option %o gives %s', async (inFile, env, profiles, namespace) => {
    const text = `spring: { profiles.active: ${inFile}, cloud.nacos.discovery.namespace: "\${spring.profiles.active}" }`
    expect((await dataOf(text, { env, profiles })).discovery.nacos.namespace).toBe(namespace)
  })
})

describe('profiles', () => {
  const FILES = {
    'application.yml': `
spring.profiles: { active: '\${STAGE:dev}', group.live: [prod, eu] }
${LB}: { zone: base, retry.retryable-status-codes: [500, 501] }
---
spring.config.activate.on-profile: dev
${LB}.zone: dev
---
spring.profiles: old, older
${LB}.zone: old
---
spring.config.activate.on-profile: prod & !(eu | us)
${LB}.zone: elsewhere
---
spring.config.activate.on-cloud-platform: kubernetes
${LB}.zone: cluster
`,
    'application-eu.yaml': `${LB}: { zone: eu, retry.retryableStatusCodes: [503] }`,
    'application-us.properties': `${LB}.zone=us\n#---\nspring.config.activate.on-profile=dev\n${LB}.zone=us-dev`,
  }

  it.each([
    [{}, 'dev'],
    [{ env: { STAGE: 'other' } }, 'base'],
    [{ env: { SPRING_PROFILES_ACTIVE: 'older' } }, 'old'],
    [{ env: { SPRING_PROFILES_ACTIVE: 'older' }, profiles: ['prod'] }, 'elsewhere'],
    [{ env: { KUBERNETES_SERVICE_HOST: '127.0.0.1' } }, 'cluster'],
    [{ profiles: ['live'] }, 'eu'],
    [{ profiles: ['eu', 'us'] }, 'us'],
    [{ profiles: ['us', 'eu'] }, 'eu'],
    [{ profiles: ['us', 'dev'] }, 'us-dev'],
  ])('%j', async (options, zone) => {
    expect((await dataOf(FILES, options)).zone).toBe(zone)
  })

  it('replace a list whole, however they spell it', async () => {
    expect((await dataOf(FILES, { profiles: ['eu'] })).defaults.retry.statuses).toEqual([503])
  })

  it('work in our own files, and blame the file that is wrong', async () => {
    const files = { 'app.yml': 'zone: a\n---\nspring.profiles: default\nzone: b', 'app-bad.yml': '\nzoen: c' }
    expect(await dataOf(files)).toEqual({ zone: 'b' })
    expect(await problemsOf(files, { profiles: ['bad'] })).toEqual([expect.stringMatching(/^app-bad.yml:2: zoen/)])
  })

  it('refuse a malformed expression, and a name that would lead to another folder', async () => {
    expect(await problemsOf('spring.config.activate.on-profile: a & b | c')).toEqual([
      expect.stringContaining('must be a profile expression'),
    ])
    await expect(loadConfig('app.yml', { profiles: ['/../x'] })).rejects.toThrow('must be the name of a profile')
    expect(await problemsOf('spring.profiles.active: /../x')).toEqual([expect.stringContaining('must name profiles')])
  })
})

describe("the gateway's section", () => {
  const ROUTES = `
    routes:
      - id: 1
        uri: \${TARGET:lb://orders}
        filters:
          - RewritePath=/a/(?<path>.*), /\${path}
          - RewritePath=/b/(?<x>.*), /$\\{x}
          - { name: RequestRateLimiter, args: { redis-rate-limiter.replenishRate: 10, on: true } }
    globalcors.corsConfigurations:
      '[/**]': { allowedOrigins: [], maxAge: }`
  const TREE = {
    routes: [
      {
        id: '1',
        uri: 'lb://orders',
        filters: [
          'RewritePath=/a/(?<path>.*), /${path}',
          'RewritePath=/b/(?<x>.*), /$\\{x}',
          { name: 'RequestRateLimiter', args: { 'redis-rate-limiter': { replenishRate: '10' }, on: 'true' } },
        ],
      },
    ],
    globalcors: { corsConfigurations: { '/**': { allowedOrigins: [], maxAge: '' } } },
  }
  const env = { PATH: '/usr/bin' }

  it.each(['gateway', 'spring.cloud.gateway', 'spring.cloud.gateway.server.webflux'])(
    'is a raw tree under %s',
    async (key) => {
      expect(await read(`${key}:${ROUTES}`, { env })).toEqual({
        data: { gateway: TREE },
        problems: [],
        unsupported: [],
      })
    },
  )

  it("merges both of Spring's prefixes, with the server and Redis", async () => {
    const { data, unsupported } = await read(`
server: { port: '\${PORT:80}', tomcat.basedir: '\${java.io.tmpdir}' }
spring.redis.host: r
spring.cloud.gateway: { routes: [{ id: old }], default-filters: [A], server.webflux.routes: [{ id: new }] }`)
    expect(data.gateway).toEqual({
      routes: [{ id: 'new' }],
      'default-filters': ['A'],
      server: { port: '80', tomcat: { basedir: '${java.io.tmpdir}' } },
      redis: { host: 'r' },
    })
    expect(unsupported).toEqual([expect.stringContaining('spring.cloud.gateway.routes[0].id is not used')])
  })

  it("takes WebFlux's API version settings, unless it has its own", async () => {
    const file = `spring.webflux.apiversion: { use.header: X-V, default: 1.10, supported: [1, 2] }\nspring.cloud.gateway.routes: [{ id: a }]`
    expect((await read(file)).data.gateway.version).toEqual({
      'header-name': 'X-V',
      'default-version': '1.10',
      'supported-versions': ['1', '2'],
    })
    expect((await read(`${file}\nspring.cloud.gateway.version.headerName: Own`)).data.gateway.version).toEqual({
      headerName: 'Own',
    })
  })

  it('still needs its other placeholders', async () => {
    expect(await problemsOf('spring.cloud.gateway.routes:\n  - uri: ${TARGET}')).toEqual([
      'app.yml:2: spring.cloud.gateway.routes[0].uri needs "TARGET", which is not set and has no default',
    ])
  })
})
