// What the real server of the interop suite cannot be made to show, on a fake.
import { inspect } from 'node:util'
import { gzipSync } from 'node:zlib'
import { expect, it } from 'vitest'
import { eurekaDiscovery } from '../../../src/registries/eureka/index.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { backend, freePort } from '../../support/servers.js'
import { closedAfterTest, watching } from '../registration/watching.js'

const INFO = { hostName: 'localhost', ipAddr: '127.0.0.1', status: 'UP', port: { $: '9001', '@enabled': 'true' } }
const ORDERS = { serviceId: 'orders', host: '127.0.0.1', port: 9001 }

const answering = (instance) => (_request, response) => response.end(JSON.stringify({ application: { instance } }))
const refusing = (status) => (_request, response) => response.writeHead(status).end()
const client = (options) => closedAfterTest(eurekaDiscovery({ timeout: '20s', ...options }))

it("reads an old server's bare instance, and takes the zone from Amazon's data centre info", async () => {
  const dataCenterInfo = { metadata: { 'availability-zone': 'eu-1a' } }
  const { url } = await backend('old', answering({ ...INFO, dataCenterInfo, metadata: { '@class': 'EmptyMap' } }))
  const [instance] = await watching(client({ url }), 'orders').ports(9001)
  expect([instance.host, instance.metadata]).toEqual(['localhost', { zone: 'eu-1a' }])
  expect(await watching(client({ url, preferIpAddress: true }), 'orders').ports(9001)).toMatchObject([
    { host: '127.0.0.1' },
  ])
})

it('moves past servers that are down or failing, and stays with the one that works', async () => {
  const [failing, working] = [await backend('failing', refusing(503)), await backend('working', answering([INFO]))]
  const url = `127.0.0.1:${await freePort()}, ${failing.url}/eureka/,${working.url}/eureka/v2`
  const registry = client({ url })
  await watching(registry, 'orders').ports(9001)
  await watching(registry, 'billing').ports(9001)
  expect(failing.requests).toHaveLength(1)
  const paths = ['apps/ORDERS', 'vips/orders', 'apps/BILLING', 'vips/billing']
  expect(working.requests.map((request) => request.url)).toEqual(paths.map((path) => `/eureka/v2/${path}`))
})

it.each([401, 403])('moves past a server that refuses with %i, and reads a compressed answer', async (status) => {
  const compressing = (_request, response) =>
    response.setHeader('content-encoding', 'gzip').end(gzipSync(JSON.stringify({ application: { instance: [INFO] } })))
  const servers = [await backend('refusing', refusing(status)), await backend('working', compressing)]
  const seen = watching(client({ url: servers.map(({ url }) => url) }), 'orders')
  await seen.ports(9001)
  expect([seen.errors, servers[1].requests[0].headers['accept-encoding']]).toEqual([[], 'gzip'])
})

it('sends credentials from the options or from the URL, and reports wrong ones without showing them', async () => {
  const expected = `Basic ${btoa('shop:p@ss:s3cret')}`
  const { url, port } = await backend('guarded', (request, response) =>
    (request.headers.authorization === expected ? answering([INFO]) : refusing(401))(request, response),
  )
  await watching(client({ url, username: 'shop', password: 'p@ss:s3cret' }), 'orders').ports(9001)
  await watching(client({ url: `http://shop:p%40ss%3As3cret@127.0.0.1:${port}` }), 'orders').ports(9001)

  const wrong = client({ url: `http://shop:s3cret@127.0.0.1:${port}` })
  const errors = [await watching(wrong, 'orders').failed(), await wrong.register(ORDERS).catch((error) => error)]
  expect(errors).toMatchObject([{ code: 'REGISTRY_UNAUTHORIZED' }, { code: 'REGISTRY_UNAUTHORIZED' }])
  expect(inspect(errors, { depth: 10 })).not.toContain('s3cret')
})

it('takes a refused read for a server that is warming up, and a refused write for CSRF protection', async () => {
  const registry = client({ url: (await backend('starting', refusing(403))).url })
  await expect(registry.services()).rejects.toMatchObject({
    code: 'DISCOVERY_FAILED',
    message: expect.stringContaining('just started'),
  })
  await expect(registry.register(ORDERS)).rejects.toThrow('CSRF')
})

it('speaks TLS', async () => {
  const { ca, issue } = certificateAuthority()
  const { url } = await backend('secure', answering([INFO]), { tls: issue('eureka.test') })
  await watching(client({ url, tls: { ca, servername: 'eureka.test' } }), 'orders').ports(9001)
  expect((await watching(client({ url }), 'orders').failed()).message).toMatch(/unable to verify/)
})

it('refuses a metadata key that would break the XML that other clients read', async () => {
  const { url, requests } = await backend('unused')
  await expect(client({ url }).register({ ...ORDERS, metadata: { 'a b': 1 } })).rejects.toThrow('metadata["a b"] must')
  expect(requests).toEqual([])
})
