// Sessions, rate limits and stored routes on real Redis servers, through each kind of failover.
import { createHash } from 'node:crypto'
import { expect, it, onTestFinished } from 'vitest'
import { Browser } from '../../gateway/security/provider.js'
import { later, provider, site } from '../../gateway/security/site.js'
import { route } from '../../gateway/support.js'
import { eventually } from '../../support/wait.js'
import { askRedis, startRedis, startSentinel } from '../gateway/servers.mjs'
import { startLink } from '../support/link.mjs'
import { freePort } from '../support/server.mjs'

const PATIENCE = 60_000
const TOKEN = 'a-token-of-some-length'
const STORED = [...'abcdefghijkl']

async function started(starting) {
  const server = await starting
  onTestFinished(() => server.stop())
  return server
}

const startNode = (...more) => started(startRedis('--repl-diskless-sync-delay', '0', ...more))
const follows = (replica) =>
  eventually(async () => expect(await askRedis(replica, 'INFO', 'replication')).toContain('link_status:up'), PATIENCE)

async function pair() {
  const primary = await startNode()
  const replica = await startNode('--replicaof', '127.0.0.1', String(primary.port))
  await follows(replica)
  return { primary, replica }
}

async function caughtUp(primary, replica) {
  const offsetOf = async (node) =>
    Number(/master_repl_offset:(\d+)/.exec(await askRedis(node, 'INFO', 'replication'))[1])
  const written = await offsetOf(primary)
  await eventually(async () => expect(await offsetOf(replica)).toBeGreaterThanOrEqual(written))
}

/** A relay stands for the one address of a managed Redis. */
async function oneAddress(cutOff) {
  const { primary, replica } = await pair()
  const target = { port: primary.port }
  const link = await startLink(target)
  onTestFinished(() => link.close())
  const failOver = async () => {
    await caughtUp(primary, replica)
    await askRedis(replica, 'REPLICAOF', 'NO', 'ONE')
    target.port = replica.port
    await cutOff({ primary, replica, link })
  }
  return { redis: { host: '127.0.0.1', port: link.port }, failOver }
}

async function sentinel(signal) {
  const { primary, replica } = await pair()
  const watcher = await started(startSentinel(primary, 'sentinel-secret'))
  await eventually(() => expect(watcher.output()).toContain('+slave'))
  const nodes = `127.0.0.1:${await freePort()}, 127.0.0.1:${watcher.port}`
  const failOver = () => caughtUp(primary, replica).then(() => primary.signal(signal))
  return { redis: { sentinel: { master: 'main', nodes, password: 'sentinel-secret' } }, failOver }
}

async function cluster(signal) {
  const nodes = []
  for (let count = 0; count < 6; count++) {
    const bus = String(await freePort())
    const node = await startNode('--cluster-enabled', 'yes', '--cluster-port', bus, '--cluster-node-timeout', '1500')
    if (count < 3) await askRedis(node, 'CLUSTER', 'ADDSLOTSRANGE', count * 5462, Math.min(16_383, count * 5462 + 5461))
    for (const other of nodes) await askRedis(other, 'CLUSTER', 'MEET', '127.0.0.1', node.port, bus)
    nodes.push(node)
  }
  for (const [index, replica] of nodes.slice(3).entries()) {
    await eventually(async () =>
      askRedis(replica, 'CLUSTER', 'REPLICATE', await askRedis(nodes[index], 'CLUSTER', 'MYID')),
    )
    await follows(replica)
  }
  for (const node of nodes)
    await eventually(async () => {
      expect(await askRedis(node, 'CLUSTER', 'INFO')).toContain('state:ok')
      expect((await askRedis(node, 'CLUSTER', 'NODES')).match(/slave/g)).toHaveLength(3)
    })
  // The limiter's keys are on that one, and a third of the routes.
  const failOver = async () => {
    const slot = await askRedis(nodes[0], 'CLUSTER', 'KEYSLOT', '{limited.all}')
    const index = Math.floor(slot / 5462)
    await caughtUp(nodes[index], nodes[index + 3])
    nodes[index].signal(signal)
  }
  return { redis: { cluster: { nodes: nodes.slice(0, 3).map(({ port }) => `127.0.0.1:${port}`) } }, failOver }
}

