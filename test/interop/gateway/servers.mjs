import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { aptCommand, mavenFixture } from '../support/install.mjs'
import { accepts, freePort, scratchFolder, startServer, startSpring } from '../support/server.mjs'

const CLI = join(import.meta.dirname, '../../../dist/cli/main.js')

const springGatewayJar = async () => join(await mavenFixture(new URL('spring-gateway', import.meta.url)), 'gateway.jar')

export async function startSpringGateway(file, options = {}) {
  return startSpring(await springGatewayJar(), { 'spring.config.location': `file:${file}` }, options)
}

/** Runs `evenkeel gateway` of the built package on a free loopback port. */
export async function startOurGateway(file, { args = [], env = {} } = {}) {
  const port = await freePort()
  const server = await startServer({
    command: process.execPath,
    args: [CLI, 'gateway', '-c', file, '--address', '127.0.0.1', '--port', String(port), ...args],
    env,
    ready: accepts(port),
  })
  return Object.assign(server, { port, url: `http://127.0.0.1:${port}` })
}

export async function startRedis(...more) {
  const port = await freePort()
  const server = await startServer({
    command: await aptCommand('redis-server'),
    args: ['--bind', '127.0.0.1', '--port', String(port), '--save', '', ...more],
    cwd: scratchFolder('redis'),
    ready: accepts(port),
  })
  return Object.assign(server, { port })
}

/** Runs one command at a server, on a connection of its own. */
export async function askRedis({ port }, ...command) {
  const client = new Redis({ host: '127.0.0.1', port, retryStrategy: null, enableReadyCheck: false }).on(
    'error',
    () => {},
  )
  return client.call(...command).finally(() => client.disconnect())
}

/** Watches `primary` under the name `main`, and fails over after a second of silence. */
export async function startSentinel(primary, password) {
  const port = await freePort()
  const file = join(scratchFolder('sentinel'), 'sentinel.conf')
  const lines = [
    ...[
      'bind 127.0.0.1',
      `port ${port}`,
      `requirepass ${password}`,
      `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
    ],
    ...['sentinel down-after-milliseconds main 1000', 'sentinel failover-timeout main 3000'],
  ]
  writeFileSync(file, lines.join('\n'))
  const server = await startServer({
    command: await aptCommand('redis-server'),
    args: [file, '--sentinel'],
    ready: accepts(port),
  })
  return Object.assign(server, { port })
}
