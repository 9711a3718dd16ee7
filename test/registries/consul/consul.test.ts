import { inspect } from 'node:util'
import { describe, expect, it, onTestFinished } from 'vitest'
import { blockingQuery } from '../../../src/registries/consul/blocking-query.js'
import { describeEntry } from '../../../src/registries/consul/health.js'
import { consulDiscovery } from '../../../src/registries/consul/index.js'
import { balancer } from '../../support/balancer.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { testDocs } from '../../support/docs.js'
import { backend, freePort } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'
import { startFakeConsul } from './fake-agent.mjs'

const ORDERS = { serviceId: 'orders', host: '127.0.0.1', port: 9001 }
const ID = 'orders-127.0.0.1-9001'

async function fakeAgent(settings = {}) {
  const agent = await startFakeConsul(settings)
  onTestFinished(agent.stop)
  const client = (options = {}) => closedAfterTest(consulDiscovery({ url: agent.url, timeout: '20s', ...options }))
  const add = (Port, fields = {}) => agent.register({ ID: `o${Port}`, Name: 'orders', Port, ...fields })
  return Object.assign(agent, { client, add })
}

describe('discovery', () => {
  it('drops critical instances, and keeps those with a warning at their warning weight unless passingOnly', async () => {
    const agent = await fakeAgent()
    for (const [index, Status] of ['passing', 'warning', 'critical'].entries()) {
      agent.add(9001 + index, { Weights: { Passing: 10, Warning: 2 }, Check: { Status } })
    }
    const seen = watching(agent.client(), 'orders')
    expect(await seen.ports(9001, 9002)).toMatchObject([{ weight: 10 }, { weight: 2 }])
    await watching(agent.client({ passingOnly: true }), 'orders').ports(9001)
    agent.setStatus('o9003', 'passing')
    await seen.ports(9001, 9002, 9003)
  })

  it("uses the node's address and name, and reads metadata from Meta and from Spring's old tags", async () => {
    const agent = await fakeAgent()
    agent.add(9001, { Tags: ['plain', 'zone=old', 'query=a=b'], Meta: { zone: 'dc1', secure: 'true', weight: '3' } })
    const [instance] = await watching(agent.client(), 'orders').ports(9001)
    expect(instance).toMatchObject({ instanceId: 'node-1/o9001', host: '127.0.0.1', secure: true, weight: 3 })
    expect(instance.metadata).toEqual({ zone: 'dc1', query: 'a=b', secure: 'true', weight: '3' })
  })

  it('drops an instance whose node is in maintenance, and reads the nulls that Go writes', () => {
    const entry = { Node: { Node: 'n', Address: '127.0.0.1' }, Service: { ID: 'a', Port: 1, Tags: null, Meta: null } }
    expect(describeEntry({ ...entry, Checks: null }, false)).toMatchObject({ port: 1, weight: 1 })
    const Checks = [{ Status: 'passing' }, { CheckID: '_node_maintenance', Status: 'critical' }]
    expect(describeEntry({ ...entry, Checks }, false)).toBeUndefined()
  })

  it('sends the datacenter, namespace, partition, consistency and every tag', async () => {
    const agent = await fakeAgent()
    agent.add(9001, { Tags: ['a', 'b'] })
    agent.add(9002, { Tags: ['a'] })
    agent.add(9003, { Name: 'untagged' })
    const scope = { datacenter: 'dc1', namespace: 'shop', partition: 'eu', consistency: 'stale' }
    const client = agent.client({ ...scope, queryTags: ['a', 'b'] })
    await watching(client, 'orders').ports(9001)
    expect(String(agent.requests[0].query)).toBe('ns=shop&partition=eu&dc=dc1&stale=&tag=a&tag=b')
    expect(await client.services()).toEqual(['orders'])
    const elsewhere = await watching(agent.client({ datacenter: 'dc2' }), 'orders').failed()
    expect(elsewhere.message).toContain('No path to datacenter')
  })

  it.each([
    ['a body that is cut short', (response) => response.write('[', () => response.destroy()), /cannot reach Consul/],
    ['another kind of server', (response) => response.end('[]'), /no X-Consul-Index/],
    ['too many connections', (response) => response.writeHead(429).end(), /status 429/],
    ['a page', (response) => response.setHeader('x-consul-index', 1).end('<html>'), /not JSON/],
    ['an object', (response) => response.setHeader('x-consul-index', 1).end('{}'), /not a list/],
    ['an answer without end', (response) => response.write(Buffer.alloc(65 * 1024 * 1024)), /too large/],
  ])('fails on %s, without waiting for the timeout', async (_what, answer, message) => {
    const { url } = await backend('odd', (_request, response) => answer(response))
    const seen = watching(closedAfterTest(consulDiscovery({ url, timeout: '10m' })), 'orders')
    expect((await seen.failed()).message).toMatch(message)
    expect(seen.lists).toEqual([])
  })

  it('speaks mutual TLS, and refuses a certificate that it does not trust', async () => {
    const { ca, issue } = certificateAuthority()
    const own = issue('client.test')
    const agent = await fakeAgent({ tls: { ...issue('consul.test'), ca, requestCert: true } })
    agent.add(9001)
    await watching(agent.client({ tls: { ...own, ca, servername: 'consul.test' } }), 'orders').ports(9001)
    expect((await watching(agent.client({ tls: own }), 'orders').failed()).message).toMatch(/self.signed/)
  })
})

