import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { startNacos } from '../support/nacos.mjs'
import { scratchFolder } from '../support/server.mjs'
import { startOurGateway } from './servers.mjs'

it('follows the routes of a Nacos entry, and keeps them when a bad version comes', async () => {
  const nacos = await startNacos()
  onTestFinished(() => nacos.stop())
  const service = await backend('orders')
  const publish = (predicate) => {
    const content = `spring.cloud.gateway.routes:\n  - id: live\n    uri: lb://orders\n    predicates: ['${predicate}']`
    const body = new URLSearchParams({ dataId: 'routes.yml', group: 'EDGE', content })
    return fetch(`${nacos.url}/nacos/v1/cs/configs`, { method: 'POST', body })
  }
  await publish('Path=/one')
  const file = join(scratchFolder('gateway'), 'evenkeel.yml')
  writeFileSync(file, `discovery: { static: { orders: ['${service.url}'] } }`)
  const gateway = await startOurGateway(file, { args: ['--nacos', `${nacos.serverAddr}/EDGE/routes.yml`] })
  onTestFinished(() => gateway.stop())
  const status = async (path) => (await fetch(gateway.url + path)).status

  await eventually(async () => expect(await status('/one')).toBe(200))
  await publish('Path=/two')
  await eventually(async () => expect([await status('/one'), await status('/two')]).toEqual([404, 200]))
  await publish('Pth=/three')
  await eventually(() => expect(gateway.output()).toContain('(route "live") names the unknown predicate "Pth"'))
  expect(await status('/two')).toBe(200)
}, 1_800_000)
