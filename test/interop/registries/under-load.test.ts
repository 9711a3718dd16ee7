import { describe, expect, test } from 'vitest'
import { balancer } from '../../support/balancer.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { registryDrivers } from './drivers/index.mjs'
import { reaches, startLoad } from './load.js'
import { running, startProcess, uniqueName } from './running.js'

describe.each(registryDrivers)('$name under load', (driver) => {
  const registry = running(driver)

  test('a rolling restart of three instances loses no call and repeats no POST', async () => {
    const serviceId = uniqueName()
    const start = () => startProcess('service', { adapter: driver.adapter, options: registry.options, serviceId })
    const old = await Promise.all([start(), start(), start()])
    const lb = balancer({ discovery: registry.client() })
    await eventually(() => lb.choose(serviceId))
    const load = startLoad(lb, serviceId)
    await reaches(load, ...old.map(({ ready }) => ready))

    const fresh = []
    for (const instance of old) {
      instance.kill('SIGTERM')
      expect((await instance.ended).code).toBe(0)
      fresh.push(await start())
      await reaches(load, fresh.at(-1).ready)
    }
    await load.stop()
    for (const instance of fresh) instance.kill('SIGKILL')

    const outputs = await Promise.all([...old, ...fresh].map(({ ended }) => ended))
    expect(load.failures).toEqual([])
    expect(outputs.flatMap(({ output }) => output.split('\n').filter(Boolean)).sort()).toEqual(load.posted.sort())
  })

  if (driver.restartable) {
    test('killing the registry, and starting it again empty, costs no call', async () => {
      const serviceId = uniqueName()
      const registrar = registry.client()
      for (const name of ['a', 'b', 'c']) {
        const { host, port } = await backend(name, (_request, response) => setTimeout(() => response.end(name), 20))
        await registrar.register({ serviceId, host, port })
      }
      const lb = balancer({ discovery: registry.client() })
      await eventually(() => lb.choose(serviceId))
      const load = startLoad(lb, serviceId)
      await reaches(load, 'a', 'b', 'c')
      const service = () => lb.snapshot().services[0]

      await registry.server.stop()
      await eventually(() => expect(service().discoveryError).toBeDefined())
      const ageAtFirst = service().listAge
      load.answeredBy.clear()
      await reaches(load, 'a', 'b', 'c')
      expect(service().listAge).toBeGreaterThan(ageAtFirst)

      const sizes = []
      lb.instances(serviceId).subscribe(({ length }) => sizes.push(length))
      registry.server.wipe?.()
      await registry.server.start()
      await eventually(
        () => expect(service()).toMatchObject({ discoveryError: undefined, instances: { length: 3 } }),
        40_000,
      )
      load.answeredBy.clear()
      await reaches(load, 'a', 'b', 'c')
      expect(sizes.filter((size) => size !== 3)).toEqual([])
    })
  }
})
