import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, it, onTestFinished } from 'vitest'
import { ROOT } from '../support/docs.js'
import { eventually } from '../support/wait.js'

const MAIN = join(ROOT, 'dist/cli/main.js')
const evenkeel = (...args) => promisify(execFile)(process.execPath, [MAIN, ...args])

it('shows eight scenes, loses no call in the first five, and exits', async () => {
  const scenes = (await evenkeel('demo')).stdout.trim().split('\n\n')
  const [guard, overload, shares] = scenes.splice(5)
  const [before, whileSlow, after] = [...shares.matchAll(/it gets (\d+) of 300.*; 0 fail/g)].map(([, got]) =>
    Number(got),
  )
  expect(whileSlow).toBeLessThan(Math.min(before, after) / 4)
  expect(guard).toMatch(/is withdrawn: .*\n.*It gets 0 of the next/)
  expect(overload).toMatch(
    /no bulkhead +\d+ answered in time, 0 refused.*\n +adaptive bulkhead +\d+ answered in time, [1-9]\d* refused/,
  )
  const servedBy = (scene) => [...scene.matchAll(/^ +(\S+) +█/gm)].map(([, name]) => name).join(' ')
  expect(scenes.map(servedBy)).toEqual([
    'east-1 east-2 east-3',
    'canary',
    'east-1 east-2 east-3',
    'west-1 west-2',
    'east-1 east-2 east-3',
  ])
  for (const scene of scenes) expect(scene).toContain(' 0 of 300 calls failed')
})

it('serves the status page with --ui until it is told to stop', async () => {
  const child = spawn(process.execPath, [MAIN, 'demo', '--ui'])
  onTestFinished(() => void child.kill('SIGKILL'))
  let output = ''
  child.stdout.on('data', (chunk) => (output += chunk))
  const url = await eventually(() => /Status page: (\S+)\n/.exec(output)[1], 40_000)
  expect((await fetch(url)).headers.get('content-type')).toContain('text/html')
  child.kill('SIGINT')
  expect(await once(child, 'exit')).toEqual([0, null])
})

it.each([
  [[], 'Usage: evenkeel <command>'],
  [['dmeo'], 'did you mean "demo"'],
  [['demo', '--iu'], 'Usage: evenkeel demo'],
  [['demo', '--port', 'x'], '--port must be'],
])('exits with 2 for %j', async (args, message) => {
  await expect(evenkeel(...args)).rejects.toMatchObject({ code: 2, stderr: expect.stringContaining(message) })
})

it('prints help and its version', async () => {
  expect((await evenkeel('--help')).stdout).toContain('gateway')
  expect((await evenkeel('demo', '--help')).stdout).toContain('--ui')
  expect((await evenkeel('--version')).stdout).toMatch(/^\d+\.\d+\.\d+\n$/)
})
