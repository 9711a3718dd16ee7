import { Gauge, Registry, register } from 'prom-client'
import { Subject } from 'rxjs'
import { describe, expect, it } from 'vitest'
import { createInstance } from '../../src/index.js'
import { prometheusMetrics } from '../../src/observe/prometheus/index.js'
import { balancer, balancerFor, fetchText, named } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { backend, backends, freePort } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually, gate } from '../support/wait.js'

const inOrder = { strategy: () => ({ choose: ([first]) => first }) }
const SUCCESSES = 'loadbalancer_requests_success_seconds_count'

/** The samples of one name in a scrape, each as its labels and `value`. */
async function samples({ registry }, name) {
  const metrics = await registry.getMetricsAsJSON()
  return metrics.flatMap((metric) =>
    metric.values
      .filter(({ metricName = metric.name }) => metricName === name)
      .map(({ labels, value }) => ({ ...labels, value })),
  )
}

const byLabel = async (metrics, name, label) =>
  Object.fromEntries((await samples(metrics, name)).map((sample) => [sample[label], sample.value]))

describe('requests', () => {
  it("counts a response under Spring's names", async () => {
    const a = await backend('a', (_, response) => response.writeHead(418).end())
    const lb = balancerFor([a])
    const metrics = prometheusMetrics(lb)
    await fetchText(lb, 'http://orders/items/7?secret=1')
    await fetchText(lb, 'http://orders/items/8')
    expect(await samples(metrics, SUCCESSES)).toEqual([
      {
        serviceId: 'orders',
        serviceInstance_instanceId: 'a',
        serviceInstance_host: '127.0.0.1',
        serviceInstance_port: String(a.port),
        method: 'GET',
        uri: '/items/{id}',
        status: '418',
        outcome: 'CLIENT_ERROR',
        value: 2,
      },
    ])
  })

  it('tells attempts from calls', async () => {
    const lb = balancerFor([{ host: '127.0.0.1', port: await freePort() }, await backend('a')], inOrder)
    const metrics = prometheusMetrics(lb)
    await fetchText(lb)
    expect(await byLabel(metrics, 'loadbalancer_requests_failed_seconds_count', 'exception')).toEqual({
      ECONNREFUSED: 1,
    })
    expect(await byLabel(metrics, SUCCESSES, 'status')).toEqual({ 200: 1 })
    expect(await byLabel(metrics, 'evenkeel_retries_total', 'serviceId')).toEqual({ orders: 1 })
    expect(await samples(metrics, 'evenkeel_calls_seconds_count')).toEqual([
      { serviceId: 'orders', method: 'GET', uri: '/', status: '200', exception: 'none', value: 1 },
    ])
  })

  it('sets the lanes side by side', async () => {
    const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] }
    const bad = await backend('bad', (_, response) => response.writeHead(500).end())
    const lb = balancerFor([await backend('a'), bad.with({ version: 'v2' })], { canary })
    const metrics = prometheusMetrics(lb)
    for (const gray of ['false', 'false', 'true']) await fetchText(lb, 'http://orders/', { headers: { gray } })
    expect(await samples(metrics, 'evenkeel_lane_requests_seconds_count')).toEqual([
      { serviceId: 'orders', lane: 'default', outcome: 'SUCCESS', value: 2 },
      { serviceId: 'orders', lane: 'version=v2', outcome: 'FAILURE', value: 1 },
    ])
  })

  it('counts a call that got no instance', async () => {
    const lb = balancerFor([])
    const metrics = prometheusMetrics(lb)
    await expect(lb.fetch('http://orders/items')).rejects.toThrow()
    expect(await samples(metrics, 'loadbalancer_requests_discard_total')).toEqual([
      { serviceId: 'orders', method: 'GET', uri: '/items', value: 1 },
    ])
    expect(await byLabel(metrics, 'evenkeel_calls_seconds_count', 'exception')).toEqual({ NO_INSTANCE: 1 })
  })

  it('counts a hedge, and its loser as neither failed nor discarded', async () => {
    const lb = balancerFor([await backend('slow', () => {}), await backend('quick')], {
      ...inOrder,
      hedge: { delay: 5 },
    })
    const metrics = prometheusMetrics(lb)
    expect(await fetchText(lb)).toBe('quick')
    expect(await byLabel(metrics, 'evenkeel_hedges_total', 'serviceId')).toEqual({ orders: 1 })
    expect(await samples(metrics, 'evenkeel_retries_total')).toEqual([])
    expect(await samples(metrics, 'loadbalancer_requests_failed_seconds_count')).toEqual([])
    expect(await samples(metrics, 'loadbalancer_requests_discard_total')).toEqual([])
  })

  it('measures in seconds, for any protocol', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a')], {}, { clock })
    const metrics = prometheusMetrics(lb, { buckets: [0.1, 1] })
    await lb.execute('orders', () => clock.advance(250))
    expect(await samples(metrics, 'loadbalancer_requests_success_seconds_sum')).toMatchObject([
      { method: 'UNKNOWN', uri: 'UNKNOWN', status: 'UNKNOWN', outcome: 'UNKNOWN', value: 0.25 },
    ])
    expect(await byLabel(metrics, 'evenkeel_calls_seconds_bucket', 'le')).toEqual({ 0.1: 0, 1: 1, '+Inf': 1 })
  })
})

