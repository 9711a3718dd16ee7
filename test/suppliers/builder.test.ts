import { defer, of, Subject, throwError } from 'rxjs'
import { describe, expect, it, vi } from 'vitest'
import { createInstance, filterSupplier, ServiceInstanceListSupplier, staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const { builder } = ServiceInstanceListSupplier
const rules = [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }]
const GRAY = { headers: { gray: 'true' } }
const stagesOf = async (lb) => (await lb.explain('http://orders/')).stages.map(({ name }) => name)

describe('a built chain', () => {
  it('has a stage for each call, in the order of the calls', async () => {
    const suppliers = builder()
      .withDiscoveryClient()
      .withCaching()
      .withSameInstancePreference()
      .withRequestBasedStickySession()
      .withSlowStart()
      .withSubset()
      .withSameSubnetPreference()
      .withZonePreference('dc1')
      .with(filterSupplier({ name: 'mine', keep: () => true }))
      .withRetryAwareness()
      .withBulkhead({ maxConcurrentPerInstance: 5 })
      .withHealthChecks()
      .withReactiveApiVersioning({ header: 'api' })
      .withHints()
      .withCanary({ rules })
      .build()
    expect((await stagesOf(balancerFor([named('a')], { suppliers }))).join(' ')).toBe(
      'discovery same-instance sticky slow-start subset subnet zone mine retry-aware capacity health api-version hint canary',
    )
  })

  it('chooses differently in another order', async () => {
    const instances = [named('near', { zone: 'dc1' }), named('far-v2', { zone: 'dc2', version: 'v2' })]
    const laneFirst = builder().withCanary({ rules }).withZonePreference('dc1').build()
    const zoneFirst = builder().withZonePreference('dc1').withCanary({ rules }).build()
    expect(await reached(balancerFor(instances, { suppliers: laneFirst }), GRAY)).toEqual(['far-v2'])
    expect(await reached(balancerFor(instances, { suppliers: zoneFirst }), GRAY)).toEqual(['near'])
  })

  it('uses the option where a stage is given nothing, and lays what it is given over the option', async () => {
    const instances = [named('a', { dc: 'one' }), named('b', { dc: 'two' }), named('v2', { version: 'v2' })]
    const suppliers = builder().withCanary().withZonePreference('two').build()
    const lb = balancerFor(instances, { canary: { rules }, locality: { zone: 'one', metadataKey: 'dc' }, suppliers })
    expect([await reached(lb), await reached(lb, GRAY)]).toEqual([['b'], ['v2']])
  })

  it('gives its options, as a default, only to the services that use it', async () => {
    const instances = [named('v1'), named('v2', { version: 'v2' })]
    const defaults = { suppliers: builder().withCanary({ rules }).build() }
    expect(await reached(balancerFor(instances, {}, { defaults }))).toEqual(['v1'])
    expect(await reached(balancerFor(instances, { canary: false }, { defaults }))).toEqual(['v1', 'v2'])
    expect(await reached(balancerFor(instances, { suppliers: [] }, { defaults }))).toEqual(['v1', 'v2'])
  })

  it('keeps its options when it is extended by hand', async () => {
    const { chain } = builder().withCanary({ rules }).build()
    const lb = balancerFor([named('v1'), named('v2', { version: 'v2' })], {
      suppliers: { chain: [...chain, 'health'] },
    })
    expect(await reached(lb)).toEqual(['v1'])
  })

  it('lets the marks of its rules travel, and sets its sticky cookie', async () => {
    const echo = await backend('v2', (request, response) => response.end(request.headers.gray))
    const suppliers = builder().withCanary({ rules }).withRequestBasedStickySession().build()
    const lb = balancerFor([await backend('v1'), echo.with({ version: 'v2' })], { suppliers })
    const response = await lb.withContext(GRAY, () => lb.fetch('http://orders/'))
    expect(await response.text()).toBe('true')
    expect(response.headers.get('set-cookie')).toMatch(/^sc-lb-instance-id=/)
  })

  it('fails over past a dead instance, and checks health when it is asked to', async () => {
    const sick = await backend('sick', (request, response) =>
      response.writeHead(request.url === '/up' ? 500 : 200).end('sick'),
    )
    const suppliers = builder().withHealthChecks({ path: '/up', interval: 20 }).withRetryAwareness().build()
    const lb = balancerFor([await backend('well'), sick, 'http://127.0.0.1:9'], { suppliers })
    await tally(20, () => fetchText(lb), 20)
    await vi.waitFor(() => expect(lb.snapshot().services[0].instances[1].healthy).toBe(false))
    expect(await tally(20, () => fetchText(lb), 20)).toEqual({ well: 20 })
  })

  it.each([
    [() => builder().withCanary({ rule: [] }), /withCanary\(\): canary\.rule is not an option \(did you mean "rules"/],
    [() => builder().withCaching({ ttl: 'soon' }), /withCaching\(\): ttl must be a duration/],
    [() => builder().withDiscoveryClient({}), /withDiscoveryClient\(\): must be a DiscoveryClient/],
    [() => builder().withHints().withHints(), /withHints\(\) is called twice/],
    [() => builder().with({}), /with\(\): must be a function/],
    [() => balancerFor([], { suppliers: builder() }), /suppliers is a builder: call its build\(\)/],
  ])('refuses a wrong argument at once: %s', (build, message) => {
    expect(build).toThrow(expect.objectContaining({ code: 'INVALID_CONFIG', message: expect.stringMatching(message) }))
  })
})

describe('a source for one service', () => {
  const sourceWith = (id) => Object.assign(staticDiscovery({ orders: [named(id)] }), { close: vi.fn() })
  const from = (source) => ({ suppliers: builder().withDiscoveryClient(source).build() })

  it('serves that service alone, and is closed with the balancer', async () => {
    const own = sourceWith('own')
    const discovery = staticDiscovery({ orders: [named('common')], users: [named('user')] })
    const lb = balancer({ discovery, services: { orders: from(own) } })
    expect([await reached(lb), (await lb.choose('users')).instanceId]).toEqual([['own'], 'user'])
    await lb.close()
    expect(own.close).toHaveBeenCalledOnce()
  })

  it('can be replaced and taken away while the balancer runs', async () => {
    const [first, second] = [sourceWith('first'), sourceWith('second')]
    const lb = balancerFor([named('common')], from(first))
    expect(await reached(lb)).toEqual(['first'])
    lb.update({ services: { orders: from(second) }, discovery: staticDiscovery({ orders: [named('new')] }) })
    expect([await reached(lb), first.close.mock.calls.length, second.close.mock.calls.length]).toEqual([
      ['second'],
      1,
      0,
    ])
    lb.update({ services: { orders: from(undefined) } })
    expect([await reached(lb), second.close.mock.calls.length]).toEqual([['new'], 1])
  })
})

describe('the cache', () => {
  const listOf = (id) => [createInstance('orders', named(id))]
  const cached = (watch, settings, clock) =>
    balancer({ discovery: { watch }, clock, defaults: { suppliers: builder().withCaching(settings).build() } })

  it('asks its source anew after ttl', async () => {
    const clock = virtualClock()
    let lookups = 0
    const lb = cached(() => defer(() => of(listOf(`lookup ${++lookups}`))), { ttl: '35s' }, clock)
    expect(await reached(lb)).toEqual(['lookup 1'])
    await clock.advance(34_000)
    expect(await reached(lb)).toEqual(['lookup 1'])
    await clock.advance(2000)
    expect(await reached(lb)).toEqual(['lookup 2'])
  })

  it('lets the last list stand for maxStale from the start of an outage, and no longer', async () => {
    const clock = virtualClock()
    let source = new Subject()
    const lb = cached(() => source, { maxStale: '1m' }, clock)
    const first = lb.choose('orders')
    source.next(listOf('a'))
    await first
    await clock.advance(120_000)
    const failing = source
    source = throwError(() => new Error('down'))
    failing.error(new Error('down'))
    await clock.advance(59_000)
    expect(await reached(lb)).toEqual(['a'])
    await clock.advance(2000)
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'DISCOVERY_FAILED' })
    source = of(listOf('b'))
    await clock.advance(6000)
    expect(await reached(lb)).toEqual(['b'])
  })
})

