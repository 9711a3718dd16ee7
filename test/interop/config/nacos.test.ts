import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { bootstrap, loadConfig, nacosSource } from '../../../src/config/index.js'
import { canaryFiles, follow, rollOut } from '../../config/rollout.js'
import { folderWith } from '../../config/support.js'
import { balancer, balancerFor, fetchText } from '../../support/balancer.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { startNacos } from '../support/nacos.mjs'

const login = { username: 'admin', password: 'p@ss word' }
let nacos
let entries = 0

beforeAll(async () => {
  nacos = await startNacos({ login })
})
afterAll(() => nacos?.stop())

async function send(method, fields) {
  const session = await fetch(`${nacos.url}/nacos/v1/auth/login`, { method: 'POST', body: new URLSearchParams(login) })
  const { accessToken } = await session.json()
  const query = new URLSearchParams({ accessToken, group: 'DEFAULT_GROUP', ...fields })
  expect(await (await fetch(`${nacos.url}/nacos/v1/cs/configs?${query}`, { method, body: query })).text()).toBe('true')
}

// Over gRPC the entry is not asked for again within a test, so every change must come by a push.
describe.each([
  { protocol: 'grpc', interval: '1h' },
  { protocol: 'http', interval: '50ms' },
])('over $protocol', (transport) => {
  const sourceOf = (options) => nacosSource({ serverAddr: nacos.serverAddr, ...login, ...transport, ...options })

  it('takes a canary from 5% to 100% under load, with a broken edit in between', async () => {
    const dataId = `canary-${entries++}.yaml`
    const publish = (content) => send('POST', { dataId, content })
    const fileAt = await canaryFiles()
    await publish(fileAt(5))
    const lb = balancer(await loadConfig(folderWith({ 'app.yml': fileAt(5) })('app.yml')))
    lb.follow(sourceOf({ dataId }))
    await rollOut(lb, fileAt, publish)
  })

  it('follows an entry that is created, deleted and created again, in a namespace and a group', async () => {
    const key = { dataId: `app-${entries++}.properties`, group: 'SHOP' }
    const publish = (zone) => send('POST', { ...key, tenant: 'dev', content: `spring.cloud.loadbalancer.zone=${zone}` })
    const seen = follow(balancerFor([]), sourceOf({ ...key, namespace: 'dev' }))
    await seen.refuses(`nacos:SHOP/${key.dataId}: does not exist`)
    await publish('杭州')
    await seen.takes('杭州')
    await send('DELETE', { ...key, tenant: 'dev' })
    await eventually(() => expect(seen.refusals).toHaveLength(2))
    await publish('1.10')
    await seen.takes('1.10')
    expect(seen.zones).toHaveLength(2)
  })

  it('keeps its options while the server is down, and goes on when it is back', async () => {
    const dataId = `app-${entries++}`
    await send('POST', { dataId, content: 'zone: a' })
    const seen = follow(balancerFor([]), sourceOf({ dataId }))
    await seen.takes('a')
    await nacos.stop()
    await seen.refuses('Nacos')
    await nacos.start()
    await send('POST', { dataId, content: 'zone: b' })
    await seen.takes('b')
    expect(new Set(seen.zones)).toEqual(new Set(['a', 'b']))
  })

  it('names a wrong password as the cause, without repeating it', async () => {
    const seen = follow(balancerFor([]), sourceOf({ dataId: 'any', password: 'hunter2' }))
    await seen.refuses('Nacos refused access')
    expect(seen.refusals.join()).not.toContain('hunter2')
  })
})

it("registers and finds a service with a Spring file's Nacos settings", async () => {
  const { port } = await backend('orders')
  const text = `spring.cloud.nacos: { discovery.server-addr: '${nacos.serverAddr}', username: admin, password: '\${SECRET}' }`
  const options = await loadConfig(folderWith({ 'application.yml': text })('application.yml'), {
    env: { SECRET: login.password },
  })
  const lb = balancer(options)
  await options.discovery.register({ serviceId: 'orders', host: '127.0.0.1', port })
  await eventually(async () => expect(await fetchText(lb)).toBe('orders'))
})

it.each(['spring.nacos', 'spring.cloud.nacos'])(
  'imports the entry of the environment that %s names, from a server that an address server lists',
  async (prefix) => {
    const dataId = `app-${entries++}.yml`
    await send('POST', { dataId, content: 'evenkeel.zone: public' })
    await send('POST', { dataId, tenant: 'dev', group: 'SHOP', content: 'evenkeel.zone: dev' })
    const list = await backend('fake address server', (_, response) => response.end(nacos.serverAddr))
    const text = `spring.config.import: nacos:${dataId}
${prefix}.config: { endpoint: '127.0.0.1:${list.port}', namespace: dev, group: SHOP, username: admin, password: ${login.password} }`
    const warnings = []
    const onUnsupported = (found) => warnings.push(...found)
    const { lb, close } = await bootstrap({ folder: folderWith({ 'application.yml': text })(), env: {}, onUnsupported })
    onTestFinished(close)
    expect([lb.snapshot().zone, warnings]).toEqual(['dev', []])
    expect(list.requests[0].url).toBe('/nacos/serverlist?namespace=dev')
  },
)