describe('state', () => {
  it('shows attempts in flight and calls in the queue', async () => {
    const lb = balancerFor([named('a')], { bulkhead: { maxConcurrent: 1, maxQueue: 1, queueTimeout: '1m' } })
    const metrics = prometheusMetrics(lb)
    const done = gate()
    const calls = [lb.execute('orders', () => done), lb.execute('orders', () => done)]
    await eventually(async () => expect(await samples(metrics, 'evenkeel_calls_queued')).toMatchObject([{ value: 1 }]))
    expect(await samples(metrics, 'loadbalancer_requests_active')).toMatchObject([{ value: 1 }])
    done.open()
    await Promise.all(calls)
    expect(await samples(metrics, 'loadbalancer_requests_active')).toMatchObject([{ value: 0 }])
  })

  it('shows breakers, health and updates', async () => {
    const dead = { instanceId: 'dead', host: '127.0.0.1', port: await freePort() }
    const service = { ...inOrder, circuitBreaker: { consecutiveFailures: 1, ejectionTime: '1m' } }
    const lb = balancerFor([dead, await backend('a')], service)
    const metrics = prometheusMetrics(lb)
    await fetchText(lb)
    expect(await byLabel(metrics, 'evenkeel_instance_breaker', 'serviceInstance_instanceId')).toEqual({ dead: 2, a: 0 })
    expect(await byLabel(metrics, 'evenkeel_breaker_trips_total', 'scope')).toEqual({ instance: 1 })
    expect(await byLabel(metrics, 'evenkeel_instances', 'serviceId')).toEqual({ orders: 2 })

    lb.update({ services: { orders: { healthCheck: { interval: 20 } } } })
    expect(await byLabel(metrics, 'evenkeel_updates_total', 'result')).toEqual({ applied: 1, refused: 0 })
    expect(() => lb.update({ zome: 'a' })).toThrow()
    expect(await byLabel(metrics, 'evenkeel_updates_total', 'result')).toEqual({ applied: 1, refused: 1 })
    await eventually(async () =>
      expect(await byLabel(metrics, 'evenkeel_instance_healthy', 'serviceInstance_instanceId')).toEqual({
        dead: 0,
        a: 1,
      }),
    )
  })

  it('shows the age of the list, and an outage of discovery', async () => {
    const clock = virtualClock()
    const source = new Subject()
    const lb = balancer({ discovery: { watch: () => source }, clock })
    const metrics = prometheusMetrics(lb)
    lb.instances('orders').subscribe()
    expect(await samples(metrics, 'evenkeel_list_age_seconds')).toEqual([])
    source.next([createInstance('orders', named('a'))])
    await clock.advance(3000)
    expect(await samples(metrics, 'evenkeel_list_age_seconds')).toEqual([{ serviceId: 'orders', value: 3 }])
    expect(await samples(metrics, 'evenkeel_discovery_up')).toMatchObject([{ value: 1 }])
    source.error(new Error('down'))
    expect(await samples(metrics, 'evenkeel_discovery_up')).toMatchObject([{ value: 0 }])
  })
})

