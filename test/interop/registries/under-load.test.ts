import { describe, expect, onTestFinished, test } from 'vitest'
import { balancer } from '../../support/balancer.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { registryDrivers } from './drivers/index.mjs'
import { running, startProcess, uniqueName } from './running.js'

const CALLERS = 6
const MAX_CALLS = 200_000

/** Callers that alternate GET and POST without a pause. Each POST has its own body. */
function startLoad(lb, serviceId) {
  const load = { calls: 0, posted: [], failures: [], answeredBy: new Set() }
  let stopped = false
  const caller = async () => {
    while (!stopped && load.calls < MAX_CALLS && load.failures.length < 10) {
      const body = load.calls++ % 2 ? String(load.calls) : undefined
      try {
        const response = await lb.fetch(`http://${serviceId}/`, { method: body ? 'POST' : 'GET', body })
        if (!response.ok) throw new Error(`status ${response.status}`)
        load.answeredBy.add(await response.text())
        if (body) load.posted.push(body)
      } catch (error) {
        load.failures.push(String(error.cause ?? error))
      }
    }
  }
  const callers = Promise.all(Array.from({ length: CALLERS }, caller))
  const stop = async () => {
    stopped = true
    await callers
  }
  onTestFinished(stop)
  return Object.assign(load, { stop })
}

/** Waits until each of these instances has answered, and holds that no call has failed so far. */
async function reaches(load, ...names) {
  const missing = () => names.filter((name) => !load.answeredBy.has(String(name)))
  await eventually(() => load.failures.length > 0 || expect(missing()).toEqual([]))
  expect(load.failures).toEqual([])
}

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

      registry.server.wipe?.()
      await registry.server.start()
      await eventually(
        () => expect(service()).toMatchObject({ discoveryError: undefined, instances: { length: 3 } }),
        40_000,
      )
      load.answeredBy.clear()
      await reaches(load, 'a', 'b', 'c')
    })
  }
})
