// What Alibaba's server does and r-nacos does not, on a fake written from the former's source.
import { expect, it } from 'vitest'
import { nacosSource } from '../../../src/config/index.js'
import { follow } from '../../config/rollout.js'
import { balancer, balancerFor } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { eventually, gate } from '../../support/wait.js'
import { watching } from '../registration/watching.js'
import { failure, fakeNacos, host, infoOf } from './fake-grpc.js'

const ORDERS = { serviceId: 'orders', host: '127.0.0.1', port: 9001 }

it('waits for a server that is slow to take note of the setup', async () => {
  const noted = gate()
  const fake = await fakeNacos({ beforeSetup: () => noted })
  const seen = watching(fake.client(), 'orders')
  await eventually(() => expect(fake.requests.length).toBeGreaterThan(3))
  noted.open()
  await seen.ports(9001)
  expect(seen.errors).toEqual([])
  expect([...fake.clients.values()][0].setup.labels).toEqual({ source: 'sdk', module: 'naming' })
})

it("answers the server's probes and pushes with their own ids", async () => {
  const fake = await fakeNacos()
  const seen = watching(fake.client(), 'orders')
  await seen.ports(9001)
  fake.push('ClientDetectionRequest', { requestId: '7' })
  fake.push('NotifySubscriberRequest', { requestId: '8', ...infoOf([host(9002)]) })
  await seen.ports(9002)
  await eventually(() =>
    expect(fake.responses).toMatchObject([
      { type: 'ClientDetectionResponse', body: { requestId: '7', resultCode: 200 } },
      { type: 'NotifySubscriberResponse', body: { requestId: '8', resultCode: 200 } },
    ]),
  )
})

it('prefers a push to the older answer that it overtook', async () => {
  const fake = await fakeNacos()
  const answered = gate()
  fake.handlers.SubscribeServiceRequest = () => {
    fake.push('NotifySubscriberRequest', infoOf([host(9002)]))
    return answered.then(() => infoOf([host(9001)]))
  }
  const seen = watching(fake.client(), 'orders')
  await seen.ports(9002)
  answered.open()
  await fake.client().services()
  expect(seen.lists).toHaveLength(1)
})

it('unsubscribes when the last watch of a service ends', async () => {
  const fake = await fakeNacos()
  const seen = watching(fake.client(), 'orders')
  await seen.ports(9001)
  seen.stop()
  await eventually(() => expect(fake.requests.at(-1).body).toMatchObject({ serviceName: 'orders', subscribe: false }))
})

it('moves to the next server when asked to, with its subscriptions and its instances', async () => {
  const fakes = [await fakeNacos(), await fakeNacos()]
  const client = fakes[0].client({ serverAddr: fakes.map(({ serverAddr }) => serverAddr) })
  await client.register(ORDERS)
  const [from, to] = fakes[0].clients.size > 0 ? fakes : fakes.toReversed()
  from.push('ConnectResetRequest', { requestId: '1' })
  await eventually(() => expect([from.instances().length, to.instances().length]).toEqual([0, 1]))

  const seen = watching(client, 'orders')
  await seen.ports(9001)
  for (const fake of fakes) {
    fake.handlers.SubscribeServiceRequest = () => infoOf([host(9002)])
    fake.push('ConnectResetRequest', { requestId: '2' })
  }
  await seen.ports(9002)
})

it('acknowledges a reset, goes where it says, and is registered and watching all the while', async () => {
  const [first, named] = [await fakeNacos(), await fakeNacos()]
  const client = first.client()
  await client.register(ORDERS)
  const seen = watching(client, 'orders')
  await seen.ports(9001)
  const arrived = gate()
  const registered = gate()
  named.handlers.SubscribeServiceRequest = () => infoOf([host(9002)])
  named.handlers.InstanceRequest = async ({ instance }, connection) => {
    arrived.open()
    await registered
    Object.assign(connection, { instance })
  }
  first.push('ConnectResetRequest', {
    requestId: '1',
    serverIp: '127.0.0.1',
    serverPort: new URL(named.serverAddr).port,
  })
  await Promise.all([arrived, seen.ports(9002)])
  expect(first.instances()).toHaveLength(1)
  registered.open()
  await eventually(() => expect([first.clients.size, named.instances().length]).toEqual([0, 1]))
  expect(first.responses).toMatchObject(Array(2).fill({ type: 'ConnectResetResponse', body: { requestId: '1' } }))
  expect(seen.errors).toEqual([])
})

it('stays registered on its connection while the server is too slow for any other', async () => {
  const fake = await fakeNacos()
  await fake.client({ timeout: '300ms', failFast: false }).register(ORDERS)
  await eventually(() => expect(fake.instances()).toHaveLength(1))
  const holder = [...fake.clients.values()].find(({ instance }) => instance)
  const recovered = gate()
  let tries = 0
  fake.handlers.HealthCheckRequest = () => recovered
  fake.handlers.ServerCheckRequest = () => ++tries && recovered
  await eventually(() => expect(tries).toBeGreaterThan(1))
  expect([...fake.clients.values()]).toContain(holder)
  recovered.open()
})

