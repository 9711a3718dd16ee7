// Runs the HTTP tests on each supported Node. The binaries come from npm, and are kept under node_modules/.cache.
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'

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
]
const PACKAGE = `node-${process.platform}-${process.arch}`

for (const major of MAJORS) {
  const prefix = join('node_modules/.cache', `node-${major}`)
  const node = join(prefix, 'node_modules', PACKAGE, 'bin/node')
  if (!existsSync(node)) {
    execFileSync(
      'npm',
      ['install', '--prefix', prefix, '--no-save', '--no-audit', '--ignore-scripts', `${PACKAGE}@${major}`],
      { stdio: 'inherit' },
    )
  }
  execFileSync(node, ['--version'], { stdio: 'inherit' })
  execFileSync(node, ['node_modules/vitest/vitest.mjs', 'run', '--project', 'unit', '--reporter', 'dot', ...TESTS], {
    stdio: 'inherit',
  })
}
