// What the real servers of the interop suite cannot be made to show.
import { expect, it } from 'vitest'
import { configServerSource, nacosSource } from '../../src/config/index.js'
import { balancerFor } from '../support/balancer.js'
import { backend, freePort } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { follow } from './rollout.js'

const sourceAt = (url, options = {}) =>
  configServerSource({ url, application: 'shop', interval: 10, env: {}, ...options })

it("moves on to a config server that answers, logs in, and takes an old server's plain values once", async () => {
  const propertySources = [{ name: 'https://u:hunter2@git/shop.yml', source: { zone: 7, 'defaults.hedge': true } }]
  const fake = await backend('fake config server', (_, response) => response.end(JSON.stringify({ propertySources })))
  const options = {
    username: 'u',
    password: 'p',
    headers: { 'x-config-token': 't' },
    env: { SPRING_PROFILES_ACTIVE: 'a,b' },
  }
  const seen = follow(balancerFor([]), sourceAt([`127.0.0.1:${await freePort()}`, `${fake.url}/config/`], options))
  await eventually(() => expect(fake.requests.length).toBeGreaterThan(3))
  expect(seen.zones).toEqual(['7'])
  expect(fake.requests[0]).toMatchObject({
    url: '/config/shop/a%2Cb',
    headers: { authorization: 'Basic dTpw', 'x-config-token': 't' },
  })
  propertySources[0].source.zoen = 1
  await seen.refuses('Invalid configuration: config-server:shop.yml: zoen is not an option')
})

it.each([
  [401, '', 'The config server refused access'],
  [200, '<html>', 'is not JSON'],
  [200, '{"propertySources":[7]}', 'has no "propertySources"'],
])('reports an answer of %i %s', async (status, body, expected) => {
  const fake = await backend('fake config server', (_, response) => response.writeHead(status).end(body))
  await follow(balancerFor([]), sourceAt(fake.url)).refuses(expected)
})

it("refuses an entry that is too large, and chooses among an entry's profiles", async () => {
  let content = `zone: ${'a'.repeat(1024 * 1024)}`
  const fake = await backend('fake Nacos', (_, response) => response.end(content))
  const options = { serverAddr: fake.url, protocol: 'http', dataId: 'a', interval: 10, profiles: ['eu'] }
  const seen = follow(balancerFor([]), nacosSource(options))
  await seen.refuses('nacos:DEFAULT_GROUP/a: is larger than 1 MiB')
  content = 'zone: a\n---\nspring.profiles: eu\nzone: b\n---\nspring.profiles: us\nzone: c'
  await seen.takes('b')
})

it('checks its options at construction', () => {
  expect(() => nacosSource({ serverAddr: 'a', dataid: 'a' })).toThrow('did you mean "dataId"')
  expect(() => sourceAt('http://u:p@a')).toThrow('without credentials')
})