it.each([
  [
    'the primary behind one address is demoted',
    () => oneAddress(({ primary, replica }) => askRedis(primary, 'REPLICAOF', '127.0.0.1', replica.port)),
  ],
  ['the connection goes silent', () => oneAddress(({ link }) => [link.silence(), link.restore()])],
  ["Sentinel's primary dies", () => sentinel('SIGKILL')],
  ["Sentinel's primary freezes", () => sentinel('SIGSTOP')],
  ['a primary of a Cluster dies', () => cluster('SIGKILL')],
  ['a primary of a Cluster freezes', () => cluster('SIGSTOP')],
])('keeps sessions, limits and routes when %s', async (_, setUp) => {
  const { redis, failOver } = await setUp()
  const limit = { replenishRate: 1, replenishPeriod: '1h', burstCapacity: 1 }
  const limiter = { name: 'RequestRateLimiter', args: { keyResolver: '#{@routeKeyResolver}', redisRateLimiter: limit } }
  const routes = [
    { id: 'limited', ...route('no://op', 'Path=/open/limited', limiter) },
    route('no://op', 'Path=/,/open/logo'),
  ]
  const options = { redis, routes, admin: { port: 0, token: TOKEN }, redisRouteDefinitionRepository: { enabled: true } }
  const { url, adminUrl, gateway, get, logger } = await site({ permit: '/open/**' }, options)
  const store = async (id) => {
    const headers = { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/json' }
    const body = JSON.stringify({ uri: 'no://op', predicates: [`Path=/open/${id}`] })
    expect((await fetch(`${adminUrl}/actuator/gateway/routes/${id}`, { method: 'POST', headers, body })).status).toBe(
      201,
    )
  }
  const all = (ask) => Promise.all(STORED.map(ask)).then((answers) => [...new Set(answers.map(({ status }) => status))])
  const browsers = STORED.map(() => new Browser())
  for (const browser of browsers) await browser.visit(url)
  for (const id of STORED) await store(id)
  await gateway.refresh()
  expect([(await get('/open/limited')).status, (await get('/open/limited')).status]).toEqual([200, 429])

  await failOver()
  const lost = []
  await eventually(async () => {
    const isRead = await gateway.refresh().then(
      () => true,
      () => false,
    )
    lost.push(
      ...(await all((id) => get(`/open/${id}`))),
      ...(await all((_, index) => browsers[index].send(`${url}/open/logo`))),
    )
    expect([isRead, await all((_, index) => browsers[index].send(url)), (await get('/open/limited')).status]).toEqual([
      true,
      [200],
      429,
    ])
  }, PATIENCE)
  expect(lost.filter((status) => status !== 200)).toEqual([])

  await store('later')
  await gateway.refresh()
  expect([(await get('/open/later')).status, (await new Browser().visit(url, 'ben')).status]).toEqual([200, 200])
  expect(logger.lines.join()).not.toContain('sentinel-secret')
})

it.each([{ sentinel: { master: 'main', nodes: '127.0.0.1:9' } }, { cluster: { nodes: '127.0.0.1:9' } }])(
  'starts while %j is down, and serves open paths',
  async (redis) => {
    const { get } = await site({ permit: '/plain' }, { redis })
    const headers = { cookie: `SESSION=${'a'.repeat(43)}` }
    expect([(await get('/plain', { headers })).status, (await get('/', { headers })).status]).toEqual([200, 503])
  },
)

it.each([
  [{ sentinel: { nodes: '127.0.0.1:9' } }, 'sentinel needs master'],
  [{ cluster: { nodes: 'no-port' } }, 'cluster.nodes has "no-port", which is not host:port'],
])('refuses %j once something needs Redis', async (redis, message) => {
  await site({ session: { store: 'memory' } }, { redis })
  await expect(site({}, { redis })).rejects.toThrow(message)
})

it('keeps a refreshed token that Redis did not take, as the old one is spent', async () => {
  const server = await startNode()
  const { url, browser } = await site({}, { redis: { host: '127.0.0.1', port: server.port } })
  await browser.visit(url)
  provider.tamper = () => askRedis(server, 'CONFIG', 'SET', 'min-replicas-to-write', '1')
  later(545)
  expect((await browser.send(url)).status).toBe(200)
  provider.tamper = () => {}
  await askRedis(server, 'CONFIG', 'SET', 'min-replicas-to-write', '0')
  // Redis refused to take the lock off, too.
  await askRedis(server, 'DEL', 'none', ...(await askRedis(server, 'KEYS', '*:lock')))
  later(601)
  expect([(await browser.send(url)).status, provider.hits['/token']]).toEqual([200, 3])
})

it('opens and refreshes a session as ce97781 stored it', async () => {
  const server = await startNode()
  const { url, browser } = await site({}, { redis: { host: '127.0.0.1', port: server.port } })
  await browser.visit(url)
  const [ownKey] = await askRedis(server, 'KEYS', '*')
  const {
    caller,
    tokens: { access, refresh, endsAt, renewAt },
  } = JSON.parse(await askRedis(server, 'GET', ownKey))
  const id = 'b'.repeat(43)
  const stored = {
    login: 'sso',
    realm: `gateway ${provider.issuer}`,
    caller,
    tokens: { access, refresh, endsAt, renewAt },
  }
  await askRedis(
    server,
    'SET',
    `evenkeel:session:${createHash('sha256').update(id).digest('base64url')}`,
    JSON.stringify(stored),
    'EX',
    600,
  )
  browser.cookies.set('SESSION', id)
  const tokenSent = async () => JSON.parse((await browser.send(url)).text).headers.authorization
  expect(await tokenSent()).toBe(`Bearer ${access}`)
  later(601)
  expect([await tokenSent(), provider.hits['/token']]).toEqual([expect.not.stringContaining(access), 2])
})
