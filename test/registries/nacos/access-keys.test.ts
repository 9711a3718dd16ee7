// On fakes, since only a managed Nacos checks these. The expected signatures were worked out with Python's hmac.
import { inspect } from 'node:util'
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { bootstrap, nacosSource } from '../../../src/config/index.js'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { follow } from '../../config/rollout.js'
import { folderWith } from '../../config/support.js'
import { balancer, balancerFor } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { eventually } from '../../support/wait.js'
import { watching } from '../registration/watching.js'
import { failure, fakeNacos } from './fake-grpc.js'
import { fakeHttpNacos } from './fake-http.js'

/** The last second of 2025, in UTC. */
const NOW = 1_767_225_599_000
const KEYS = { accessKey: 'AK', secretKey: 's3cret-key' }
const ORDERS = { serviceId: 'orders', host: '127.0.0.1', port: 9001 }

beforeEach(() => {
  const now = vi.spyOn(Date, 'now').mockReturnValue(NOW)
  return () => now.mockRestore()
})

const headersOf = (fake, type) => fake.requests.findLast((request) => request.type === type).headers

describe.each([
  {
    name: 'version 1',
    options: KEYS,
    version: {},
    ofTime: 'qDdLkhP28A+J70RCu0KEvMVh5vM=',
    ofService: 'k3HYsF1iQbBQQPwXcs1XpECp1qw=',
    ofListing: 'msNCgoqB32krsPNMgOHka22xSEg=',
    ofEntry: { dev: 'dxYM+glh+iTE3xRy4+Ll7y6uIEY=', public: 'nWZhf0WtUAHnh9ntrDNMIDLBLnw=' },
  },
  {
    name: 'version 4',
    options: { ...KEYS, signatureRegionId: 'cn-hangzhou' },
    version: { signatureVersion: 'v4' },
    ofTime: 'VkGG3knGzLsXglcQSMASWuqk/UE=',
    ofService: 'lYUROZEBR3YKN3m7N5NdDCiY1+k=',
    ofListing: 'dcrsG79GvctnFLJag3pmTS7JPyY=',
    ofEntry: { dev: 'vzPGARCWyuj2rzGmjOPP7Ozqzjo=', public: 'iqdhmFc9YJk/JNh8UW1PuSsjQBU=' },
  },
])('$name', ({ options, version, ofTime, ofService, ofListing, ofEntry }) => {
  const forService = { ak: 'AK', data: `${NOW}@@shop@@orders`, signature: ofService, ...version }

  it('signs naming over gRPC', async () => {
    const fake = await fakeNacos()
    const client = fake.client({ ...options, group: 'shop' })
    await client.register(ORDERS)
    await watching(client, 'orders').ports(9001)
    await client.services()
    expect(headersOf(fake, 'InstanceRequest')).toEqual(forService)
    expect(headersOf(fake, 'SubscribeServiceRequest')).toEqual(forService)
    expect(headersOf(fake, 'ServiceListRequest')).toEqual({
      ...forService,
      data: `${NOW}@@shop@@`,
      signature: ofListing,
    })
  })

  it('signs naming over HTTP, in the parameters', async () => {
    const seen = {}
    const keeping = (name, body) => (_, query) => Object.assign(seen, { [name]: query }) && [200, body]
    const fake = await fakeHttpNacos({
      'POST /nacos/v1/ns/instance': keeping('register', 'ok'),
      'PUT /nacos/v1/ns/instance/beat': keeping('beat', {}),
      'GET /nacos/v1/ns/service/list': keeping('list', { doms: [] }),
    })
    const client = fake.client({ ...options, group: 'shop', heartbeat: 10 })
    await Promise.all([client.register(ORDERS), client.services()])
    const list = { ...forService, data: String(NOW), signature: ofTime }
    await eventually(() => expect(seen).toMatchObject({ register: forService, beat: forService, list }))
  })

  describe.each(['dev', 'public'])('in the namespace %s', (namespace) => {
    const entry = { ...options, dataId: 'a.yml', group: 'shop', namespace }

    it('signs config over gRPC', async () => {
      const fake = await fakeNacos()
      fake.handlers.ConfigQueryRequest = () => ({ content: 'zone: a' })
      const source = nacosSource({ ...entry, serverAddr: fake.serverAddr, grpcPortOffset: 0, protocol: 'grpc' })
      await follow(balancerFor([]), source).takes('a')
      const common = { 'Spas-AccessKey': 'AK', Timestamp: String(NOW), ...version }
      expect(headersOf(fake, 'ConfigQueryRequest')).toEqual({ ...common, 'Spas-Signature': ofEntry[namespace] })
      expect(headersOf(fake, 'ConfigBatchListenRequest')).toEqual({ ...common, 'Spas-Signature': ofTime })
    })

    it('signs config over HTTP, in the headers', async () => {
      const fake = await fakeHttpNacos({ 'GET /nacos/v1/cs/configs': () => [200, 'zone: a'] })
      follow(balancerFor([]), nacosSource({ ...entry, serverAddr: fake.url, protocol: 'http', interval: 10 }))
      await eventually(() => expect(fake.requests.length).toBeGreaterThan(1))
      const common = { 'spas-accesskey': 'AK', timestamp: String(NOW) }
      expect(fake.requests.slice(0, 2)).toMatchObject([
        { method: 'GET', headers: { ...common, 'spas-signature': ofEntry[namespace] } },
        { method: 'POST', headers: { ...common, 'spas-signature': ofTime } },
      ])
    })
  })
})

