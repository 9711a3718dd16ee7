// Nacos's address server, on a fake.
import { expect, it, onTestFinished, vi } from 'vitest'
import { nacosSource } from '../../../src/config/index.js'
import { createEnvironment } from '../../../src/core/environment.js'
import { parseOptions } from '../../../src/core/parse-options.js'
import { HttpServers } from '../../../src/registries/adapter/http-servers.js'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { nacosOptionsSchema } from '../../../src/registries/nacos/options.js'
import { ServerList } from '../../../src/registries/nacos/server-list.js'
import { follow } from '../../config/rollout.js'
import { balancerFor } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually, gate } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'
import { fakeNacos } from './fake-grpc.js'
import { fakeHttpNacos } from './fake-http.js'

/** It answers with its `status` and `body` of the moment. */
async function addressServer(body, status = 200) {
  const server = await backend('fake address server', (_, response) => response.writeHead(self.status).end(self.body))
  const self = Object.assign(server, { body, status })
  return self
}

function serverList(options, clock = undefined) {
  const logger = recordingLogger()
  const settings = parseOptions(nacosOptionsSchema, { timeout: '1h', ...options }, 'options')
  const list = closedAfterTest(new ServerList(settings, createEnvironment({ clock, logger, random: () => 0 })))
  return { logs: logger.lines, hosts: async () => (await list.current()).map(({ host }) => host) }
}

it('finds services and config at the servers that it lists, and not at serverAddr', async () => {
  const [listed, other] = [await fakeNacos(), await fakeNacos()]
  listed.handlers.ConfigQueryRequest = () => ({ content: 'zone: a' })
  const { url: endpoint } = await addressServer(`127.0.0.1:${listed.port}\n`)
  await watching(other.client({ endpoint }), 'orders').ports(9001)
  await follow(balancerFor([]), nacosSource({ endpoint, grpcPortOffset: 0, dataId: 'a.yml' })).takes('a')
  expect(other.requests).toEqual([])
})

it('logs in and asks over HTTP at a listed server', async () => {
  const fake = await fakeHttpNacos({
    'POST /nacos/v1/auth/users/login': () => [200, { accessToken: 't' }],
    'GET /nacos/v1/ns/service/list': () => [200, { doms: ['orders'] }],
  })
  const server = await addressServer(`127.0.0.1:${fake.port}`)
  const client = fake.client({ serverAddr: undefined, endpoint: server.url, username: 'u', password: 'p' })
  expect(await client.services()).toEqual(['orders'])
  expect(fake.requests.at(-1).headers.authorization).toBe('Bearer t')
  expect(server.requests).toEqual([expect.objectContaining({ method: 'GET', url: '/nacos/serverlist' })])
})

it.each([
  ['', { namespace: 'a b' }, '/nacos/serverlist?namespace=a+b'],
  ['', { contextPath: '/' }, '/serverlist'],
  ['/own/list?x=1', { namespace: 'dev' }, '/own/list?namespace=dev&x=1'],
])('with the path "%s" and %o, asks for %s', async (path, options, expected) => {
  const server = await addressServer('127.0.1.1')
  await serverList({ endpoint: `127.0.0.1:${server.port}${path}`, ...options }).hosts()
  expect(server.requests.map(({ url }) => url)).toEqual([expected])
})

it('reads a server from each line, up to 100', async () => {
  const server = await addressServer('\ufeff127.0.1.1\r\n\r\n# a remark\n 127.0.1.2:81 \n[::1]:82\nuser:pw@127.0.1.3\n')
  expect(await serverList({ endpoint: server.url }).hosts()).toEqual(['127.0.1.1:8848', '127.0.1.2:81', '[::1]:82'])
  server.body = Array.from({ length: 101 }, (_, index) => `127.0.1.${index + 1}`).join('\n')
  expect(await serverList({ endpoint: server.url }).hosts()).toHaveLength(100)
})

it('asks again once its list is 30s old, and does not wait for that answer', async () => {
  const [clock, server] = [virtualClock(), await addressServer('127.0.1.1')]
  const { hosts } = serverList({ endpoint: server.url }, clock)
  await Promise.all([hosts(), hosts()])
  const answered = gate()
  server.handler = (_, response) => answered.then(() => response.end('127.0.1.2'))
  // A request that is not waited for would reach the server only after the clock has moved on.
  const request = vi.spyOn(HttpServers.prototype, 'request')
  onTestFinished(() => request.mockRestore())
  await clock.advance(29_999)
  await hosts()
  expect(request).not.toHaveBeenCalled()
  await clock.advance(1)
  expect(await hosts()).toEqual(['127.0.1.1:8848'])
  answered.open()
  await eventually(async () => expect(await hosts()).toEqual(['127.0.1.2:8848']))
  expect(server.requests).toHaveLength(2)
})

it.each([
  [200, ''],
  [200, '<html>Welcome</html>'],
  [503, '127.0.1.2'],
])('keeps its list after an answer of %i "%s"', async (status, body) => {
  const [clock, server] = [virtualClock(), await addressServer('127.0.1.1')]
  const { hosts, logs } = serverList({ endpoint: server.url }, clock)
  await hosts()
  Object.assign(server, { status, body })
  await clock.advance(30_000)
  await hosts()
  await eventually(() => expect(logs).toEqual([expect.stringContaining('keeping the known servers of Nacos')]))
  expect(await hosts()).toEqual(['127.0.1.1:8848'])
})

it('tries five times at the start, and afresh for the next caller', async () => {
  const server = await addressServer('', 503)
  const { hosts } = serverList({ endpoint: server.url })
  await expect(hosts()).rejects.toThrow("Nacos's address server answered with status 503")
  expect(server.requests).toHaveLength(5)
  Object.assign(server, { status: 200, body: '127.0.1.1' })
  expect(await hosts()).toEqual(['127.0.1.1:8848'])
})

it('uses serverAddr while the address server has not answered', async () => {
  const server = await addressServer('', 503)
  const { hosts, logs } = serverList({ endpoint: server.url, serverAddr: '127.0.1.9' })
  expect(await hosts()).toEqual(['127.0.1.9:8848'])
  expect(logs).toEqual([expect.stringContaining('status 503')])
})

it('needs one of the two, and takes no credentials in the address', () => {
  expect(() => nacosDiscovery({})).toThrow('needs serverAddr, or an endpoint')
  expect(() => nacosDiscovery({ endpoint: 'http://u:p@127.0.1.1' })).toThrow('without credentials')
})
