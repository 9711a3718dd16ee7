import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

const MAIN = join(import.meta.dirname, '../../dist/cli/main.js')

/** Starts the built command. `stdout` and `stderr` grow as it prints, and `ended` gives them with its exit code. */
export function start(cwd, ...args) {
  const child = spawn(process.execPath, [MAIN, ...args], { cwd })
  onTestFinished(() => void child.kill('SIGKILL'))
  const output = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text
    })
  }
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }))
  return { child, output, ended }
}

export const evenkeel = (cwd, ...args) => start(cwd, ...args).ended
