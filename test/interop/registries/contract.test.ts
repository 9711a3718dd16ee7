import { once } from 'node:events'
import { describe, expect, onTestFinished, test } from 'vitest'
import { watching } from '../../registries/registration/watching.js'
import { recordingLogger } from '../../support/logger.js'
import { eventually } from '../../support/wait.js'
import { drivers, registryDrivers } from './drivers/index.mjs'
import { running, startProcess, uniqueName } from './running.js'

const host = '127.0.0.1'

describe.each(drivers)('$name', (driver) => {
  const registry = running(driver)
  const registers = registryDrivers.includes(driver)

  async function openLink() {
    const link = await registry.link()
    onTestFinished(link.close)
    return link
  }

  /** Lists an instance in a way that lasts: registered and kept alive where that can be done. */
  const keep = (client, serviceId, port) =>
    registers ? client.register({ serviceId, host, port }) : registry.put(serviceId, { port })

  test('follows an instance being added, changed and removed, and the last one leaving', async () => {
    const name = uniqueName()
    await registry.put(name, { port: 9001 })
    const seen = watching(registry.client(), name)
    expect(await seen.ports(9001)).toMatchObject([{ host, secure: false, weight: 1 }])

    await registry.put(name, { port: 9002 })
    await seen.ports(9001, 9002)

    await registry.put(name, { port: 9002, weight: 7 })
    await eventually(() => expect(seen.last.find(({ port }) => port === 9002).weight).toBe(7))

    await registry.remove(name, 9001)
    await seen.ports(9002)
    await registry.remove(name, 9002)
    await seen.ports()

    await registry.put(name, { port: 9003 })
    await seen.ports(9003)
    await registry.remove(name, 9003)
  })

  test('answers an unknown service with an empty list, and sees it appear', async () => {
    const name = uniqueName()
    const seen = watching(registry.client(), name)
    await seen.ports()
    expect(seen.errors).toEqual([])
    await registry.put(name, { port: 9001 })
    await seen.ports(9001)
    await registry.remove(name, 9001)
  })

  test('finds a name in any letter case, whether it is there already or comes later', async () => {
    const [early, late] = [uniqueName('Order-Service'), uniqueName('Late-Service')]
    await registry.put(early, { port: 9001 })
    const client = registry.client()
    for (const spelling of [early, early.toLowerCase(), early.toUpperCase()]) {
      const seen = watching(client, spelling)
      await seen.ports(9001)
      expect(seen.lists[0]).toHaveLength(1)
    }

    const seen = watching(client, late.toLowerCase())
    await seen.ports()
    await registry.put(late, { port: 9002 })
    await seen.ports(9002)
    await registry.remove(early, 9001)
    await registry.remove(late, 9002)
    await seen.ports()
  })

  test('skips a malformed entry, says so once, and keeps the rest', async () => {
    const name = uniqueName()
    await registry.put(name, { port: 9001 })
    await registry.putMalformed(name)
    const seen = watching(registry.client(), name)
    await seen.ports(9001)
    await eventually(() => expect(seen.logs).toEqual([expect.stringContaining('skipped a malformed instance')]))
    await registry.put(name, { port: 9002 })
    await seen.ports(9001, 9002)
    // A watch that failed and began again, as over dnsmasq's restart, says it again.
    expect(seen.logs.length).toBeLessThanOrEqual(1 + seen.errors.length)
  })

  test.each(['..', 'a/b', 'a?b#c%', 'zakázky'])('has no instances under the odd name %s', async (name) => {
    const seen = watching(registry.client(), name)
    await seen.ports()
    expect(seen.errors).toEqual([])
  })

  test('lets one watch of a service end without disturbing another', async () => {
    const name = uniqueName()
    await registry.put(name, { port: 9001 })
    const client = registry.client()
    const [leaving, staying] = [watching(client, name), watching(client, name)]
    await Promise.all([leaving.ports(9001), staying.ports(9001)])
    leaving.stop()
    await staying.ports(9001)
    await registry.remove(name, 9001)
    await staying.ports()
    expect(leaving.last).toHaveLength(1)
  })

  test('notices a silent link, never reports it as "no instances", and catches up afterwards', async () => {
    const name = uniqueName()
    const direct = registry.client()
    await keep(direct, name, 9001)
    const link = await openLink()
    const seen = watching(registry.client({ ...link.options, timeout: '1s' }), name)
    await seen.ports(9001)
    const heard = seen.lists.length

    link.silence()
    await seen.failed()
    link.restore()
    await keep(direct, name, 9002)
    await seen.ports(9001, 9002)
    expect(seen.lists.slice(heard)).not.toContainEqual([])
  })

  async function expectExitDuring(outage, options) {
    const settings = { adapter: driver.adapter, options: { ...options, timeout: '10m' }, serviceId: uniqueName() }
    const child = await startProcess('closes', settings)
    await outage()
    child.send('close')
    await once(child, 'message')
    // Far short of the timeout: the process must not be waiting for anything to run out.
    await eventually(() => expect(child.exitCode).not.toBeNull())
    expect(await child.ended).toEqual({ code: 0, output: '' })
  }

  test('lets the process exit when closed on a silent link', async () => {
    const link = await openLink()
    await expectExitDuring(link.silence, link.options)
  })

  if (driver.pushes) {
    test('follows a change by push, with every interval set to minutes', async () => {
      const slow = { consul: { wait: '10m' }, kubernetes: { wait: '10m' }, nacos: { interval: '10m' }, zookeeper: {} }[
        driver.adapter
      ]
      const name = uniqueName()
      const seen = watching(registry.client(slow), name)
      await seen.ports()
      await registry.put(name, { port: 9001 })
      await seen.ports(9001)
      await registry.remove(name, 9001)
      await seen.ports()
      expect(seen.errors).toEqual([])
    })
  }

  if (registers) {
    test('lists its services', async () => {
      const [name, client] = [uniqueName(), registry.client()]
      await keep(client, name, 9001)
      await eventually(async () => expect(await client.services()).toContain(name))
    })

    test('registers, changes weight and metadata, and deregisters', async () => {
      const serviceId = uniqueName()
      const seen = watching(registry.client(), serviceId)
      const metadata = { zone: 'dc1', version: 'v1', note: 'a "b" & <c> = é%20+' }
      const handle = await registry
        .client()
        .register({ serviceId, host, port: 9001, secure: true, weight: 2.5, metadata })
      expect(await seen.ports(9001)).toMatchObject([{ host, secure: true, weight: 2.5, metadata }])

      await handle.update({ weight: 0, metadata: { version: 'v2', note: null } })
      await eventually(() => expect(seen.last).toMatchObject([{ weight: 0, metadata: { zone: 'dc1', version: 'v2' } }]))
      expect(seen.last[0].metadata).not.toHaveProperty('note')
      await handle.update({ weight: 1 })
      await eventually(() => expect(seen.last).toMatchObject([{ weight: 1 }]))

      await handle.deregister()
      await seen.ports()
    })

    test('takes an instance out of service and puts it back, by hand and by its health function', async () => {
      const [serviceId, client] = [uniqueName(), registry.client()]
      const seen = watching(registry.client(), serviceId)
      let isHealthy = false
      const sick = await client.register({ serviceId, host, port: 9001, health: () => isHealthy, healthInterval: 50 })
      const idle = await client.register({ serviceId, host, port: 9002, inService: false })
      await keep(client, serviceId, 9003)
      await seen.ports(9003)
      expect(seen.lists.flat().filter(({ port }) => port !== 9003)).toEqual([])

      isHealthy = true
      await idle.update({ inService: true })
      await seen.ports(9001, 9002, 9003)
      isHealthy = false
      await idle.update({ inService: false })
      await seen.ports(9003)
      await Promise.all([sick.update({ inService: true }), idle.update({ weight: 2 })])
      await keep(client, serviceId, 9004)
      await seen.ports(9003, 9004)
    })

    test('keeps the entry of workers that share a port, through a reload, until the last has left', async () => {
      const serviceId = uniqueName()
      // No heartbeat may mend a gap.
      const slow = { eureka: { heartbeat: '1m' }, consul: { check: { ttl: '5m' } } }[driver.adapter]
      const settings = { adapter: driver.adapter, options: { ...registry.options, ...slow }, serviceId }
      const leave = async (worker) => {
        worker.kill('SIGINT')
        expect(await worker.ended).toEqual({ code: 0, output: '' })
      }
      const workers = [await startProcess('worker', settings), await startProcess('worker', settings)]
      const seen = watching(registry.client(), serviceId)
      await seen.ports(9001)
      const heard = seen.lists.length
      for (let reloads = 0; reloads < 2; reloads++) {
        workers.push(await startProcess('worker', settings))
        await leave(workers.shift())
      }
      await leave(workers.pop())
      await keep(registry.client(), serviceId, 9002)
      await seen.ports(9001, 9002)
      expect(seen.lists.slice(heard).filter((list) => !list.some(({ port }) => port === 9001))).toEqual([])
      await leave(workers.pop())
      await seen.ports(9002)
    })

    test('holds several instances of a service from one client, and removes them on close', async () => {
      const [name, client] = [uniqueName(), registry.client()]
      const seen = watching(registry.client(), name)
      const [first] = await Promise.all([9001, 9002, 9003].map((port) => keep(client, name, port)))
      await seen.ports(9001, 9002, 9003)
      await first.deregister()
      await seen.ports(9002, 9003)
      await client.close()
      await seen.ports()
    })

    test('sends a change that was made on a silent link once the link is back', async () => {
      const [name, link, logger] = [uniqueName(), await openLink(), recordingLogger()]
      const handle = await keep(
        registry.client({ ...link.options, timeout: '1s', failFast: false, logger }),
        name,
        9001,
      )
      const seen = watching(registry.client(), name)
      await seen.ports(9001)

      link.silence()
      await expect(handle.update({ weight: 4 })).rejects.toMatchObject({ code: 'REGISTRATION_FAILED' })
      link.restore()
      await eventually(() => expect(seen.last).toMatchObject([{ port: 9001, weight: 4 }]))
      expect(logger.lines).toContainEqual(expect.stringMatching(/^warn .*could not keep/))
    })
  }

  if (driver.restartable) {
    // Eureka has no data to keep, so it has only the second case.
    const restarts = driver.adapter === 'eureka' ? ['without'] : ['with', 'without']

    test.each(restarts)(
      'lets a process close while the server is down, and goes on after a restart %s its data',
      async (data) => {
        const [name, client] = [uniqueName(), registry.client()]
        await keep(registry.client(), name, 9001)
        const seen = watching(client, name)
        await seen.ports(9001)
        const heard = seen.lists.length

        await expectExitDuring(registry.server.stop, registry.options)
        await seen.failed()
        if (registers) await expect(client.services()).rejects.toMatchObject({ code: 'DISCOVERY_FAILED' })
        if (data === 'without') registry.server.wipe?.()
        await registry.server.start()

        if (!registers && data === 'without') {
          await seen.ports()
          await registry.put(name, { port: 9001 })
        }
        await keep(client, name, 9002)
        await seen.ports(9001, 9002)
        if (registers) expect(seen.lists.slice(heard)).not.toContainEqual([])
      },
    )
  }
})
