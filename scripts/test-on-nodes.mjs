// Runs the HTTP tests on each supported Node, and the gRPC tests on each older minor release of grpc-js that is
// supported. Both come from npm, and are kept under node_modules/.cache.
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'

const MAJORS = ['20', '22', '24', '26']
const TESTS = [
  'test/http',
  'test/call/retry',
  'test/call/timeouts',
  'test/call/hooks',
  'test/engine',
  'test/client',
  'test/grpc',
  'test/testing',
  'test/gateway/server/proxy',
  'test/gateway/server/h2',
  'test/gateway/server/grpc',
  'test/discovery/graceful-shutdown',
]
const PACKAGE = `node-${process.platform}-${process.arch}`

const OLDER_GRPC = ['1.12', '1.13']

/** Gives the package's folder. */
function install(name, version) {
  const prefix = resolve('node_modules/.cache', `${name.split('/').at(-1)}-${version}`)
  const folder = join(prefix, 'node_modules', name)
  const flags = ['--no-save', '--no-audit', '--ignore-scripts']
  if (!existsSync(folder))
    execFileSync('npm', ['install', '--prefix', prefix, ...flags, `${name}@${version}`], { stdio: 'inherit' })
  return folder
}

function test(node, tests, env = {}) {
  const args = ['node_modules/vitest/vitest.mjs', 'run', '--project', 'unit', '--reporter', 'dot', ...tests]
  execFileSync(node, args, { stdio: 'inherit', env: { ...process.env, ...env } })
}

for (const major of MAJORS) {
  const node = join(install(PACKAGE, major), 'bin/node')
  execFileSync(node, ['--version'], { stdio: 'inherit' })
  test(node, TESTS)
}
for (const minor of OLDER_GRPC) {
  console.log(`grpc-js ${minor}`)
  test(process.execPath, ['test/grpc/channel', 'test/grpc/faithful'], {
    EVENKEEL_TEST_GRPC_JS: install('@grpc/grpc-js', minor),
  })
}
