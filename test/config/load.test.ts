import { existsSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { describe, expect, it } from 'vitest'
import { loadConfig } from '../../src/config/index.js'
import { filterSupplier } from '../../src/index.js'
import { balancer, fetchText, reached } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend, backends } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { dataOf, folderWith, problemsOf } from './support.js'

const SAME = {
  'app.yml': `
zone: 010
discovery:
  static:
    orders.internal:
      - http://127.0.0.1:1
      - { url: 'http://127.0.0.1:2', weight: 0.5, metadata: { version: 1.10, app.owner: Zoë } }
defaults:
  timeout: { connect: 500ms, total: false }
  retry: { statuses: [502, 503], maxAttempts: 2 }
services:
  orders.internal:
    hedge: true
    canary:
      rules:
        - { when: { headers: { gray: true } }, to: { version: 1.10 }, fallback: false }
`,
  'app.json': `{
\t"zone": "010",
\t"discovery": { "static": { "orders.internal": ["http://127.0.0.1:1",
\t\t{ "url": "http://127.0.0.1:2", "weight": 0.5, "metadata": { "version": 1.10, "app.owner": "Zo\\u00eb" } }] } },
\t"defaults": { "timeout": { "connect": "500ms", "total": false }, "retry": { "statuses": [502, "503"], "maxAttempts": 2 } },
\t"services": { "orders.internal": { "hedge": true, "canary": { "rules": [
\t\t{ "when": { "headers": { "gray": true } }, "to": { "version": 1.10 }, "fallback": false }] } } }
}`,
  'app.properties': `
# Zoë wrote this
zone = 010
discovery.static.orders.internal[0]=http://127.0.0.1:1
discovery.static.orders.internal[1].url: http\\://127.0.0.1\\:2
discovery.static.orders.internal[1].weight 0.5
discovery.static.orders.internal[1].metadata.version=1.10
discovery.static.orders.internal[1].metadata.app.owner=Zoë
defaults.timeout.connect=500ms  \t
defaults.timeout.total=false
defaults.retry.statuses=502, \\
    503
defaults.retry.maxAttempts=2
services[orders.internal].hedge=TRUE
services[orders.internal].canary.rules[0].when.headers.gray=true
services[orders.internal].canary.rules[0].to.version=1.10
services[orders.internal].canary.rules[0].fallback=false
`,
}

const EXPECTED = {
  zone: '010',
  discovery: {
    static: {
      'orders.internal': [
        'http://127.0.0.1:1',
        { url: 'http://127.0.0.1:2', weight: 0.5, metadata: { version: '1.10', 'app.owner': 'Zoë' } },
      ],
    },
  },
  defaults: { timeout: { connect: '500ms', total: false }, retry: { statuses: [502, 503], maxAttempts: 2 } },
  services: {
    'orders.internal': {
      hedge: true,
      canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: '1.10' }, fallback: false }] },
    },
  },
}

const SAVED_AS = {
  plain: (text) => text,
  'UTF-8 with a mark': (text) => `\ufeff${text}`,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'UTF-16LE without a mark': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16BE without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'Latin-1': (text) => Buffer.from(text, 'latin1'),
}

describe.each(Object.keys(SAME))('%s', (name) => {
  it.each(Object.keys(SAVED_AS))('gives the same options when saved as %s', async (variant) => {
    expect(await dataOf({ [name]: SAVED_AS[variant](SAME[name]) })).toEqual(EXPECTED)
  })

  it('is known by its ending in any case', async () => {
    expect(await dataOf({ [name.toUpperCase()]: SAME[name] })).toEqual(EXPECTED)
  })
})