describe('blocking queries', () => {
  function queryOver(indexes) {
    const clock = virtualClock()
    const sent = []
    const request = async ({ query }) => {
      sent.push({ index: query.index, at: clock.now() })
      return { status: 200, text: '[]', headers: { 'x-consul-index': indexes[sent.length - 1] } }
    }
    const done = (async () => {
      for await (const _answer of blockingQuery({ request }, { path: '/', query: {} }, 1000, clock)) {
        if (sent.length === indexes.length) return sent
      }
    })()
    return clock.advance(10_000).then(() => done)
  }

  it('starts again when the index falls, never blocks on 0, and keeps all 64 bits', async () => {
    const sent = await queryOver(['0', '7', '3', '3', '18446744073709551615', '1'])
    expect(sent.map(({ index }) => index)).toEqual([undefined, '1', '7', undefined, '3', '18446744073709551615'])
  })

  it('lets two requests through at once and then paces the rest', async () => {
    const sent = await queryOver(['1', '2', '3', '4', '5'])
    expect(sent.map(({ at }) => at)).toEqual([0, 0, 100, 200, 300])
  })
})

describe('ACLs', () => {
  const tokens = { 'good-s3cret': '*', 'narrow-s3cret': ['billing'] }

  it.each([
    ['a token that does not exist', 'wrong-s3cret'],
    ['a token without the right', 'narrow-s3cret'],
    ['no token', undefined],
  ])('reports %s as such, never as "no instances"', async (_what, token) => {
    const agent = await fakeAgent({ tokens })
    agent.add(9001)
    const discovery = agent.client({ token })
    const errors = await Promise.all(
      [balancer({ discovery }).choose('orders'), discovery.register(ORDERS), discovery.services()].map((call) =>
        call.catch((error) => error),
      ),
    )
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('REGISTRY_UNAUTHORIZED'))
    expect(inspect(errors, { depth: 10 })).not.toContain('s3cret')
  })

  it('reports a right that is taken away during a watch, and believes the last instance leaving', async () => {
    const rights = ['orders']
    const agent = await fakeAgent({ tokens: { s3cret: rights } })
    agent.add(9001)
    const seen = watching(agent.client({ token: 's3cret', recoveryGrace: 0 }), 'orders')
    await seen.ports(9001)
    rights.pop()
    agent.add(9001)
    expect(await seen.failed()).toMatchObject({ code: 'REGISTRY_UNAUTHORIZED' })
    expect(seen.lists).not.toContainEqual([])
    rights.push('orders')
    await seen.ports(9001)
    agent.deregister('o9001')
    await seen.ports()
  })

  it('sends the token in a header only, without the newline of its file', async () => {
    const agent = await fakeAgent({ tokens })
    const client = agent.client({ token: 'good-s3cret\n' })
    await client.register(ORDERS)
    await watching(client, 'orders').ports(9001)
    expect(agent.requests.filter(({ query }) => query.has('token'))).toEqual([])
  })

  it('believes an empty list where anonymous callers may read', async () => {
    await watching((await fakeAgent({ tokens: { anonymous: '*' } })).client(), 'orders').ports()
  })

  it('keeps the token out of the error when Consul cannot be reached', async () => {
    const client = closedAfterTest(consulDiscovery({ url: `127.0.0.1:${await freePort()}`, token: 's3cret' }))
    const error = await client.services().catch((error) => error)
    expect(error.message).toContain('ECONNREFUSED')
    expect(inspect(error, { depth: 10 })).not.toContain('s3cret')
  })
})

