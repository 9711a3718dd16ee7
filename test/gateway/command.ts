import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { ROOT } from '../support/docs.js'
import { eventually } from '../support/wait.js'
import { send } from './support.js'

/** Runs `evenkeel gateway` of the built package. It is killed when the test ends. */
export function runGateway(args, { cwd, env = {} } = {}) {
  const command = [join(ROOT, 'dist/cli/main.js'), 'gateway', ...args]
  const child = spawn(process.execPath, command, { cwd, env: { ...process.env, ...env } })
  const run = { child, output: '', exited: once(child, 'close').then(([code, signal]) => code ?? signal) }
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (run.output += chunk))
  onTestFinished(() => void child.kill('SIGKILL'))
  return run
}

export async function serveGateway(args, options = undefined) {
  const run = runGateway(args, options)
  await eventually(() => expect(run.output).toMatch(/Listening on .*\n/))
  const port = Number(/Listening on http:\/\/127\.0\.0\.1:(\d+)/.exec(run.output)[1])
  return Object.assign(run, { port, get: (path, more) => send(port, path, more) })
}
