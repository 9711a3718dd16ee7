// What the log says of new options, of instances that come and go, and of options that match nothing.
import { writeFileSync } from 'node:fs'
import { of } from 'rxjs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { bootstrap } from '../../src/config/index.js'
import { createGateway } from '../../src/gateway/index.js'
import { createInstance, staticDiscovery } from '../../src/index.js'
import { evenkeel } from '../config/command.js'
import { folderWith } from '../config/support.js'
import { balancer, named } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { recordingLogger } from '../support/logger.js'
import { eventually } from '../support/wait.js'

const FLEET = [named('a', { version: 'v1' }), named('b', { version: 'v2' })]
const to = (selector, percent = 5) => ({ canary: { rules: [{ percent, to: selector }] } })

function logged(options = {}) {
  const logger = recordingLogger()
  const discovery = staticDiscovery({ catalog: FLEET, stock: [FLEET[0]] })
  const lb = balancer({ discovery, logger, ...options })
  const said = (level) =>
    logger.lines.flatMap((line) => (line.startsWith(level) ? line.replace(/^\w+ evenkeel: /, '') : []))
  return { lb, discovery, said }
}

describe('an update', () => {
  it('is logged with its source, version and keys, and not at all if nothing changed', () => {
    const { lb, said } = logged({
      zone: 'east',
      services: { catalog: { ...to({ version: 'v2' }), timeout: { total: '5s' } } },
    })
    const events = []
    lb.events.subscribe((event) => events.push(event))
    lb.update({ services: { catalog: { ...to({ version: 'v2' }), timeout: { total: 5000 } } } })
    lb.update({ services: { catalog: { ...to({ version: 'v2' }, 50), hedge: true } } })
    expect(said('info')).toEqual([
      'new options are in force, version 2 from lb.update(): services.catalog.timeout.total 5000 → not set, ' +
        'services.catalog.canary.rules[0].percent 5 → 50, services.catalog.hedge not set → true',
    ])
    expect(events.map(({ version, changes }) => [version, changes.length])).toEqual([
      [1, 0],
      [2, 3],
    ])
  })

  it('names the file, and a start is no change', async () => {
    const file = (zone) =>
      `zone: ${zone}\ndiscovery.static.orders: ["http://127.0.0.1:9"]\ngateway.routes: [{ uri: "lb://orders" }]`
    const [path, logger, events] = [folderWith({ 'evenkeel.yml': file('east') }), recordingLogger(), []]
    const { lb, close } = await bootstrap({ folder: path(), env: {}, logger })
    onTestFinished(close)
    lb.events.subscribe((event) => events.push(event))
    await eventually(() => expect(events).toMatchObject([{ type: 'options-updated', changes: [] }]))
    writeFileSync(path('evenkeel.yml'), file('west'))
    await eventually(() =>
      expect(logger.lines).toEqual([expect.stringMatching(/version 2 from .*evenkeel\.yml: zone east → west$/)]),
    )
  })

  it('shows that a secret changed, but never the secret', () => {
    const { lb, said } = logged()
    const { key } = certificateAuthority().issue('hunter2')
    const filters = [
      'AddRequestHeader=X-Tenant, hunter2',
      { name: 'SetRequestHeader', args: { name: 'a', value: 'hunter2' } },
      'StripPrefix=1',
    ]
    lb.update({
      services: { auth: { tls: { key, passphrase: 'hunter2' }, retry: { maxAttempts: 2 } } },
      clients: { pay: { url: 'http://me:hunter2@127.0.0.1/?k=hunter2', headers: { 'x-k': 'hunter2' } } },
      gateway: { routes: [{ id: 'one', filters, predicates: ['Header=k, hunter2'] }], redis: { password: 777777 } },
    })
    const [line] = said('info')
    expect(line).not.toMatch(/hunter2|PRIVATE|777777/)
    for (const text of [
      'tls.key not set → [redacted]',
      'maxAttempts not set → 2',
      'AddRequestHeader=[redacted]',
      '→ StripPrefix=1',
    ])
      expect(line).toContain(text)
  })
})

it('shows no query, no value of a rule’s header and no stray argument', () => {
  const { lb, said } = logged()
  const rules = [{ when: { headers: { preview: 'hunter2', gray: 'true' } }, to: { version: 'v2' } }]
  const catalog = { healthCheck: { path: '/health?k=hunter2' }, canary: { rules }, fallback: { body: 'hunter2' } }
  lb.update({ services: { catalog }, clients: { hook: { url: 'https://127.0.0.1/hunter2' } } })
  expect(said('info')).toEqual([expect.stringMatching(/gray\[0\] not set → true/)])
  expect(said('info')[0]).not.toContain('hunter2')
  const routes = [{ uri: 'no://op', filters: ['AddRequestHeader=Authorization, x', 'Bearer hunter2'] }]
  expect(() => createGateway(lb, { routes })).toThrow(/^(?!.*hunter2).*is not a filter such as/s)
})