describe('loadConfig', () => {
  it('keeps names apart that differ by a dash or an underscore, over several layers', async () => {
    const layer = (service, parameter) => `discovery.static.${service}: [http://${parameter}]
services.${service}.strategy: random
clients.a.query.${parameter}: 1`
    expect(await dataOf(`${layer('order-service', 'a-b')}\n---\n${layer('order_service', 'ab')}`)).toEqual({
      discovery: { static: { 'order-service': ['http://a-b'], order_service: ['http://ab'] } },
      services: { 'order-service': { strategy: 'random' }, order_service: { strategy: 'random' } },
      clients: { a: { query: { 'a-b': '1', ab: '1' } } },
    })
  })

  it('routes by an unquoted version and an unquoted true', async () => {
    const [short, long] = await backends('1.1', '1.10')
    const path = folderWith({
      'app.yml': `
discovery:
  static:
    orders:
      - { url: ${short.url}, metadata: { version: 1.1 } }
      - { url: ${long.url}, metadata: { version: 1.10 } }
services.orders.canary.rules:
  - { when: { headers: { gray: true } }, to: { version: 1.10 } }`,
    })
    const lb = balancer(await loadConfig(pathToFileURL(path('app.yml'))))
    expect(await fetchText(lb, 'http://orders/', { headers: { gray: 'true' } })).toBe('1.10')
    expect(await fetchText(lb)).toBe('1.1')
  })

  it('gives an empty static discovery to a file that has none', async () => {
    const options = await loadConfig(folderWith({ 'app.yml': '# nothing yet\n' })('app.yml'))
    await expect(balancer(options).choose('orders')).rejects.toMatchObject({ code: 'NO_INSTANCE' })
    await expect(options.discovery.register({ serviceId: 'a', port: 1 })).rejects.toThrow('names no registry')
  })

  it('lets later files win, table by table, and replaces lists whole', async () => {
    const path = folderWith({
      'a.yml':
        'zone: a\npassthrough: [x, y]\ndefaults: { retry: { maxAttempts: 2 }, hedge: { delay: 5 }, sticky: false }',
      'b.properties': 'passthrough[0]=z\ndefaults.retry.statuses=500\ndefaults.hedge=false\ndefaults.sticky.cookie=c',
    })
    const { discovery, ...options } = await loadConfig([path('a.yml'), path('b.properties')])
    expect(options).toEqual({
      zone: 'a',
      passthrough: ['z'],
      defaults: { retry: { maxAttempts: 2, statuses: [500] }, hedge: false, sticky: { cookie: 'c' } },
    })
  })

  it('keeps the order of the sources when a profile overrides the first', async () => {
    const files = { 'a.yml': 'discovery: { consul.url: a, static.a: [] }', 'a-eu.yml': 'discovery.consul.url: b' }
    expect(Object.entries((await dataOf(files, { profiles: ['eu'] })).discovery)).toEqual([
      ['consul', { url: 'b' }],
      ['static', { a: [] }],
    ])
  })

  it('takes strategies and suppliers by the names they were registered under', async () => {
    const path = folderWith({
      'app.yml': `
discovery.static:
  orders: &all [127.0.0.1:1, 127.0.0.1:2, 127.0.0.1:3]
  search: *all
services:
  orders: { strategy: first, suppliers: [not-one] }
  search: { strategy: first, suppliers: { chain: [health, not-one] } }`,
    })
    const strategies = { first: () => ({ choose: ([first]) => first }) }
    const suppliers = { 'not-one': filterSupplier({ name: 'not-one', keep: ({ port }) => port !== 1 }) }
    const lb = balancer(await loadConfig(path('app.yml'), { strategies, suppliers }))
    expect(await reached(lb)).toEqual(['127.0.0.1:2'])
    expect((await lb.explain('http://search/')).stages.map(({ name }) => name)).toEqual([
      'discovery',
      'health',
      'not-one',
    ])

    expect(await problemsOf('defaults: { strategy: frist, suppliers: [not-on] }', { strategies, suppliers })).toEqual([
      expect.stringMatching(/defaults.strategy must be one of .*did you mean "first"/),
      expect.stringMatching(/defaults.suppliers\[0\] must be one of not-one/),
    ])
    expect(await problemsOf('defaults.strategy: constructor')).toHaveLength(1)
    await expect(loadConfig(path('app.yml'), { strategies: { random: strategies.first } })).rejects.toThrow('built-in')
  })

  it('asks the sources in the order in which they are written, and keeps a snapshot beside the file', async () => {
    const eureka = await backend('fake Eureka', (_, response) => response.writeHead(404).end())
    const path = folderWith({
      'conf/app.yml': `
discovery:
  eureka: { url: ${eureka.url}/eureka }
  static: { orders: [127.0.0.1:1] }
  snapshot: { file: state/lists.json }`,
    })
    expect(await reached(balancer(await loadConfig(path('conf/app.yml'))))).toEqual(['127.0.0.1:1'])
    expect(eureka.requests).not.toHaveLength(0)
    await eventually(() => expect(existsSync(path('conf/state/lists.json'))).toBe(true))
  })

  it('reads TLS material from paths that start at the file', async () => {
    const authority = certificateAuthority()
    const tls = authority.issue('orders')
    const { url } = await backend('secure', undefined, { tls })
    const file = folderWith({
      'ca.pem': authority.ca,
      'app.yml': `discovery.static.orders: [${url}]\ndefaults.tls: { ca: [ca.pem], servername: orders }`,
    })('app.yml')
    expect(await fetchText(balancer(await loadConfig(file)))).toBe('secure')
    expect(await problemsOf('defaults:\n  tls:\n    key: c2VjcmV0')).toEqual([
      'app.yml:3: defaults.tls.key names a file that does not exist',
    ])
  })

  it('takes a key with nothing after it as left out, and a name with nothing after it as a name', async () => {
    expect(await dataOf('zone:\ndefaults:\nservices:\n  orders:\ndiscovery.static.search:')).toEqual({
      services: { orders: {} },
      discovery: { static: { search: [] } },
    })
  })

  it('keeps words that YAML 1.1 would turn into something else', async () => {
    expect(await dataOf('defaults: { locality: { zone: no }, hedge: no, hint.value: 1e3 }')).toEqual({
      defaults: { locality: { zone: 'no' }, hedge: false, hint: { value: '1e3' } },
    })
  })

  it('follows anchors and merge keys', async () => {
    const { services } = await dataOf('services:\n  a: &a { hedge: true, sticky: true }\n  b: { <<: *a, hedge: false }')
    expect(services.b).toEqual({ hedge: false, sticky: true })
  })

  it('leaves prototypes alone', async () => {
    await dataOf({ 'app.properties': 'gateway.a.__proto__.polluted=1\ngateway.a.constructor.prototype.polluted=1' })
    expect({}.polluted).toBeUndefined()
    expect(await problemsOf('defaults.__proto__.hedge: true')).toEqual([expect.stringContaining('cannot have the key')])
  })
})

