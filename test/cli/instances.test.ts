import { existsSync } from 'node:fs'
import { expect, it } from 'vitest'
import { evenkeel, start } from '../config/command.js'
import { folderWith } from '../config/support.js'
import { backend, freePort } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const folderOf = (text) => folderWith({ 'evenkeel.yml': text })()

const FILE = `
discovery.static.orders:
  - { url: '127.0.0.1:1', weight: 0, metadata: { zone: dc1, note: "a\\e[2J\\nb" } }
  - { url: 'https://127.0.0.1:2', instanceId: b, metadata: { version: v2, user.password: hunter2 } }
defaults.canary.rules: [{ percent: 5, to: { version: v2 } }]`

it('prints a table, without secrets or control characters', async () => {
  expect(await evenkeel(folderOf(FILE), 'instances', 'orders')).toEqual({
    code: 0,
    stderr: '',
    stdout: `orders has 2 instance(s)
INSTANCE     ADDRESS              WEIGHT  LANE        ZONE  METADATA
127.0.0.1:1  http://127.0.0.1:1   0       default     dc1   zone=dc1 note=a\ufffd[2J\ufffdb
b            https://127.0.0.1:2  1       version=v2  -     version=v2 user.password=[redacted]
`,
  })
})

it('prints JSON, with options before the command', async () => {
  const { stdout } = await evenkeel(folderOf(FILE), '-c', 'evenkeel.yml', '--json', 'instances', 'orders')
  expect(JSON.parse(stdout)).toMatchObject({
    serviceId: 'orders',
    instances: [{ port: 1 }, { instanceId: 'b', secure: true }],
  })
})

it('exits with 1 for no instance or a failing registry, and with 2 for no service', async () => {
  expect(await evenkeel(folderOf(FILE), 'instances', 'other')).toMatchObject({
    code: 1,
    stdout: 'other has 0 instance(s)\n',
  })
  const down = folderOf(`discovery.eureka.url: 127.0.0.1:${await freePort()}`)
  expect(await evenkeel(down, 'instances', 'orders')).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('cannot reach Eureka'),
  })
  expect((await evenkeel(down, 'instances')).code).toBe(2)
})

it('watches through changes and an outage, probing and saving nothing, until it is interrupted', async () => {
  const orders = await backend('orders')
  let ports = [orders.port]
  const eureka = await backend('fake Eureka', (_, response) => {
    const instance = ports?.map((port) => ({
      instanceId: `i${port}`,
      hostName: '127.0.0.1',
      status: 'UP',
      port: { $: port, '@enabled': 'true' },
    }))
    const application = { name: 'ORDERS', instance }
    response
      .writeHead(ports ? 200 : 503)
      .end(JSON.stringify({ application, applications: { application: [application] } }))
  })
  const folder = folderOf(`
discovery: { eureka: { url: '${eureka.url}', interval: 20, recoveryGrace: 0 }, snapshot.file: saved.json }
services.orders.healthCheck.interval: 10`)
  const { child, output, ended } = start(folder, 'instances', 'orders', '--watch', '--json')
  const sizes = () =>
    output.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line).instances.length)
  await eventually(() => expect(sizes()).toEqual([1]))
  ports = undefined
  await eventually(() => expect(output.stderr).toContain('Discovery is failing'))
  ports = [orders.port, 2]
  await eventually(() => expect(sizes()).toEqual([1, 2]))
  child.kill('SIGINT')
  expect(await ended).toMatchObject({ code: 0, stderr: expect.stringContaining('works again') })
  expect(orders.requests).toEqual([])
  expect(existsSync(`${folder}/saved.json`)).toBe(false)
})
