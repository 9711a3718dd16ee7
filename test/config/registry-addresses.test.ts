import { expect, it } from 'vitest'
import { dataOf, read } from './support.js'

const nacos = async (address, more = '') =>
  (await dataOf(`spring.cloud.nacos.discovery.server-addr: "${address}"\n${more}`)).discovery.nacos

it("reads a Nacos address as Nacos's Java client does", async () => {
  expect(await nacos('http://127.0.1.1;127.0.1.2:80,http://[::1]/base')).toEqual({
    serverAddr: 'http://127.0.1.1:8848,127.0.1.2:80,http://[::1]:8848/base',
  })
  expect(await nacos('https://127.0.1.1')).toEqual({ serverAddr: 'https://127.0.1.1:8848', grpcTls: false })
  expect(await nacos('127.0.1.1', 'nacos.remote.client.rpc.tls.enable: true')).toMatchObject({ grpcTls: true })
})

it.each([
  ['endpoint: 127.0.1.1', '127.0.1.1:8080/nacos/serverlist'],
  ['endpoint: "127.0.1.1:81", endpoint-port: 82', '127.0.1.1:81/nacos/serverlist'],
  [
    'endpoint: 127.0.1.1, endpoint-port: 82, endpoint-context-path: /c, endpoint-cluster-name: n, endpoint-query-params: a=b',
    '127.0.1.1:82/c/n?a=b',
  ],
])('takes the address server of { %s }, and no server on this machine', async (keys, endpoint) => {
  const { data, unsupported } = await read(`spring.cloud.nacos.discovery: { ${keys} }`)
  expect(data.discovery.nacos).toEqual({ endpoint })
  expect(unsupported.filter((line) => !line.includes('endpoint-port'))).toEqual([])
})

it("takes Nacos's access keys only as a pair, and says that a RAM role is not used", async () => {
  const withKeys = (keys) => nacos('127.0.1.1', `spring.cloud.nacos: { discovery: { ${keys} } }`)
  expect(await withKeys('access-key: a, secret-key: s, signature-region-id: r')).toEqual({
    serverAddr: '127.0.1.1',
    accessKey: 'a',
    secretKey: 's',
    signatureRegionId: 'r',
  })
  expect(await withKeys('access-key: a, secret-key: ""')).toEqual({ serverAddr: '127.0.1.1' })
  expect((await read('spring.cloud.nacos.discovery.ram-role-name: r')).unsupported).toEqual([
    expect.stringContaining('ram-role-name is not used'),
  ])
})

it('finds services by spring.nacos.*, where spring.cloud.nacos.* is silent', async () => {
  const short = 'spring.nacos: { server-addr: 127.0.1.1, discovery: { namespace: dev, group: a } }'
  const options = { serverAddr: '127.0.1.1', namespace: 'dev' }
  expect(await read(short)).toMatchObject({
    data: { discovery: { nacos: { ...options, group: 'a' } } },
    unsupported: [],
  })
  const both = await read(`${short}\nspring.cloud.nacos.discovery.group: b`)
  expect(both.data.discovery.nacos).toEqual({ ...options, group: 'b' })
  expect(both.unsupported).toEqual([expect.stringContaining('spring.nacos.discovery.group is not used')])
})

it.each([
  [{ SPRING_CLOUD_CONSUL_TOKEN: 'long' }, '', 'long'],
  [{ CONSUL_TOKEN: 'short', SPRING_CLOUD_CONSUL_TOKEN: 'long' }, '', 'short'],
  [{ CONSUL_TOKEN: 'short' }, 'discovery.acl-token: own', 'own'],
  [{ CONSUL_TOKEN: 'short' }, 'discovery.acl-token: "", config.acl-token: other', 'short'],
])("takes the token for Consul's discovery from %o and { %s }", async (env, keys, token) => {
  const { discovery } = await dataOf(`spring.cloud.consul: { host: 127.0.1.1, ${keys} }`, { env })
  expect(discovery.consul.token).toBe(token)
})

it.each([
  ['"consul:"', 'http://127.0.1.1:8501'],
  ['"consul:127.0.1.2"', 'http://127.0.1.2:8501'],
  ['["optional:a.yml", "optional:consul://[::1]:8502/a;b"]', 'http://[::1]:8502'],
])('finds services at the agent of the import %s', async (imports, url) => {
  const file = `spring.config.import: ${imports}\nspring.cloud.consul: { host: 127.0.1.1, port: 8501 }`
  expect((await dataOf(file)).discovery.consul.url).toBe(url)
})

it("does not take Eureka's prefer-ip-address for a way of calling", async () => {
  expect((await dataOf('eureka.instance.prefer-ip-address: true')).discovery.eureka).not.toHaveProperty(
    'preferIpAddress',
  )
})

it("takes Consul's datacenter and tags for each service", async () => {
  const { discovery } = await dataOf(
    'spring.cloud.consul.discovery: { datacenters.orders: dc2, server-list-query-tags.orders: "a,b" }',
  )
  expect(discovery.consul.services).toEqual({ orders: { datacenter: 'dc2', queryTags: ['a', 'b'] } })
})
