// Which pods are called, and on which port. On a fake, as the order of events and the passing of time matter.
import { describe, expect, it } from 'vitest'
import { balancer, tally } from '../../support/balancer.js'
import { eventually } from '../../support/wait.js'
import { clientOn, fakeCluster, following, LABEL_WAIT, refusing } from './fake-cluster.js'

const [A, B, C] = ['127.0.1.1', '127.0.1.2', '127.0.1.3']

describe('a blue-green switch', () => {
  async function onBlue() {
    const fake = await fakeCluster()
    for (const version of ['blue', 'green']) fake.pod(version, { version })
    fake.service({ selector: { version: 'blue' } })
    fake.slice('a', [{ ip: A, pod: 'blue' }])
    const client = await following(fake)
    await client.lists(`${A} blue`)
    return { fake, ...client }
  }
  const versionsSeen = ({ lists }) => [
    ...new Set(lists.map((list) => list.map(({ metadata }) => metadata.version).join())),
  ]

  it('keeps the old pods and their labels for as long as the slice has them', async () => {
    const { fake, seen, lists, clock } = await onBlue()
    fake.service({ selector: { version: 'green' } })
    await fake.watch('pods', 'version=green')
    await clock.advance(10 * LABEL_WAIT)
    fake.slice('a', [{ ip: B, pod: 'green' }])
    await lists(`${B} green`)
    expect([versionsSeen(seen), seen.logs]).toEqual([['blue', 'green'], []])
  })

  it("keeps the old pods until the new ones' labels are there, if the slice is heard of first", async () => {
    const { fake, seen, lists, waitsForLabels } = await onBlue()
    fake.slice('a', [{ ip: B, pod: 'green' }])
    await waitsForLabels()
    fake.service({ selector: { version: 'green' } })
    await lists(`${B} green`)
    expect(versionsSeen(seen)).toEqual(['blue', 'green'])
  })
})

describe('pod labels', () => {
  async function withPod() {
    const fake = await fakeCluster()
    fake.pod('a', { version: 'v1' }, 'first')
    fake.slice('a', [{ ip: A, pod: 'a' }])
    return fake
  }

  it('are waited for, so that a canary does not pass for an ordinary pod', async () => {
    const fake = await withPod()
    const { seen, lists, waitsForLabels, clock } = await following(fake)
    await lists(`${A} v1`)
    fake.slice('b', [{ ip: B, pod: 'b' }])
    await waitsForLabels()
    await clock.advance(LABEL_WAIT - 1)
    fake.pod('b', { version: 'v2' })
    await lists(`${A} v1`, `${B} v2`)
    expect(seen.lists.flat().filter(({ metadata }) => !metadata.version)).toEqual([])
  })

  it('of an earlier pod of the same name do not count, and those that never come hold a pod back for 2 s', async () => {
    const fake = await withPod()
    const { seen, lists, passLabelWait } = await following(fake)
    await lists(`${A} v1`)
    fake.slice('a', [{ ip: B, pod: 'a', uid: 'second' }])
    await passLabelWait()
    await lists(B)
    expect(seen.logs).toEqual([expect.stringContaining('has pods whose labels are not known')])
  })

  it.each([
    ['fail', refusing(500)],
    ['are throttled', refusing(429, 30)],
    ['get no answer', () => {}],
    ['get nonsense', (response) => response.end('<html>')],
  ])('stop no slices when requests for pods %s', async (_case, answer) => {
    const fake = await withPod()
    fake.instead['list pods'] = answer
    const { seen, lists, passLabelWait } = await following(fake)
    await eventually(() => expect(fake.count('list', 'pods')).toBe(1))
    await passLabelWait()
    await lists(A)
    fake.slice('b', [{ ip: B, pod: 'b' }])
    await passLabelWait()
    await lists(A, B)
    expect([seen.errors, fake.count('list', 'endpointslices')]).toEqual([[], 1])
  })

  it('are kept while the watch of pods fails, and followed again afterwards', async () => {
    const fake = await withPod()
    fake.instead['watch pods'] = refusing(500)
    const { seen, lists, waitsFor, pass } = await following(fake)
    await waitsFor(800)
    fake.slice('b', [B])
    await lists(`${A} v1`, B)
    fake.pod('a', { version: 'v2' })
    await pass(800)
    await lists(`${A} v2`, B)
    expect(seen.errors).toEqual([])
  })

  it('still arrive from a list that takes longer than the timeout', async () => {
    const fake = await withPod()
    let finish
    fake.instead['list pods'] = (_response, answer) => (finish = answer)
    const { lists, clock } = await following(fake, { timeout: '3s' })
    await eventually(() => expect(finish).toBeDefined())
    await clock.advance(50_000)
    await lists(A)
    finish()
    await lists(`${A} v1`)
    expect(fake.count('list', 'pods')).toBe(1)
  })

  it('are not waited for if the pod is in another namespace', async () => {
    const fake = await fakeCluster()
    fake.put('endpointslices', 'a', {
      metadata: { labels: { 'kubernetes.io/service-name': 'orders' } },
      addressType: 'IPv4',
      ports: [{ port: 80 }],
      endpoints: [{ addresses: [A], targetRef: { kind: 'Pod', name: 'a', namespace: 'other' } }],
    })
    await (await following(fake)).lists(A)
  })

  it('of our own pod, which give our zone, hold the first list back for 2 s at most', async () => {
    const fake = await fakeCluster()
    fake.slice('a', [A])
    fake.instead['list pods'] = () => {}
    const { seen, lists, passLabelWait } = await following(fake, { pod: 'me' })
    await Promise.all([fake.watch('endpointslices'), fake.watch('services')])
    expect(seen.lists).toEqual([])
    await passLabelWait()
    await lists(A)
  })
})