describe('limits', () => {
  const call = (lb, path, method = 'GET') => lb.execute('orders', () => {}, { method, path })

  it('limits routes and methods', async () => {
    const lb = balancerFor([named('a')])
    const metrics = prometheusMetrics(lb, { maxRoutes: 2 })
    for (const path of ['/a', '/b', '/c', '/d', '/a']) await call(lb, path)
    expect(await byLabel(metrics, SUCCESSES, 'uri')).toEqual({ '/a': 2, '/b': 1, OTHER: 2 })
    await call(lb, '/b', 'MADE-UP')
    expect(await byLabel(metrics, SUCCESSES, 'method')).toHaveProperty('OTHER', 1)
  })

  it('leaves paths out with maxRoutes: 0', async () => {
    const lb = balancerFor([named('a')])
    const metrics = prometheusMetrics(lb, { maxRoutes: 0 })
    await call(lb, '/users/alice')
    expect(await metrics.registry.metrics()).not.toContain('alice')
    expect(await byLabel(metrics, SUCCESSES, 'uri')).toEqual({ UNKNOWN: 1 })
  })

  it('gives no place to paths that do not exist', async () => {
    const a = await backend('a', ({ url }, response) => response.writeHead(url === '/items/1' ? 200 : 404).end())
    const lb = balancerFor([a])
    const metrics = prometheusMetrics(lb, { maxRoutes: 1 })
    for (const path of ['/x', '/y', '/items/1', '/items/2']) await fetchText(lb, `http://orders${path}`)
    expect((await samples(metrics, SUCCESSES)).map(({ uri, status, value }) => [uri, status, value])).toEqual([
      ['NOT_FOUND', '404', 2],
      ['/items/{id}', '200', 1],
      ['/items/{id}', '404', 1],
    ])
  })

  it('keeps the total right past maxSeries', async () => {
    const lb = balancerFor(['a', 'b', 'c', 'd'].map((id) => named(id)))
    const metrics = prometheusMetrics(lb, { maxSeries: 2 })
    for (let count = 0; count < 8; count++) await call(lb, '/')
    const series = await samples(metrics, SUCCESSES)
    expect(series.map(({ serviceId, value }) => `${serviceId} ${value}`)).toEqual(['orders 2', 'orders 2', 'OTHER 4'])
    expect(await samples(metrics, 'loadbalancer_requests_active')).toHaveLength(2)
  })

  it('drops the series of a departed instance, and reuses their room', async () => {
    const [a, b] = await backends('first', 'second')
    const lb = balancerFor([a])
    const metrics = prometheusMetrics(lb, { maxSeries: 1 })
    await fetchText(lb)
    lb.discovery.set('orders', [b.with({})])
    expect(await metrics.registry.metrics()).not.toContain('"first"')
    await fetchText(lb)
    expect(await byLabel(metrics, SUCCESSES, 'serviceInstance_instanceId')).toEqual({ second: 1 })
  })

  it('drops the series of a released service', async () => {
    const clock = virtualClock()
    const lb = balancerFor([named('a')], {}, { clock, limits: { idleTimeout: 1000 } })
    const metrics = prometheusMetrics(lb)
    await call(lb, '/')
    expect(await metrics.registry.metrics()).toContain('"orders"')
    await clock.advance(2000)
    expect(await metrics.registry.metrics()).not.toContain('"orders"')
  })
})

describe('the registry', () => {
  it('is served by the handler, with outside text escaped', async () => {
    const lb = balancerFor([named('a"b\\c')])
    const { handler } = prometheusMetrics(lb)
    await lb.choose('orders')
    const response = await fetch((await backend('metrics', handler)).url)
    expect(response.headers.get('content-type')).toMatch(/^text\/plain; version=0.0.4/)
    expect(await response.text()).toContain('serviceInstance_instanceId="a\\"b\\\\c"')
    expect(register.getMetricsAsArray()).toEqual([])
  })

  it("answers 500 when one of the user's metrics fails", async () => {
    const logger = recordingLogger()
    const { handler, registry } = prometheusMetrics(balancerFor([], {}, { logger }))
    new Gauge({ name: 'mine', help: 'Mine', registers: [registry], collect: () => Promise.reject(new Error('no')) })
    expect((await fetch((await backend('metrics', handler)).url)).status).toBe(500)
    expect(logger.lines).toEqual(['error evenkeel: collecting metrics failed: no'])
  })

  it.each([Registry.PROMETHEUS_CONTENT_TYPE, Registry.OPENMETRICS_CONTENT_TYPE])(
    'serves one balancer at a time (%s)',
    async (type) => {
      const registry = new Registry(type)
      const [first, second] = [balancerFor([]), balancerFor([])]
      const metrics = prometheusMetrics(first, { registry })
      expect(await registry.metrics()).toContain('evenkeel_updates_total{result="refused"} 0')
      expect(() => prometheusMetrics(second, { registry })).toThrow(/registry already has .* a registry of its own/)
      metrics.stop()
      expect(registry.getMetricsAsArray()).toEqual([])
      prometheusMetrics(second, { registry })
      await second.close()
      expect(registry.getMetricsAsArray()).toEqual([])
    },
  )

  it('checks its options', () => {
    expect(() => prometheusMetrics(balancerFor([]), { buckets: [1, 0.5] })).toThrow(/buckets must be seconds in rising/)
    expect(() => prometheusMetrics(balancerFor([]), { maxRoute: 1 })).toThrow(/did you mean "maxRoutes"/)
    expect(() => prometheusMetrics({})).toThrow(/createLoadBalancer/)
  })
})
