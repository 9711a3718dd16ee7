import { createHash, randomBytes } from 'node:crypto'
import { openAsBlob, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { z } from 'zod'
import { createClient, del, get, patch, post, put } from '../../../src/client/index.js'
import { compositeDiscovery, createLoadBalancer, staticDiscovery } from '../../../src/index.js'
import { prometheusMetrics } from '../../../src/observe/prometheus/index.js'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { readBody } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { mavenFixture } from '../support/install.mjs'
import { startNacos } from '../support/nacos.mjs'
import { freePort, QUICK_START, scratchFolder, startSpring } from '../support/server.mjs'

const Order = z.object({ id: z.number(), item: z.string() })
const AWKWARD = 'é 日本 ?#%;&=+"'

const endpoints = {
  find: get('/orders/{id}', { response: Order }),
  maybe: get('/orders/{id}', { response: Order, dismiss404: true }),
  create: post('/orders', { body: Order.omit({ id: true }), response: Order }),
  remove: del('/orders/{id}'),
  change: patch('/orders/{id}'),
  checkout: post('/checkout', { response: Order }),
  name: get('/names/{name}/end'),
  file: get('/files/{*path}'),
  exploded: get('/parameters/{ids}{;colour}'),
  csv: get('/parameters/{ids}{;colour}', { collectionFormat: 'csv' }),
  text: put('/text'),
  inCharset: get('/text'),
  form: post('/form', { contentType: 'application/x-www-form-urlencoded' }),
  multipart: post('/multipart', { contentType: 'multipart/form-data' }),
  bytes: post('/bytes'),
  stream: post('/stream', { responseType: 'stream' }),
  gzip: post('/gzip'),
  callAround: post('/call-around'),
}

let nacos
let spring
let lb
let orders

beforeAll(async () => {
  const target = await mavenFixture(new URL('spring-controller', import.meta.url))
  const dead = `http://127.0.0.1:${await freePort()}`
  nacos = await startNacos()
  const properties = {
    'spring.cloud.nacos.discovery.server-addr': nacos.serverAddr,
    'spring.cloud.discovery.client.simple.instances.dead[0].uri': dead,
  }
  // Alibaba's client keeps its logs and caches in the home folder.
  const jvm = [...QUICK_START, `-Duser.home=${scratchFolder('home')}`]
  spring = await startSpring(join(target, 'spring-controller.jar'), properties, { jvm, readyPath: '/v1/orders/7' })
  const discovery = compositeDiscovery([
    staticDiscovery({ dead: [dead] }),
    nacosDiscovery({ serverAddr: nacos.serverAddr }),
  ])
  lb = createLoadBalancer({ discovery })
  orders = createClient(lb, { service: 'orders', path: '/v1', endpoints })
  await eventually(() => lb.choose('orders'), 60_000)
})

afterAll(async () => {
  await lb?.close()
  await Promise.all([spring?.stop(), nacos?.stop()])
})

describe('a Spring controller that registered itself in Nacos', () => {
  it('takes and gives JSON, and empty replies', async () => {
    expect(await orders.find({ params: { id: 7 } })).toEqual({ id: 7, item: 'keel' })
    const { status, headers, body } = await orders.create.response({ body: { item: AWKWARD } })
    expect([status, headers.get('location'), body]).toEqual([201, '/v1/orders/8', { id: 8, item: AWKWARD }])
    expect(await orders.remove({ params: { id: 7 } })).toBeUndefined()
    expect(await orders.maybe({ params: { id: 1 } })).toBeUndefined()
  })

  it.each([AWKWARD, '...', '..;', '%2e%2e', '%2F', 'a.json', '{x}'])('gets %s as one path variable', async (name) => {
    expect(await orders.name({ params: { name } })).toEqual([name])
  })

  it.each(['a/b', '../orders/7', '..\\orders'])('has Tomcat refuse %s, which reaches no other route', async (name) => {
    await expect(orders.name({ params: { name } })).rejects.toMatchObject({ status: 400 })
  })

  it('gets the segments of a catch-all', async () => {
    expect(await orders.file({ params: { path: ['a b', 'é.txt'] } })).toEqual(['/a b/é.txt'])
  })

  it.each(['exploded', 'csv'])('gets path, matrix, query, header and cookie parameters (%s)', async (format) => {
    const params = { ids: [1, 2], colour: ['red', 'é;='] }
    const query = { text: AWKWARD, sizes: [3, 4], since: new Date('2020-01-02T03:04:05.678Z') }
    const seen = await orders[format]({
      params,
      query,
      headers: { 'X-Tags': ['a', 'b'] },
      cookies: { visitor: AWKWARD },
    })
    expect(seen).toEqual({ ...params, ...query, since: query.since.toISOString(), tags: ['a', 'b'], visitor: AWKWARD })
  })

  it('takes text and forms', async () => {
    expect(await orders.text({ body: AWKWARD })).toBe(AWKWARD)
    const body = { name: AWKWARD, sizes: [1, 2] }
    expect(await orders.form({ body })).toEqual(body)
  })

  it.each([
    ['ISO-8859-1', 'é'],
    ['windows-1252', '€'],
    ['GBK', '中文'],
    ['Shift_JIS', '日本'],
    ['UTF-16', 'é😀'],
  ])('answers in %s', async (charset, text) => {
    expect(await orders.inCharset({ query: { charset, text } })).toBe(text)
  })

  it('takes fields, a JSON part and files', async () => {
    const bytes = randomBytes(2_000_000)
    const path = join(scratchFolder('upload'), 'data')
    writeFileSync(path, bytes)
    const names = ['é 日本.bin', 'ends with \\']
    const files = [new File([await openAsBlob(path)], names[0]), new File(['x'], names[1])]
    const order = { id: 1, item: AWKWARD }
    const md5 = createHash('md5').update(bytes).digest('hex')
    expect(await orders.multipart({ body: { note: AWKWARD, order, files } })).toEqual({
      note: AWKWARD,
      order,
      names,
      md5,
    })
  })

  it('takes and gives bytes and streams', async () => {
    const bytes = randomBytes(3_000_000)
    expect((await orders.bytes({ body: bytes })).equals(bytes)).toBe(true)
    const stream = await orders.stream({ body: Readable.from([bytes.subarray(0, 100), bytes.subarray(100)]) })
    expect((await readBody(stream)).equals(bytes)).toBe(true)
  })

  it('takes and gives gzip', async () => {
    const compression = { request: true, response: true }
    const body = Array(1000).fill(AWKWARD)
    const response = await createClient(lb, { service: 'orders', path: '/v1', endpoints, compression }).gzip.response({
      body,
    })
    expect([response.headers.get('content-encoding'), response.body]).toEqual(['gzip', body])
  })

  it('gives problems', async () => {
    const { problem } = await orders.change({ params: { id: 7 } }).catch((error) => error)
    expect(problem).toMatchObject({ status: 409, title: 'Conflict', detail: 'Already shipped', carrier: 'Føroya Post' })
    await expect(orders.find({ params: { id: 'x' } })).rejects.toThrow(/got 400 Bad Request: "Failed to convert 'id'/)
  })

  it('redirects to its own address', async () => {
    expect(await orders.checkout()).toEqual({ id: 7, item: 'keel' })
  })
})

it("has the metric names and labels of Spring's own balancer", async () => {
  const shapesIn = (scrape) => {
    const series = [...scrape.matchAll(/^(loadbalancer_\w+)\{(.*)\}/gm)].filter(
      ([, name]) => !/_(max|bucket)$/.test(name),
    )
    return new Set(series.map(([, name, labels]) => `${name} ${labels.match(/\w+(?==")/g).sort()}`))
  }
  const { registry } = prometheusMetrics(lb)
  await Promise.allSettled([orders.callAround(), lb.fetch('http://dead/'), lb.fetch('http://nobody/')])
  const springs = shapesIn(await (await fetch(`${spring.url}/actuator/prometheus`)).text())
  expect(springs.size).toBe(6)
  expect(shapesIn(await registry.metrics())).toEqual(springs)
})
