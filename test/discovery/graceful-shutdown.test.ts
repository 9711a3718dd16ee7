import { request } from 'undici'
import { expect, it } from 'vitest'
import { gracefulShutdown } from '../../src/index.js'
import { recordingLogger } from '../support/logger.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.js'
import { eventually, gate } from '../support/wait.js'

async function call(url) {
  const { headers, body } = await request(url)
  return { text: await body.text(), connection: headers.connection }
}

/** A server with one request in flight, which is answered when `finish` is opened. */
async function busyServer() {
  const finish = gate()
  const busy = await backend('busy', (_request, response) => finish.then(() => response.end('done')))
  busy.server.keepAliveTimeout = 600_000
  const inFlight = call(busy.url).catch((error) => error)
  await eventually(() => expect(busy.requests).toHaveLength(1))
  return { ...busy, finish, inFlight }
}

it('starts the wait only once it has deregistered, serves throughout it, and then stops listening', async () => {
  const { server, url } = await backend('orders')
  const [clock, deregistered] = [virtualClock(), gate()]
  expect(await call(url)).toEqual({ text: 'orders', connection: 'keep-alive' })

  const result = gracefulShutdown({ server, registrations: [{ deregister: () => deregistered }], clock })
  await clock.advance(60_000)
  deregistered.open()
  await clock.advance(4999)
  expect(await call(url)).toEqual({ text: 'orders', connection: 'close' })
  await clock.advance(1)
  expect(await result).toEqual({ deregistered: true, drained: true })
  await expect(call(url)).rejects.toMatchObject({ code: 'ECONNREFUSED' })
})

it('lets a request in flight finish, and does not wait for its kept-alive connection', async () => {
  const { server, finish, inFlight } = await busyServer()
  const result = gracefulShutdown({ server, registrations: [], wait: 0, timeout: '10m' })
  await eventually(() => expect(server.listening).toBe(false))
  finish.open()
  expect(await inFlight).toEqual({ text: 'done', connection: 'keep-alive' })
  expect(await result).toEqual({ deregistered: true, drained: true })
})

it('goes on when the registry is down, cuts what outlasts the timeout, and says both', async () => {
  const { server, inFlight } = await busyServer()
  const logger = recordingLogger()
  const registrations = [{ deregister: () => Promise.reject(new Error('Consul is down')) }]
  const result = await gracefulShutdown({ server, registrations, wait: 0, timeout: 10, logger })
  expect(result).toEqual({ deregistered: false, drained: false })
  expect(await inFlight).toMatchObject({ code: 'UND_ERR_SOCKET' })
  expect(logger.lines).toEqual([
    expect.stringContaining('Consul is down'),
    expect.stringContaining('cut the connections'),
  ])
})

it('refuses an application in place of its server, and a registration that was not awaited', async () => {
  await expect(gracefulShutdown({ server: () => {}, registrations: [Promise.resolve()] })).rejects.toThrow(
    /server must be a server of node:http.*\n.*registrations\[0\] must be the handle/,
  )
})
