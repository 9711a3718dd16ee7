import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { balancer, fetchText, tally } from '../../support/balancer.js'
import { backends } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { mavenFixture } from '../support/install.mjs'
import { QUICK_START, scratchFolder, startSpring } from '../support/server.mjs'
import { registryDrivers } from './drivers/index.mjs'
import { running, uniqueName } from './running.js'

const SPRING_METADATA = { zone: 'dc1', weight: '4', version: 'v7' }

describe.each(registryDrivers)('a Spring Cloud application and $name', (driver) => {
  const registry = running(driver)
  const peerName = uniqueName('Spring-Peer')
  let peer

  beforeAll(async () => {
    const jar = join(await mavenFixture(new URL('fixtures/spring-peer', import.meta.url)), 'spring-peer.jar')
    const metadata = (prefix) =>
      Object.fromEntries(Object.entries(SPRING_METADATA).map(([key, value]) => [`${prefix}.${key}`, value]))
    const properties = {
      'spring.application.name': peerName,
      'spring.cloud.loadbalancer.zone': 'dc1',
      ...registry.springProperties(metadata),
    }
    // Nacos's client keeps logs and a cache in the home folder.
    const jvm = [...QUICK_START, `-Duser.home=${scratchFolder('home')}`]
    peer = await startSpring(jar, properties, { readyPath: '/hello', jvm })
  })
  afterAll(() => peer?.stop())

  const ask = (path) => fetch(peer.url + path)
  const seenBySpring = async (name) => (await ask(`/instances/${name}`)).json()

  test('we call it by name, and see its zone, weight and version', async () => {
    const lb = balancer({ discovery: registry.client(), defaults: { canary: { header: 'version' } } })
    const init = { headers: { version: 'v7' } }
    await eventually(async () => expect(await fetchText(lb, `http://${peerName}/hello`, init)).toBe('spring'), 60_000)
    expect(await lb.choose(peerName)).toMatchObject({
      port: peer.port,
      secure: false,
      weight: 4,
      metadata: SPRING_METADATA,
    })
  })

  test('it calls us through Spring Cloud LoadBalancer, by our zone and weight, and follows our changes', async () => {
    const [serviceId, client] = [uniqueName(), registry.client()]
    const [light, heavy, far] = await backends('light', 'heavy', 'far')
    const register = ({ host, port }, weight, zone) =>
      client.register({ serviceId, host, port, weight, metadata: { zone, version: 'v2' } })
    const handles = await Promise.all([register(light, 1, 'dc1'), register(heavy, 4, 'dc1'), register(far, 1, 'dc2')])
    const calls = (count) => tally(count, async () => (await ask(`/call/${serviceId}`)).text())
    const seenAs = (uri, metadata) => ({ uri, metadata: expect.objectContaining(metadata) })

    await eventually(async () => expect(await seenBySpring(serviceId)).toHaveLength(3))
    expect(await seenBySpring(serviceId)).toContainEqual(seenAs(heavy.url, { zone: 'dc1', weight: '4', version: 'v2' }))
    const counts = await calls(100)
    expect(Object.keys(counts).sort()).toEqual(['heavy', 'light'])
    // 80, but for Eureka's client, which shuffles its list each second.
    expect(counts.heavy).toBeGreaterThan(65)

    await handles[2].update({ metadata: { version: 'v3' } })
    await Promise.all([handles[0].deregister(), handles[1].deregister()])
    await eventually(async () => expect(await seenBySpring(serviceId)).toEqual([seenAs(far.url, { version: 'v3' })]))
    expect(await calls(5)).toEqual({ far: 5 })
  })

  test('it sees a secure instance of ours as https', async () => {
    const serviceId = uniqueName()
    await registry.client().register({ serviceId, host: '127.0.0.1', port: 9443, secure: true })
    await eventually(async () =>
      expect(await seenBySpring(serviceId)).toMatchObject([{ uri: 'https://127.0.0.1:9443' }]),
    )
  })
})
