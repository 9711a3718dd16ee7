import { expect, it } from 'vitest'
import { dataOf, problemsOf } from './support.js'

const nacos = async (address, more = '') =>
  (await dataOf(`spring.cloud.nacos.discovery.server-addr: "${address}"\n${more}`)).discovery.nacos

it("reads a Nacos address as Nacos's Java client does", async () => {
  expect(await nacos('http://127.0.1.1;127.0.1.2:80,http://[::1]/base')).toEqual({
    serverAddr: 'http://127.0.1.1:8848,127.0.1.2:80,http://[::1]:8848/base',
  })
  expect(await nacos('https://127.0.1.1')).toEqual({ serverAddr: 'https://127.0.1.1:8848', grpcTls: false })
  expect(await nacos('127.0.1.1', 'nacos.remote.client.rpc.tls.enable: true')).toMatchObject({ grpcTls: true })
})

it('does not take an address server for this machine', async () => {
  expect(await problemsOf('spring.cloud.nacos.discovery.endpoint: 127.0.1.1')).toEqual([
    expect.stringContaining('endpoint names an address server'),
  ])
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