describe('problems', () => {
  it('name a comment above JSON as the cause', async () => {
    expect(await problemsOf({ 'a.json': '// ours\n{"zone":"a"}' })).toEqual([
      'a.json:1: cannot be parsed: a comment starts with "#"',
    ])
  })

  it('are given all at once, with file, line, key and the nearest valid key', async () => {
    expect(
      await problemsOf(`zone: \${NO_SUCH}
servces: {}
discovery:
  consul: { token: abc }
  static:
    orders:
      - http://user:hunter2@127.0.0.1:1
      - { url: 127.0.0.1:1, wieght: 2 }
    ORDERS: []
defaults:
  timeout:
    conect: 1s
    total: soon
  canary:
    rules:
      - percent: 500
        to: { version: v2 }
clients.orders.logLevel: loud`),
    ).toEqual([
      'app.yml:1: zone needs "NO_SUCH", which is not set and has no default',
      'app.yml:2: servces is not an option (did you mean "services"?)',
      'app.yml:4: discovery.consul.url is required',
      'app.yml:7: discovery.static.orders[0] is not usable: url must not hold credentials; send them in a header',
      'app.yml:8: discovery.static.orders[1].wieght is not an option (did you mean "weight"?)',
      'app.yml:9: discovery.static.ORDERS is listed twice; names ignore case',
      'app.yml:12: defaults.timeout.conect is not an option (did you mean "connect"?)',
      expect.stringMatching(/^app.yml:13: defaults.timeout.total must be a duration/),
      'app.yml:16: defaults.canary.rules[0].percent must be a number from 0 to 100',
      expect.stringMatching(/^app.yml:18: clients.orders.logLevel must be one of/),
    ])
  })

  it.each([
    ['app.yml', 'zone: a\nzone: b', 'app.yml:2: has the key "zone" twice'],
    ['app.yml', 'zone: a\n\tdefaults: b', 'app.yml:2: cannot be parsed'],
    [
      'app.yml',
      'services:\n  - hedge: true',
      'app.yml:1: services must be an object (with names of your choice as its keys)',
    ],
    ['app.yml', 'services.prototype.hedge: 7', 'services cannot have the key'],
    ['app.yml', 'zone:\u00a0a\ndefaults: {}', 'app.yml:1: cannot be parsed: the line has a no-break space'],
    ['app.yml', 'zone:a\ndefaults: {}', 'app.yml:1: cannot be parsed: expected "key: value"'],
    ['app.json', '// note\n{ "zone": "a" }\nx: 1', 'app.json:1: cannot be parsed: a comment starts with "#"'],
    ['app.yml', '- a', 'app.yml:1: must hold keys and values'],
    ['app.yml', 'zone: *a', 'app.yml:1: has an alias without an anchor'],
    ['app.yml', 'zone: !prod', 'app.yml:1: has a tag'],
    ['app.json', '{\n"zone": "a",\n"defaults": {\n', 'app.json:3: cannot be parsed'],
    ['app.json', '{\n"zone": "a",\n"zoen": 1}', 'app.json:3: zoen is not an option (did you mean "zone"?)'],
    ['app.properties', 'zone=a\\\n b\nzoen=1', 'app.properties:3: zoen is not an option'],
    ['app.properties', 'zone=C:\\users', 'app.properties:1: has a \\u without four hexadecimal digits'],
    ['app.properties', 'passthrough[0]=a\npassthrough[2]=b', 'app.properties:2: passthrough[2] leaves a gap'],
    [
      'app.properties',
      'defaults.retry=false\ndefaults.retry.maxAttempts=2',
      'defaults.retry has both a value and keys',
    ],
    ['app.yml', Buffer.from([1, 2, 0, 0, 3]), 'app.yml: is not text'],
  ])('in %s %j', async (name, text, expected) => {
    expect(await problemsOf({ [name]: text })).toEqual([expect.stringContaining(expected)])
  })

  it.each([
    '"hunter2\\q"',
    '"hunter2',
    '|hunter2',
    '*hunter2',
    '!hunter2',
    '[hunter2',
    'a: hunter2',
    '"a"hunter2',
    '%hunter2',
  ])('do not repeat the value in %s', async (value) => {
    const problems = await problemsOf(`discovery.nacos:\n  password: ${value}\n`)
    expect(problems).not.toHaveLength(0)
    expect(problems.join()).not.toContain('hunter2')
  })

  it('name a value in another encoding, which does no harm in a comment or an unrelated key', async () => {
    const inGbk = (before, after = '') =>
      Buffer.concat([Buffer.from(before), Buffer.from('babcd6dd', 'hex'), Buffer.from(after)])
    expect(await dataOf({ 'a.yml': inGbk('city: ', '\nevenkeel.zone: Zürich') })).toEqual({ zone: 'Zürich' })
    expect(await dataOf({ 'a.yml': inGbk('# ', '\nzone: 杭州') })).toEqual({ zone: '杭州' })
    expect(await problemsOf({ 'a.yml': inGbk('zone: ') })).toEqual([
      expect.stringContaining('a.yml:1: zone is not UTF-8'),
    ])
  })

  it('name a file that is missing or is a folder', async () => {
    const path = folderWith()
    await expect(loadConfig(path('none.yml'))).rejects.toMatchObject({
      code: 'INVALID_CONFIG',
      message: `Invalid configuration: ${path('none.yml')}: does not exist`,
    })
    await expect(loadConfig(path())).rejects.toThrow('is not a file')
    await expect(loadConfig(undefined)).rejects.toThrow('must be the path of a file')
  })
})

