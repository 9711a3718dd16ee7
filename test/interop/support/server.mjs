import { spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'

const START_LIMIT = 400_000
const KEPT_OUTPUT = 64 * 1024

export const QUICK_START = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-Xmx512m']

const cleanups = new Set()
const cleanUp = () => {
  for (const cleanup of [...cleanups].reverse()) cleanup()
}
process.once('exit', cleanUp)
// Vitest ends its workers with a signal, which skips the exit event.
for (const signal of ['SIGTERM', 'SIGINT']) {
  process.once(signal, () => {
    cleanUp()
    process.kill(process.pid, signal)
  })
}

/**
 * A free loopback port, with `port + offset` free too for each of `offsets`. It lies below the range from which the
 * system gives ports to outgoing connections, so that it is still free when its server restarts.
 */
export async function freePort(...offsets) {
  for (;;) {
    const port = randomInt(15_000, 30_000)
    if ((await Promise.all([0, ...offsets].map((offset) => isFree(port + offset)))).every(Boolean)) return port
  }
}

function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false))
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
  })
}

/** An empty folder that is removed when this process exits. */
export function scratchFolder(name) {
  const folder = mkdtempSync(join(tmpdir(), `evenkeel-${name}-`))
  cleanups.add(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }))
  return folder
}

/** A `ready` check: the loopback port takes connections. */
export const accepts = (port) => async () => {
  const socket = connect(port, '127.0.0.1')
  await once(socket, 'connect').finally(() => socket.destroy())
  return true
}

/** A `ready` check: the URL answers with a 2xx status. */
export const answers = (url) => async () => {
  const response = await fetch(url, { signal: AbortSignal.timeout(5000) })
  await response.arrayBuffer()
  return response.ok
}

async function passes(check) {
  try {
    return await check()
  } catch {
    return false
  }
}

/**
 * Starts a server and waits until `ready()` gives true. `stop()` kills it, `start()` runs it again and `output()` is
 * the end of what it printed. It is killed when this process exits, at the latest. Binding to loopback is up to `args`.
 * A start whose output matches `crashed` is tried again.
 */
export async function startServer({ command, args = [], env = {}, cwd = undefined, ready, crashed = undefined }) {
  let child
  let ended
  let output = ''
  const keep = (chunk) => {
    output = (output + chunk).slice(-KEPT_OUTPUT)
  }
  const kill = () => child.kill('SIGKILL')

  const server = {
    get pid() {
      return child.pid
    },
    output: () => output,
    signal: (name) => child.kill(name),
    async start(tries = 20) {
      let running = true
      output = ''
      child = spawn(command, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] })
      child.stdout.on('data', keep)
      child.stderr.on('data', keep)
      cleanups.add(kill)
      ended = once(child, 'exit')
        .catch((error) => keep(error.message))
        .then(() => {
          running = false
          cleanups.delete(kill)
        })
      const deadline = Date.now() + START_LIMIT
      while (!(await passes(ready))) {
        if (crashed?.test(output) && tries > 1) return server.stop().then(() => server.start(tries - 1))
        if (!running || Date.now() > deadline) {
          await server.stop()
          throw new Error(`${command} did not start:\n${output.slice(-4000)}`)
        }
        await pause(50)
      }
    },
    async stop(signal = 'SIGKILL') {
      child.kill(signal)
      await ended
    },
  }
  await server.start()
  return server
}

/**
 * Starts a Spring Boot jar on a free loopback port, and adds `port` and `url` to what `startServer` gives. The default
 * `jvm` flags start it quickly but run it slowly: a benchmark passes its own.
 */
export async function startSpring(jar, properties = {}, { port, readyPath, jvm = QUICK_START, env } = {}) {
  port ??= await freePort()
  const url = `http://127.0.0.1:${port}`
  const settings = Object.entries({ 'server.address': '127.0.0.1', 'server.port': port, ...properties })
  const server = await startServer({
    command: 'java',
    args: [...jvm, '-jar', jar, ...settings.map(([key, value]) => `--${key}=${value}`)],
    env,
    cwd: scratchFolder('spring'),
    ready: readyPath ? answers(url + readyPath) : accepts(port),
  })
  return Object.assign(server, { port, url })
}