it("signs each request anew, with that day's key", async () => {
  const fake = await fakeNacos()
  const client = fake.client({ ...KEYS, signatureRegionId: 'cn-hangzhou', group: 'shop' })
  await client.services()
  vi.mocked(Date.now).mockReturnValue(NOW + 1000)
  await client.services()
  expect(headersOf(fake, 'ServiceListRequest').signature).toBe('3KAW1GGGYybEVaCixTrbSQolH2Y=')
})

it('drops the line break after a key that was read from a file', async () => {
  const fake = await fakeNacos()
  await fake.client({ accessKey: 'AK\n', secretKey: 's3cret-key\r\n', group: 'shop' }).services()
  expect(headersOf(fake, 'ServiceListRequest')).toMatchObject({ ak: 'AK', signature: 'msNCgoqB32krsPNMgOHka22xSEg=' })
})

it("reads an import with the keys of a Spring file's config section", async () => {
  const fake = await fakeNacos()
  fake.handlers.ConfigQueryRequest = () => ({ content: 'evenkeel.zone: a' })
  // Spring has no key for the offset of the gRPC port. The HTTP port is never called, as gRPC answers.
  const file = `spring.config.import: nacos:a.yml
spring.cloud.nacos.config: { server-addr: "127.0.0.1:${fake.port - 1000}", namespace: dev, group: shop, access-key: AK, secret-key: s3cret-key }`
  const started = await bootstrap({ folder: folderWith({ 'application.yml': file })(), env: {} })
  onTestFinished(started.close)
  expect(headersOf(fake, 'ConfigQueryRequest')['Spas-Signature']).toBe('dxYM+glh+iTE3xRy4+Ll7y6uIEY=')
})

it.each(['grpc', 'http'])(
  'keeps the secret out of requests, errors and logs when refused over %s',
  async (protocol) => {
    const fake =
      protocol === 'grpc'
        ? await fakeNacos()
        : await fakeHttpNacos({ 'GET /nacos/v1/ns/instance/list': () => [403, 'bad signature'] })
    if (protocol === 'grpc') fake.handlers.SubscribeServiceRequest = () => failure(403, 'bad signature')
    const logger = recordingLogger()
    const lb = balancer({ discovery: fake.client({ ...KEYS, logger }), logger })
    const error = await lb.choose('orders').catch((error) => error)
    expect(error).toMatchObject({ code: 'REGISTRY_UNAUTHORIZED', message: expect.stringContaining('access keys') })
    expect(inspect([error, logger.lines, fake.requests, lb.snapshot()], { depth: 20 })).not.toContain('s3cret')
  },
)

it.each([
  [{ accessKey: 'AK' }, /must be given together/],
  [{ secretKey: 's3cret' }, /must be given together/],
  [{ accessKey: 's3cret key', secretKey: 's3cret' }, /accessKey must be printable/],
])('refuses %o without repeating it', (keys, message) => {
  const create = () => nacosDiscovery({ serverAddr: '127.0.1.1', ...keys })
  expect(create).toThrow(message)
  expect(create).not.toThrow('s3cret')
})
