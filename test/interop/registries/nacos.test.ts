import { once } from 'node:events'
import { inspect } from 'node:util'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { closedAfterTest, watching } from '../../registries/registration/watching.js'
import { balancer, reached } from '../../support/balancer.js'
import { testDocs } from '../../support/docs.js'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { startLink } from '../support/link.mjs'
import { startNacos } from '../support/nacos.mjs'
import { freePort } from '../support/server.mjs'
import { uniqueName } from './running.js'

const instanceOf = (serviceId, port = 9001) => ({ serviceId, host: '127.0.0.1', port })

function runningNacos(settings = {}) {
  const self = {
    client: (options = {}) =>
      closedAfterTest(nacosDiscovery({ serverAddr: self.serverAddr, timeout: '10s', interval: '200ms', ...options })),
  }
  beforeAll(async () => void Object.assign(self, await startNacos(settings)))
  afterAll(() => self.stop?.())
  return self
}

describe('r-nacos', () => {
  const nacos = runningNacos()

  describe.each(['grpc', 'http'])('over %s', (protocol) => {
    test('keeps namespaces and groups apart', async () => {
      const name = uniqueName()
      const scopes = [{}, { namespace: 'dev' }, { group: 'shop' }, { namespace: 'dev', group: 'shop' }]
      const clients = scopes.map((scope) => nacos.client({ protocol, ...scope }))
      for (const [index, client] of clients.entries()) await client.register(instanceOf(name, 9001 + index))
      for (const [index, client] of clients.entries()) {
        await watching(client, name).ports(9001 + index)
        expect(await client.services()).toContain(name)
      }
    })

    test('filters by cluster, and prefers one as a locality level', async () => {
      const group = uniqueName()
      await nacos.client({ protocol, group, cluster: 'east' }).register(instanceOf('orders', 9001))
      await nacos.client({ protocol, group, cluster: 'west' }).register(instanceOf('orders', 9002))
      await watching(nacos.client({ protocol, group }), 'orders').ports(9001, 9002)
      const [west] = await watching(nacos.client({ protocol, group, clusters: ['west'] }), 'orders').ports(9002)

      const locality = { levels: [{ key: 'nacos.cluster', value: 'west' }] }
      const lb = balancer({ discovery: nacos.client({ protocol, group }), defaults: { locality } })
      expect(await reached(lb)).toEqual([west.instanceId])
    })

    test('keeps the last instance after an empty list, until it stops taking connections', async () => {
      const [name, server] = [uniqueName(), await backend('orders')]
      const handle = await nacos.client({ protocol }).register(instanceOf(name, server.port))
      const seen = watching(nacos.client({ protocol, recoveryGrace: '1h' }), name)
      await seen.ports(server.port)
      const probed = once(server.server, 'connection')
      await handle.deregister()
      await probed
      expect(seen.last).toHaveLength(1)
      await server.stop()
      await seen.ports()
    })

    test('gets past servers that are down', async () => {
      const serverAddr = [`127.0.0.1:${await freePort(1000)}`, nacos.serverAddr, `127.0.0.1:${await freePort(1000)}`]
      const name = uniqueName()
      const ports = [9001, 9002, 9003, 9004, 9005, 9006]
      for (const port of ports) await nacos.client({ protocol, serverAddr }).register(instanceOf(name, port))
      const seen = watching(nacos.client({ protocol, serverAddr }), name)
      await seen.ports(...ports)
      expect(seen.errors).toEqual([])
    })
  })

  test('detects gRPC, and then needs no poll', async () => {
    const [name, logger] = [uniqueName(), recordingLogger()]
    const seen = watching(nacos.client({ interval: '10m', logger }), name)
    await seen.ports()
    await nacos.client().register(instanceOf(name))
    await seen.ports(9001)
    expect(logger.lines).toEqual([])
  })

  test('settles on HTTP where only that port answers, but not while the server is merely down', async () => {
    const [name, logger, from] = [uniqueName(), recordingLogger(), await freePort(1000)]
    const client = nacos.client({ serverAddr: `127.0.0.1:${from}`, logger })
    const seen = watching(client, name)
    expect((await seen.failed()).message).toContain(`no connection to Nacos at 127.0.0.1:${from + 1000}`)
    expect(logger.lines).toEqual([])

    onTestFinished((await startLink({ port: nacos.port }, { from })).close)
    await seen.ports()
    await client.register(instanceOf(name))
    await seen.ports(9001)
    expect(logger.lines[0]).toContain('answers only over HTTP')
  })

  testDocs('docs/registries/nacos.md', async () => ({ replace: { '127.0.0.1:8848': nacos.serverAddr } }))
})

describe.each(['grpc', 'http'])('r-nacos with a login, over %s', (protocol) => {
  const login = { username: 'shop', password: 's3cret &=é' }
  const nacos = runningNacos({ login: { ...login, tokenSeconds: 2 } })

  test('goes on working after its first token has run out', async () => {
    const client = nacos.client({ protocol, ...login })
    const handle = await client.register(instanceOf('orders'))
    const seen = watching(client, 'orders')
    await seen.ports(9001)

    // A token from after the client's own, so that one is older still when this one is refused.
    const later = await fetch(`${nacos.url}/nacos/v1/auth/login`, { method: 'POST', body: new URLSearchParams(login) })
    const probe = `${nacos.url}/nacos/v1/ns/service/list?accessToken=${(await later.json()).accessToken}`
    await eventually(async () => expect((await fetch(probe)).status).toBe(403))
    await handle.update({ weight: 2 })
    await eventually(() => expect(seen.last).toMatchObject([{ weight: 2 }]))
    expect(seen.errors).toEqual([])
  })

  test.each([
    ['a wrong password', { ...login, password: 'not-s3cret' }],
    ['no login', {}],
  ])('reports %s as such', async (_what, credentials) => {
    const discovery = nacos.client({ protocol, ...credentials })
    const calls = [
      balancer({ discovery }).choose('orders'),
      discovery.register(instanceOf('orders')),
      discovery.services(),
    ]
    const errors = await Promise.all(calls.map((call) => call.catch((error) => error)))
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('REGISTRY_UNAUTHORIZED'))
    expect(inspect(errors, { depth: 10 })).not.toContain('s3cret')
  })
})
