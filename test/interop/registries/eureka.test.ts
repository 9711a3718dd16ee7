import { expect, test } from 'vitest'
import { watching } from '../../registries/registration/watching.js'
import { testDocs } from '../../support/docs.js'
import { eventually } from '../../support/wait.js'
import { eureka } from './drivers/eureka.mjs'
import { send } from './drivers/http.mjs'
import { running, uniqueName } from './running.js'

const registry = running(eureka)
const instanceOf = (serviceId, port = 9001) => ({ serviceId, host: '127.0.0.1', port })

test('uses only instances that are UP', async () => {
  const name = uniqueName()
  for (const [index, status] of ['UP', 'DOWN', 'STARTING', 'OUT_OF_SERVICE', 'UNKNOWN'].entries()) {
    await registry.put(name, { port: 9001 + index, status })
  }
  await watching(registry.client(), name).ports(9001)
})

test("leaves an operator's OUT_OF_SERVICE standing through heartbeats and changes", async () => {
  const name = uniqueName()
  const client = registry.client({ heartbeat: '100ms' })
  const handle = await client.register(instanceOf(name))
  const seen = watching(client, name)
  await seen.ports(9001)
  const status = `${registry.url}/apps/${name}/${handle.instance.instanceId}/status`
  await send('PUT', `${status}?value=OUT_OF_SERVICE`)
  await handle.update({ weight: 2 })
  await client.register(instanceOf(name, 9002))
  await seen.ports(9002)
  await send('DELETE', `${status}?value=UP`)
  expect(await seen.ports(9001, 9002)).toMatchObject([{ weight: 2 }, { weight: 1 }])
})

test('keeps its lease for longer than one that nobody renews lasts', async () => {
  const name = uniqueName()
  await registry.client({ heartbeat: '200ms', lease: '2s', zone: 'dc1' }).register(instanceOf(name))
  await registry.put(name, { port: 9002, leaseInfo: { durationInSecs: 5 } })
  const seen = watching(registry.client(), name)
  await seen.ports(9001, 9002)
  expect((await seen.ports(9001))[0].metadata).toEqual({ zone: 'dc1' })
  expect(registry.server.output()).not.toContain(`expired lease for ${name.toUpperCase()}/${name}-127`)
  expect(registry.server.output()).toContain(`expired lease for ${name.toUpperCase()}/${name}-9002`)
})

test('finds a service by its virtual host name, as Spring does', async () => {
  const vipAddress = uniqueName('alias')
  await registry.put(uniqueName(), { port: 9001, vipAddress })
  await watching(registry.client(), vipAddress).ports(9001)
})

test("goes by virtual host names in any letter case, and by the application's name only without one", async () => {
  const name = uniqueName()
  await registry.put(name, { port: 9001, vipAddress: `${name}-canary` })
  const seen = watching(registry.client(), name)
  await seen.ports(9001)
  await registry.put(name, { port: 9002, vipAddress: `other,${name.toUpperCase()}` })
  await registry.put(`${name}-v2`, { port: 9003, vipAddress: name })
  await registry.put(`${name}-v3`, { port: 9004, vipAddress: name.toUpperCase() })
  await seen.ports(9002, 9003, 9004)
})

test('shows its own status in the terms of Eureka, and is UP again after a crash while out of service', async () => {
  const name = uniqueName()
  const statusOf = async ({ instance }) => {
    const answer = await fetch(`${registry.url}/apps/${name}/${instance.instanceId}`, {
      headers: { accept: 'application/json' },
    })
    return (await answer.json()).instance.status
  }
  const client = registry.client({ heartbeat: '1m' })
  expect(await statusOf(await client.register({ ...instanceOf(name, 9002), health: () => false }))).toBe('DOWN')
  const handle = await client.register(instanceOf(name))
  await handle.update({ inService: false })
  expect(await statusOf(handle)).toBe('OUT_OF_SERVICE')
  expect(await statusOf(await registry.client().register(instanceOf(name)))).toBe('UP')
})

test('does not take a wrong path for "no instances"', async () => {
  const seen = watching(registry.client({ url: `${registry.server.url}/wrong` }), 'orders')
  await eventually(() => expect(seen.failure?.message).toContain('status 404'))
  expect(seen.lists).toEqual([])
})

testDocs('docs/registries/eureka.md', async () => ({ replace: { 'http://127.0.0.1:8761': registry.server.url } }))
testDocs('docs/tutorial.md', async () => ({ env: { EUREKA_URL: registry.url } }))