it('finds and registers a service in a group of its own', async () => {
  const fake = await fakeNacos()
  const client = fake.client({ group: 'shop', services: { Orders: { group: 'legacy' } } })
  await client.register(ORDERS)
  for (const name of ['orders', 'billing']) await watching(client, name).ports(9001)
  const asked = fake.requests.flatMap(({ body }) => (body.serviceName ? `${body.groupName} ${body.serviceName}` : []))
  expect(asked).toEqual(['legacy orders', 'legacy orders', 'shop billing'])
})

it('reads a config entry only when the server says that it has changed', async () => {
  const fake = await fakeNacos()
  const count = (type) => fake.requests.filter((request) => request.type === type).length
  let zone = 'a'
  fake.handlers.ConfigQueryRequest = () => ({ content: `zone: ${zone}`, md5: zone })
  fake.handlers.ConfigBatchListenRequest = ({ configListenContexts }) => ({
    changedConfigs: configListenContexts.filter(({ md5 }) => md5 !== zone),
  })
  const lb = balancer({ discovery: fake.client() })
  lb.follow(
    nacosSource({ serverAddr: fake.serverAddr, grpcPortOffset: 0, protocol: 'grpc', dataId: 'a.yml', interval: 10 }),
  )
  await eventually(() => expect(count('ConfigBatchListenRequest')).toBeGreaterThan(5))
  zone = 'b'
  await eventually(() => expect(lb.snapshot().zone).toBe('b'))
  expect(count('ConfigQueryRequest')).toBe(2)
})

it('keeps two instances of one service, although a connection holds only one', async () => {
  const fake = await fakeNacos()
  const client = fake.client()
  for (const port of [9001, 9002]) await client.register({ ...ORDERS, port })
  expect(fake.instances()).toMatchObject([{ port: 9001 }, { port: 9002 }])
})

it('registers again when the server has dropped a connection that still stands', async () => {
  const fake = await fakeNacos()
  await fake.client({ timeout: '1s', failFast: false }).register(ORDERS)
  await eventually(() => expect(fake.instances()).toHaveLength(1))
  fake.clients.clear()
  await eventually(() => expect(fake.instances()).toHaveLength(1))
})

it('leaves out unhealthy and disabled instances, and lets an operator overrule the metadata weight', async () => {
  const fake = await fakeNacos()
  const metadata = { weight: '3' }
  const hosts = [
    host(1, { healthy: false }),
    host(2, { enabled: false }),
    host(3, { metadata }),
    host(4, { weight: 0, metadata }),
  ]
  fake.handlers.SubscribeServiceRequest = () => infoOf(hosts)
  expect(await watching(fake.client(), 'orders').ports(3, 4)).toMatchObject([{ weight: 3 }, { weight: 0 }])
})

it('tells a missing right to read from "no instances", and needs no right to list', async () => {
  const fake = await fakeNacos()
  fake.handlers.ServiceListRequest = () => failure(403)
  fake.handlers.SubscribeServiceRequest = ({ serviceName }) => (serviceName === 'orders' ? infoOf([]) : failure(403))
  const lb = balancer({ discovery: fake.client() })
  await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'NO_INSTANCE' })
  await expect(lb.choose('billing')).rejects.toMatchObject({ code: 'REGISTRY_UNAUTHORIZED' })
})

it('reads every page of a long list of services', async () => {
  const fake = await fakeNacos()
  const names = Array.from({ length: 2500 }, (_, index) => `s${index}`)
  fake.handlers.ServiceListRequest = ({ pageNo, pageSize }) => ({
    serviceNames: names.slice((pageNo - 1) * pageSize, pageNo * pageSize),
  })
  expect(await fake.client().services()).toEqual(names)
})

it('fails on a push that has no list', async () => {
  const fake = await fakeNacos()
  const seen = watching(fake.client(), 'orders')
  await seen.ports(9001)
  fake.push('NotifySubscriberRequest', infoOf(undefined))
  await eventually(() => expect(seen.errors[0].message).toContain('no list of instances'))
  expect(seen.lists).not.toContainEqual([])
})

it('speaks TLS', async () => {
  const { ca, issue } = certificateAuthority()
  const fake = await fakeNacos({ tls: issue('nacos.test') })
  await watching(fake.client({ tls: { ca, servername: 'nacos.test' } }), 'orders').ports(9001)
  const plain = await fakeNacos()
  await watching(
    plain.client({ serverAddr: plain.serverAddr.replace('http', 'https'), grpcTls: false }),
    'orders',
  ).ports(9001)
  const untrusting = fake.client({ tls: { servername: 'nacos.test' } })
  expect((await watching(untrusting, 'orders').failed()).message).toMatch(/unable to verify/)
})

it.each([
  ['dev', 'dev'],
  ['public', ''],
])('names the namespace %s in the setup and in every request for a config entry', async (namespace, tenant) => {
  const fake = await fakeNacos()
  fake.handlers.ConfigQueryRequest = () => ({ content: 'zone: a' })
  const source = nacosSource({
    serverAddr: fake.serverAddr,
    grpcPortOffset: 0,
    protocol: 'grpc',
    dataId: 'a',
    namespace,
  })
  await follow(balancerFor([]), source).takes('a')
  const bodyOf = (type) => fake.requests.find((request) => request.type === type).body
  expect([...fake.clients.values()]).toMatchObject([{ setup: { tenant } }])
  expect(bodyOf('ConfigBatchListenRequest').configListenContexts).toMatchObject([{ tenant }])
  expect(bodyOf('ConfigQueryRequest')).toMatchObject({ tenant })
})