describe('the port', () => {
  const [http, metrics] = [
    { name: 'http', port: 8080 },
    { name: 'metrics', port: 9090 },
  ]

  it.each([
    ['can be read', undefined],
    ['cannot be read', refusing(403)],
  ])('is the same in every slice, and a pod that lacks it is left out, when the Service %s', async (_case, answer) => {
    const fake = await fakeCluster()
    fake.instead['list services'] = answer
    fake.service({ ports: [http, metrics] })
    fake.reconcile(
      [http, metrics],
      [
        { ip: B, has: ['metrics'] },
        { ip: A, has: ['http', 'metrics'] },
      ],
    )
    const { seen } = await following(fake)
    await seen.ports(8080)
    expect(seen.logs).toEqual([])
  })

  it('does not become the metrics port when no pod has the other', async () => {
    const fake = await fakeCluster()
    fake.service({ ports: [http, metrics] })
    fake.reconcile([http, metrics], [{ ip: B, has: ['metrics'] }])
    const { seen } = await following(fake)
    await seen.ports()
    expect(seen.logs).toEqual([expect.stringContaining('has no pod with the port http')])
  })

  /** Each port is `name` or `name:appProtocol`. */
  async function chosenOf(written, options = {}, labels = {}) {
    const ports = written.split(' ').map((each, index) => {
      const [name, appProtocol] = each.split(':')
      return { name, appProtocol, port: 8000 + index }
    })
    const fake = await fakeCluster()
    fake.service({ ports }, labels)
    fake.reconcile(ports, [{ ip: A, has: ports.map(({ name }) => name) }])
    fake.slice('in-order', [B], { ports })
    const { seen, lists } = await following(fake, options)
    await lists(A, B)
    const [{ port, secure }, other] = seen.last
    expect(other).toMatchObject({ port, secure })
    return `${ports[port - 8000].name}${secure ? ' over TLS' : ''}${seen.logs.length > 0 ? ', with a warning' : ''}`
  }

  it.each([
    ['metrics', 'metrics'],
    ['web http', 'http'],
    ['http https', 'https over TLS'],
    ['http-metrics grpc http-shop', 'http-shop'],
    ['grpc api', 'api'],
    ['metrics:http raw main:http', 'main'],
    ['raw main:HTTPS', 'main over TLS'],
    ['raw main:kubernetes.io/wss', 'main over TLS'],
    ['raw https-shop', 'https-shop over TLS'],
    ['grpc:kubernetes.io/h2c web', 'web'],
    ['raw grpc:kubernetes.io/h2c', 'grpc'],
    ['prom promotions', 'promotions, with a warning'],
    ['admin zebra apple', 'zebra, with a warning'],
  ])('of %s is %s', async (ports, expected) => {
    expect(await chosenOf(ports)).toBe(expected)
  })

  it("is named by the service's own option, else by the Service's label, else by the option for all", async () => {
    const label = { 'primary-port-name': 'b' }
    expect(await chosenOf('http a b c', { port: 'a', services: { orders: { port: 'c' } } }, label)).toBe('c')
    expect(await chosenOf('http a b c', { port: 'a' }, label)).toBe('b')
    expect(await chosenOf('http a b c', { port: 'a' })).toBe('a')
  })

  it('is that of a slice written by hand, whatever the Service calls its own', async () => {
    const fake = await fakeCluster()
    fake.service({ ports: [http] })
    fake.slice('a', [A], { ports: [{ port: 5000 }] })
    await (await following(fake)).seen.ports(5000)
  })
})

describe('a pod that is shutting down', () => {
  const leaving = { ip: B, ready: false, serving: true, terminating: true }

  it.each([
    ['by default', {}, leaving, 'default'],
    ['under publishNotReadyAddresses', {}, { ...leaving, ready: true }, 'default'],
    ['with includeNotReady', { includeNotReady: true }, leaving, 'default'],
    ['over a list of namespaces', { namespace: ['default', 'other'] }, leaving, 'other'],
    ['over all namespaces', { namespace: '*' }, leaving, 'other'],
  ])('is used only when none is ready: %s', async (_mode, options, endpoint, namespace) => {
    const fake = await fakeCluster()
    fake.slice('a', [A])
    fake.slice('b', [endpoint], {}, namespace)
    const { lists } = await following(fake, options)
    await lists(A)
    fake.slice('a', [])
    await lists(B)
  })

  it('is not displaced by one that is not ready', async () => {
    const fake = await fakeCluster()
    fake.slice('a', [leaving, { ip: C, ready: false }])
    await (await following(fake, { includeNotReady: true })).lists(B, C)
  })
})

it.each([
  [{}, 1],
  [{ locality: { spillover: { minInstances: 10 } } }, 0.2],
  [{ locality: false }, 0.1],
])('with %j, the one pod of ten in our zone gets a share of %d', async (defaults, share) => {
  const fake = await fakeCluster()
  fake.slice(
    'a',
    Array.from({ length: 10 }, (_, index) => ({ ip: `127.0.1.${index + 1}`, zone: index === 0 ? 'ours' : 'other' })),
  )
  const lb = balancer({ discovery: (await clientOn(fake)).discovery, zone: 'ours', defaults })
  const counts = await tally(2000, async () => (await lb.choose('orders')).host)
  expect(counts[A] / 2000).toBeCloseTo(share, 1)
})