describe('a chain that leaves a stage out', () => {
  it.each([
    ['canary', 'canary', { canary: { rules } }],
    ['hint', 'hint', { hint: true }],
    ['api-version', 'apiVersion', { apiVersion: { header: 'api' } }],
    ['health', 'healthCheck', { healthCheck: true }],
    ['capacity', 'bulkhead', { bulkhead: { adaptive: true } }],
    ['retry-aware', 'retry', { retry: { maxAttempts: 2 } }],
    ['zone', 'zone', { locality: { zone: 'dc1' } }],
    ['subnet', 'locality.subnet', { locality: { subnet: true } }],
    ['subset', 'subset', { subset: true }],
    ['slow-start', 'slowStart', { slowStart: true }],
    ['sticky', 'sticky', { sticky: true }],
    ['same-instance', 'sameInstance', { sameInstance: true }],
  ])('gets one warning for %s', async (stage, option, options) => {
    const warningsWith = async (chain) => {
      const warn = vi.fn()
      const lb = balancerFor(
        [named('a'), named('b', { version: 'v2' })],
        { ...options, suppliers: { chain } },
        { logger: { warn } },
      )
      await reached(lb)
      lb.update({ defaults: { timeout: { attempt: '1s' } } })
      return warn.mock.calls.flat()
    }
    expect(await warningsWith([])).toEqual([
      expect.stringContaining(`orders has no ${stage} stage, so its option ${option} `),
    ])
    expect(await warningsWith([stage])).toEqual([])
  })
})