describe('registration', () => {
  it('writes weights, tags and a TTL check that starts as passing, and keeps it passing', async () => {
    const agent = await fakeAgent()
    await agent.client({ tags: ['node'], check: { ttl: '200ms' } }).register({ ...ORDERS, weight: 2.6 })
    expect(agent.requests.find(({ body }) => body).body).toEqual({
      ID,
      Name: 'orders',
      Address: '127.0.0.1',
      Port: 9001,
      Tags: ['node'],
      Meta: { weight: '2.6', secure: 'false' },
      Weights: { Passing: 3, Warning: 1 },
      Check: { Status: 'passing', TTL: '200ms', DeregisterCriticalServiceAfter: '60000ms' },
    })
    agent.setStatus(ID, 'critical')
    await eventually(() => expect(agent.services.get(ID).status).toBe('passing'))
  })

  it('never shows a sick instance as passing, however often the agent removes it', async () => {
    const agent = await fakeAgent()
    const { port } = await backend('sick', (_request, response) => response.writeHead(503).end())
    const seen = watching(agent.client(), 'orders')
    await agent.client({ check: { path: '/health', interval: 20 } }).register({ ...ORDERS, port })
    await agent.client({ check: { ttl: '5s' } }).register({ ...ORDERS, health: () => false })
    for (let rounds = 0; rounds < 2; rounds++) {
      expect([...agent.services.values()].map(({ status }) => status)).toEqual(['critical', 'critical'])
      agent.reap()
      await eventually(() => expect(agent.services.size).toBe(2))
    }
    expect(seen.lists.flat()).toEqual([])
  })

  it.each([
    ['a TTL', {}, 200, 'critical', 'passing'],
    ['an HTTP', { path: '/health' }, 200, 'critical', 'passing'],
    ['an HTTP', { path: '/health' }, 500, 'passing', 'critical'],
  ])(
    'shows the true status of %s check at once after a restart (%j, %i)',
    async (_kind, check, status, before, after) => {
      const agent = await fakeAgent()
      const { port } = await backend('orders', (_request, response) => response.writeHead(status).end())
      agent.register({ ID: 'own', Name: 'orders', Port: port, Check: { Status: before } })
      await agent.client({ check }).register({ ...ORDERS, port, instanceId: 'own' })
      expect(agent.services.get('own')).toMatchObject({ checked: true, status: after })
    },
  )

  it("ends the maintenance that a crashed process of its own began, but not an operator's", async () => {
    const agent = await fakeAgent()
    await agent.client().register({ ...ORDERS, inService: false })
    const handle = await agent.client().register(ORDERS)
    expect(agent.services.get(ID).otherChecks).toEqual([])
    agent.maintain(ID, true, 'a new disk')
    await handle.update({ inService: false })
    await handle.update({ inService: true })
    expect(agent.services.get(ID).otherChecks).toMatchObject([{ Notes: 'a new disk' }])
  })

  it('looks for a service in a datacenter and with tags of its own', async () => {
    const agent = await fakeAgent()
    agent.add(9001, { Tags: ['blue'] })
    agent.add(9002, { Tags: ['green'] })
    const client = agent.client({
      queryTags: ['blue'],
      services: { Orders: { queryTags: ['green'] }, billing: { datacenter: 'dc2' } },
    })
    await watching(client, 'orders').ports(9002)
    expect((await watching(client, 'billing').failed()).message).toContain('No path to datacenter')
  })

  it('asks for an HTTP check, and still notices when the agent has forgotten it', async () => {
    const agent = await fakeAgent()
    await agent.client({ check: { path: '/health', interval: 50, headers: { 'x-probe': 'yes' } } }).register(ORDERS)
    expect(agent.requests.find(({ body }) => body).body.Check).toMatchObject({
      HTTP: 'http://127.0.0.1:9001/health',
      Interval: '50ms',
      Timeout: '5000ms',
      Header: { 'x-probe': ['yes'] },
    })
    agent.wipe()
    await eventually(() => expect(agent.services.has(ID)).toBe(true))
  })

  it('stays in maintenance through an update', async () => {
    const agent = await fakeAgent()
    const handle = await agent.client().register(ORDERS)
    agent.addCheck(ID, `_service_maintenance:${ID}`, 'critical')
    await handle.update({ weight: 2 })
    await watching(agent.client(), 'orders').ports()
  })

  it('refuses metadata that Consul cannot hold, and keeps what it had', async () => {
    const handle = await (await fakeAgent()).client().register(ORDERS)
    await expect(handle.update({ metadata: { 'a.b': 1 } })).rejects.toThrow('metadata["a.b"] must be a key')
    await expect(handle.update({ metadata: { long: 'é'.repeat(257) } })).rejects.toThrow('at most 512 bytes')
    expect(handle.instance.metadata).toEqual({})
  })
})

const withAgent = async () => ({ replace: { '127.0.0.1:8500': `127.0.0.1:${(await fakeAgent()).port}` } })
testDocs('docs/registries/consul.md', withAgent)
testDocs('docs/registration.md', withAgent)