describe('placeholders', () => {
  const env = { ZONE: 'dc1', EMPTY: '', MY_ZONE_NAME: 'dc2', ODD: 'a${b}: #c' }

  it.each([
    ['${ZONE}', 'dc1'],
    ['${ZONE:other}-${ZONE}', 'dc1-dc1'],
    ['${NONE:http://a:1}', 'http://a:1'],
    ['${NONE:${ALSO_NONE:${ZONE}}}', 'dc1'],
    ['${ZONE:${NONE}}', 'dc1'],
    ['${NONE:/a/{b}}', '/a/{b}'],
    ['${my.zone-name}', 'dc2'],
    ['${passthrough[0]}', 'first'],
    ['${ODD}', 'a${b}: #c'],
    ['\\${ZONE}', '${ZONE}'],
    ['$ZONE ${ZONE', '$ZONE ${ZONE'],
    ['${toString:own}', 'own'],
    ['${NONE:}', undefined],
    ['${EMPTY:other}', undefined],
  ])('%s', async (text, expected) => {
    expect((await dataOf(`passthrough: [first]\nzone: ${text}`, { env })).zone).toBe(expected)
  })

  it("do not mistake a variable's name for the key that it sets", async () => {
    expect(await dataOf('zone: ${ZONE:dc1}')).toEqual({ zone: 'dc1' })
    expect(await dataOf('SITE: dc2\nevenkeel.zone: ${SITE}')).toEqual({ zone: 'dc2' })
  })

  it('take the type of their place', async () => {
    const text = 'defaults.retry:\n  maxAttempts: ${N}\n  statuses: ${S:500,502}\n  budget: ${B:false}'
    expect((await dataOf(text, { env: { N: '4' } })).defaults.retry).toEqual({
      maxAttempts: 4,
      statuses: [500, 502],
      budget: false,
    })
  })

  it('are reported once when they are missing or circular', async () => {
    expect(await problemsOf('zone: ${zone}\nlimits.maxServices: ${N}')).toEqual([
      'app.yml:1: zone has placeholders that go in a circle, or more than 16 deep',
      'app.yml:2: limits.maxServices needs "N", which is not set and has no default',
    ])
  })
})

