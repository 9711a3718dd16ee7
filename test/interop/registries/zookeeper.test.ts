import { promisify } from 'node:util'
import grpc from '@grpc/grpc-js'
import { firstValueFrom } from 'rxjs'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { grpcChannel } from '../../../src/grpc-channel.js'
import { zookeeperDiscovery } from '../../../src/registries/zookeeper/index.js'
import { closedAfterTest, watching } from '../../registries/registration/watching.js'
import { balancer } from '../../support/balancer.js'
import { testDocs } from '../../support/docs.js'
import { eventually } from '../../support/wait.js'
import { freePort } from '../support/server.mjs'
import { startDubbo } from './drivers/dubbo.mjs'
import { startZooKeeper, statusOf, withPlainClient, zookeeper } from './drivers/zookeeper.mjs'
import { running, uniqueName } from './running.js'

const instanceOf = (serviceId, port = 9001) => ({ serviceId, host: '127.0.0.1', port })
const statOf = (server, { instance }, root = '/services') =>
  withPlainClient(server.port, (call) => call('exists', `${root}/${instance.serviceId}/${instance.instanceId}`))

describe('one server', () => {
  const registry = running(zookeeper)

  async function openLink() {
    const link = await registry.link()
    onTestFinished(link.close)
    return link
  }

  test('registers again in a new session after its old one has expired on a silent link', async () => {
    const [name, link] = [uniqueName(), await openLink()]
    await registry.client({ ...link.options, sessionTimeout: '2s' }).register(instanceOf(name))
    const seen = watching(registry.client(), name)
    await seen.ports(9001)
    link.silence()
    await seen.ports()
    link.restore()
    await seen.ports(9001)
  })

  test('keeps its session and its node over a short cut', async () => {
    const [name, link] = [uniqueName(), await openLink()]
    const client = registry.client({ ...link.options, sessionTimeout: '30s' })
    const handle = await client.register(instanceOf(name))
    const seen = watching(client, name)
    await seen.ports(9001)
    const before = await statOf(registry.server, handle)
    link.cut()
    await registry.put(name, { port: 9002 })
    await seen.ports(9001, 9002)
    expect(await statOf(registry.server, handle)).toEqual(before)
  })

  test('removes a node that it deregistered on a silent link, although the session survives', async () => {
    const [name, link] = [uniqueName(), await openLink()]
    const client = registry.client({ ...link.options, sessionTimeout: '60s', timeout: '1s', failFast: false })
    const handle = await client.register(instanceOf(name))
    const seen = watching(registry.client(), name)
    await seen.ports(9001)
    link.silence()
    await expect(handle.deregister()).rejects.toMatchObject({ code: 'REGISTRATION_FAILED' })
    link.restore()
    await seen.ports()
  })

  test("takes over an earlier process's node without a gap, and keeps it when that process goes", async () => {
    const name = uniqueName()
    const earlier = registry.client()
    await earlier.register({ ...instanceOf(name), weight: 2 })
    const seen = watching(registry.client(), name)
    await seen.ports(9001)
    const handle = await registry.client().register({ ...instanceOf(name), weight: 3 })
    const { czxid, ephemeralOwner } = await statOf(registry.server, handle)
    await earlier.close()
    await eventually(() => expect(seen.last).toMatchObject([{ weight: 3 }]))
    // The same node, though whoever stays writes its data again.
    expect(await statOf(registry.server, handle)).toMatchObject({ czxid, ephemeralOwner })
    expect(seen.lists).not.toContainEqual([])
  })

  test('puts back a node that someone deleted, without waiting for a heartbeat', async () => {
    const name = uniqueName()
    const handle = await registry.client({ sessionTimeout: '10m' }).register(instanceOf(name))
    await registry.remove(name, 9001)
    await eventually(async () => expect(await statOf(registry.server, handle)).toBeTruthy())
  })

  test('uses a chroot and a root, which it creates', async () => {
    const client = registry.client({ connectString: `${registry.options.connectString}/shop/prod`, root: 'apps/' })
    expect(await client.services()).toEqual([])
    const handle = await client.register(instanceOf('orders'))
    expect(await statOf(registry.server, handle, '/shop/prod/apps')).toBeTruthy()
    await watching(client, 'orders').ports(9001)
  })

  test.each([
    ['private', 'REGISTRY_UNAUTHORIZED'],
    ['read-only', undefined],
  ])('with digest authentication and %s nodes, reports a wrong password as such', async (acl, codeOfReading) => {
    const as = (password) => registry.client({ root: `/${acl}`, username: 'shop', password, acl })
    await as('right').register(instanceOf('orders'))
    await watching(as('right'), 'orders').ports(9001)

    await expect(as('wrong').register(instanceOf('orders', 9002))).rejects.toMatchObject({
      code: 'REGISTRY_UNAUTHORIZED',
    })
    const seen = watching(as('wrong'), 'orders')
    await eventually(() => expect(seen.failure ?? seen.last).toBeDefined())
    expect(seen.failure?.code).toBe(codeOfReading)
    expect(seen.lists).not.toContainEqual([])
  })

  test('skips and logs a node that it may not read, and fails only when there is no other', async () => {
    const [name, client] = [uniqueName(), registry.client()]
    const open = await client.register(instanceOf(name))
    await registry.client({ username: 'shop', password: 'right', acl: 'private' }).register(instanceOf(name, 9002))
    const seen = watching(client, name)
    await seen.ports(9001)
    expect(seen.logs).toEqual([expect.stringMatching(/no permission for .*9002/)])
    await open.deregister()
    expect(await seen.failed()).toMatchObject({ code: 'REGISTRY_UNAUTHORIZED' })
  })

  test('keeps its session over a cut after it was asked for more than a megabyte of unknown names', async () => {
    const [name, link] = [uniqueName(), await openLink()]
    const client = registry.client({ ...link.options, sessionTimeout: '30s' })
    const handle = await client.register(instanceOf(name))
    const before = await statOf(registry.server, handle)
    const unknown = Array.from({ length: 120 }, (_, index) => String(index).padEnd(10_000, 'x'))
    for (const other of unknown) expect(await firstValueFrom(client.watch(other))).toEqual([])
    link.cut()
    await registry.put(name, { port: 9002 })
    await watching(client, name).ports(9001, 9002)
    expect(await statOf(registry.server, handle)).toEqual(before)
  })

  test('sees the first instance of a service whose root was missing too', async () => {
    const root = `/${uniqueName('root')}/services`
    const seen = watching(registry.client({ root }), 'orders')
    await seen.ports()
    await registry.client({ root }).register(instanceOf('orders'))
    await seen.ports(9001)
  })

  test('follows a thousand instances through a burst of changes', async () => {
    const name = uniqueName()
    const ports = Array.from({ length: 1000 }, (_, index) => 10_000 + index)
    const seen = watching(registry.client({ timeout: '20s', sessionTimeout: '60s' }), name)
    await seen.ports()
    await withPlainClient(registry.server.port, async (call) => {
      const path = (port) => `/services/${name}/${port}`
      await call('mkdirp', `/services/${name}`)
      await Promise.all(
        ports.map((port) => call('create', path(port), Buffer.from(`{"address":"127.0.0.1","port":${port}}`))),
      )
      await Promise.all(ports.slice(500).map((port) => call('remove', path(port))))
    })
    await seen.ports(...ports.slice(0, 500))
    expect(seen.errors).toEqual([])
  })

  describe('with a Dubbo provider that has both protocols on', () => {
    let provider
    beforeAll(async () => {
      provider = await startDubbo(registry.server.port)
    })
    afterAll(() => provider?.stop())

    test('takes the Triple port, though the node gives the other', async () => {
      const [{ instanceId }] = await watching(registry.client(), 'shop').ports(provider.triplePort)
      const node = await withPlainClient(registry.server.port, (call) =>
        call('getData', `/services/shop/${instanceId}`),
      )
      expect(JSON.parse(node).port).toBe(provider.dubboPort)
    })

    test('calls it with JSON and with gRPC', async () => {
      const lb = balancer({ discovery: registry.client(), defaults: { timeout: false } })
      const headers = { 'content-type': 'application/json' }
      const response = await lb.fetch('http://shop/shop.Greeter/greet', { method: 'POST', headers, body: '["ana"]' })
      expect(await response.json()).toBe('hello ana')

      const client = new grpc.Client('shop', grpc.credentials.createInsecure(), {
        channelOverride: grpcChannel(lb, 'shop'),
      })
      onTestFinished(() => client.close())
      // A short StringValue is the tag of field 1, a length and the text.
      const encode = (text) => Buffer.from([0x0a, text.length, ...Buffer.from(text)])
      const decode = (bytes) => String(bytes.subarray(2))
      const call = promisify(client.makeUnaryRequest).bind(client)
      expect(await call('/shop.Greeter/wave', encode, decode, 'ben')).toBe('hello ben')
    })

    testDocs('docs/registries/zookeeper.md', async () => ({
      replace: { '127.0.0.1:2181': registry.options.connectString },
    }))
  })
})

test('an ensemble loses its leader, and the session, the node and the watch all carry on', async () => {
  const members = {}
  for (const id of [1, 2, 3]) members[`server.${id}`] = `127.0.0.1:${await freePort()}:${await freePort()}`
  const servers = await Promise.all([1, 2, 3].map((id) => startZooKeeper({ id, members })))
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.stop()))))
  const connectString = servers.map(({ port }) => `127.0.0.1:${port}`).join(', ')
  const client = closedAfterTest(zookeeperDiscovery({ connectString, timeout: '20s' }))
  const handle = await client.register(instanceOf('orders'))
  const seen = watching(client, 'orders')
  await seen.ports(9001)

  const statuses = await Promise.all(servers.map(({ port }) => statusOf(port)))
  const leader = servers[statuses.findIndex((status) => status.includes('Mode: leader'))]
  const before = await statOf(leader, handle)
  await leader.stop()
  await eventually(() => expect(seen.errors).not.toEqual([]))
  await eventually(() => client.register(instanceOf('orders', 9002)), 60_000)
  await seen.ports(9001, 9002)
  expect(
    await statOf(
      servers.find((server) => server !== leader),
      handle,
    ),
  ).toEqual(before)
  expect(seen.lists).not.toContainEqual([])
})
