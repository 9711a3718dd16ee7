import { expect, it } from 'vitest'
import { evenkeel } from '../config/command.js'
import { folderWith } from '../config/support.js'

const FILE = `
zone: dc1
discovery.static.orders:
  - { url: '127.0.0.1:1', instanceId: a, metadata: { zone: dc1 } }
  - { url: '127.0.0.1:2', instanceId: b, metadata: { zone: dc2 } }
  - { url: '127.0.0.1:3', instanceId: c, metadata: { zone: dc2, version: gray } }
services.orders.canary.rules:
  - { when: { headers: { gray: 'a:b' } }, to: { version: gray } }
  - { when: { method: DELETE }, to: { version: none }, fallback: false }`

const explain = (...args) => evenkeel(folderWith({ 'evenkeel.yml': FILE })(), 'explain', ...args)

it('prints what each stage keeps and drops, and why', async () => {
  const { code, stdout } = await explain('orders/items')
  expect(code).toBe(0)
  expect(stdout).toMatch(/^canary +keeps 2 of 3\n +drops c: .+$/m)
  expect(stdout).toMatch(/^zone +keeps 1 of 2\n +drops b: our zone is "dc1".+\nround-robin chooses from: a\n$/m)
})

it('takes headers, and prints JSON', async () => {
  const { stdout } = await explain('lb://orders/', '-H', 'Gray: a:b', '-H', 'other:', '--json')
  expect(JSON.parse(stdout).candidates).toMatchObject([{ instanceId: 'c' }])
})

it('exits with 1 if no instance is left, and with 0 for an ordinary host', async () => {
  expect(await explain('http://orders/', '-X', 'delete')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('No instance of orders is left.'),
  })
  expect(await explain('http://127.0.0.1:9/')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('ordinary host'),
  })
})

it.each([[[]], [['http://']], [['orders', '-H', 'hunter2']], [['orders', '-H', 'a: hunter2\nb']]])(
  'exits with 2 for %j',
  async (args) => {
    const { code, stderr } = await explain(...args)
    expect(code).toBe(2)
    expect(stderr).not.toContain('hunter2')
  },
)
