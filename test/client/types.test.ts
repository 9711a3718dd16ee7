import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { ROOT } from '../support/docs.js'

it('compiles the right calls, and refuses each wrong one with a message that names the fault', () => {
  const cwd = join(import.meta.dirname, 'types')
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc')
  const { stdout } = spawnSync(process.execPath, [tsc, '--pretty', 'false'], { cwd, encoding: 'utf8' })
  const errors = stdout.trim().split(/\n(?=\S)/)

  const expected = readFileSync(join(cwd, 'wrong.ts'), 'utf8')
    .split('\n')
    .flatMap((line, index) => {
      const [, message] = line.split(' // ')
      return message ? [[`wrong.ts(${index + 1}`, expect.stringContaining(message)]] : []
    })
  expect(errors.map((error) => [error.split(',')[0], error])).toEqual(expected)
})