describe('limits', () => {
  const levels = (line) => Array.from({ length: 12 }, (_, level) => line(level + 1, level)).join('\n')
  const tenOf = (text) => Array(10).fill(text)

  it.each([
    ['size', 'app.yml', `# ${'a'.repeat(1024 * 1024)}`, 'is larger than 1 MiB'],
    ['flow nesting', 'app.json', `{"a":${'['.repeat(500_000)}`, 'nested more than 32'],
    ['block nesting', 'app.yml', `a:\n${'- '.repeat(400_000)}b`, 'nested more than 32'],
    ['dotted nesting', 'app.properties', `${'a.'.repeat(40)}a=1`, 'nested more than 32'],
    ['an alias of itself', 'app.yml', 'a: &a [*a]', 'nested more than 32'],
    ['a merge of itself', 'app.yml', 'a: &a { <<: *a }', 'nested more than 32'],
    ['YAML documents', 'app.yml', '---\n'.repeat(200_000), 'more than 100 documents'],
    ['other documents', 'app.properties', '#---\n'.repeat(200_000), 'more than 100 documents'],
    [
      'what services inherit',
      'app.yml',
      `spring.cloud.loadbalancer:\n  retry.retryable-status-codes: ${'500,'.repeat(5000)}\n${levels((n) => `  hint.s${n}: a`)}`,
      'more than 50000 values over all its services',
    ],
    ['values', 'app.properties', 'a=1\n'.repeat(50_001), 'more than 50000 values'],
    ['aliases', 'app.yml', `a0: &a0 x\n${levels((n, m) => `a${n}: &a${n} [${tenOf(`*a${m}`)}]`)}`, '50000 values'],
    ['merges', 'app.yml', `a0: &a0 {}\n${levels((n, m) => `a${n}: &a${n} { <<: [${tenOf(`*a${m}`)}] }`)}`, '50000'],
    ['long aliases', 'app.yml', `a: &a ${'x'.repeat(500_000)}\nb: [${Array(20).fill('*a')}]`, 'more than 8 MiB'],
    [
      'placeholders',
      'app.properties',
      `zone=\${a12}\na0=\n${levels((n, m) => `a${n}=${tenOf(`\${a${m}}`).join('')}`)}`,
      'placeholders that come to more than 8 MiB',
    ],
  ])('on %s', async (_, name, text, expected) => {
    expect(await problemsOf({ [name]: text })).toEqual([expect.stringContaining(expected)])
  })

  it('admit a large file, and one that is exactly as deep as allowed', async () => {
    const services = Array.from({ length: 3000 }, (_, n) => `  s${n}: { timeout: { total: 1s }, hedge: true }`)
    expect(Object.keys((await dataOf(`services:\n${services.join('\n')}`)).services)).toHaveLength(3000)
    expect(await problemsOf(`gateway: ${'{ a: '.repeat(31)}b${'}'.repeat(31)}`)).toEqual([])
    expect(await problemsOf(`gateway: ${'{ a: '.repeat(32)}b${'}'.repeat(32)}`)).toHaveLength(1)
  })
})