it('names a gateway’s changes by route, and says which wait for a restart', () => {
  const [a, b] = ['a', 'b'].map((id) => ({ id, uri: 'no://op' }))
  const { lb, said } = logged({ gateway: { routes: [b], 'trust-marks': 'true', server: { port: '8080' } } })
  lb.update({ gateway: { routes: [a, b], 'trust-marks': 'false', server: { port: '8090' } } })
  expect(said('info')[0].split('lb.update(): ')[1].split(', ')).toEqual([
    'gateway.trust-marks true → false',
    'gateway.server.port 8080 → 8090 (after a restart)',
    'gateway.routes[a].id not set → a',
    'gateway.routes[a].uri not set → no://op',
  ])
})

it('logs the instances that join and leave, in one line for each change', async () => {
  const { lb, discovery, said } = logged()
  await lb.choose('catalog')
  const at = (port) => `http://127.0.0.1:${port}`
  discovery.set('catalog', [FLEET[0], at(7001), at(7002)])
  discovery.set('catalog', [{ ...FLEET[0], weight: 2 }, at(7001), at(7002)])
  discovery.set(
    'catalog',
    Array.from({ length: 25 }, (_, index) => at(7001 + index)),
  )
  expect(said('info')).toEqual([
    `catalog has 3 instance(s): 127.0.0.1:7001, 127.0.0.1:7002 joined; 127.0.0.1:${FLEET[1].port} left`,
    expect.stringMatching(/^catalog has 25 instance\(s\): .*7022 and 3 more joined; [\d.:]+ left$/),
  ])
})

describe('an option that matches nothing', () => {
  const settle = () => new Promise(setImmediate)
  const EMPTY = 'services.catalog.canary.rules[0].to is'

  it.each([
    [{ version: 'V2' }, `${EMPTY} "version=V2", which no instance of catalog has (the nearest is "version=v2")`],
    [{ verison: 'v2' }, `${EMPTY} "verison=v2", which no instance of catalog has (the nearest is "version=v2")`],
    [{ version: 'gray' }, `${EMPTY} "version=gray", which no instance of catalog has`],
  ])('such as the lane %j is warned of once', async (selector, warning) => {
    const { lb, discovery, said } = logged({ services: { catalog: to(selector) } })
    await lb.choose('catalog')
    discovery.set('catalog', [...FLEET, named('c')])
    lb.update({ zone: 'east' })
    await settle()
    expect(said('warn')).toEqual([warning])
  })

  it('is found when an update brings it, and a rule for all services is not blamed for those without the lane', async () => {
    const { lb, said } = logged({ defaults: to({ version: 'v2' }) })
    await Promise.all([lb.choose('catalog'), lb.choose('stock')])
    expect(said('warn')).toEqual([])
    lb.update({ defaults: to({ version: 'V2' }) })
    expect(said('warn')).toEqual([
      expect.stringMatching(/^defaults.canary.rules\[0\].to .* of catalog has .*version=v2/),
    ])
  })

  it('such as a misspelt service is warned of, but not one that is merely yet to be called', async () => {
    const { lb, said } = logged({
      services: { catalogue: {}, STOCK: {}, pay: {} },
      clients: { pay: { url: 'http://127.0.0.1:9' } },
    })
    await lb.choose('catalog')
    await settle()
    await lb.choose('stock')
    await settle()
    expect(said('warn')).toEqual([
      'services.catalogue names a service that discovery does not list, so its options are not in use (the nearest is "catalog")',
    ])
  })

  it('is found by the services in use, where discovery names none', async () => {
    const discovery = { watch: (name) => of([createInstance(name, FLEET[0])]) }
    const { lb, said } = logged({ discovery, services: { catalogue: {}, billing: {} } })
    await lb.choose('catalog')
    await settle()
    expect(said('warn')).toEqual([expect.stringMatching(/^services.catalogue has not been called.*"catalog"/)])
  })

  it('is listed by check --remote, with its line', async () => {
    const file = `discovery.static.catalog: [{ url: "http://127.0.0.1:9", metadata: { version: v2 } }]
services:
  catalogue: { hedge: true }
  catalog:
    canary.rules: [{ percent: 5, to: { version: V2 } }]`
    const folder = folderWith({ 'evenkeel.yml': file })()
    expect((await evenkeel(folder, 'check')).stdout).toBe('evenkeel.yml: valid\n')
    const { code, stdout } = await evenkeel(folder, 'check', '--remote', '--strict')
    expect([code, stdout]).toEqual([
      1,
      expect.stringMatching(/:3: services.catalogue names a service.*\n.*:5: .*"version=V2".*"version=v2"/),
    ])
  })
})
