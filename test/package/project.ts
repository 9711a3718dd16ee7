import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { beforeAll, inject } from 'vitest'

/** No tool may report home or look for updates. */
export const QUIET = { NEXT_TELEMETRY_DISABLED: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', NO_COLOR: '1' }

export const NODE_24 = `node-${process.platform}-${process.arch}`

/** Gives what the command printed. A failure carries both of its outputs. */
export async function run(cwd, command, args, env = {}) {
  const options = { cwd, env: { ...process.env, NODE_ENV: undefined, ...QUIET, ...env }, maxBuffer: 1 << 26 }
  const result = await promisify(execFile)(command, args, options).catch((error) => {
    throw Object.assign(error, { message: `${error.message}\n${error.stdout}`.slice(-6000) })
  })
  return result.stdout
}

/** A user's project: the packed package, `packages`, and the files of `fixtures/<fixture>`. */
export function project(name, packages, fixture = undefined) {
  const folder = join(inject('scratch'), name)
  const self = {
    folder,
    bin: (command) => join(folder, 'node_modules/.bin', command),
    run: (command, args, env = {}) => run(folder, command, args, env),
    install: (...more) =>
      self.run('npm', ['install', '--no-audit', '--no-fund', '--prefer-offline', '--ignore-scripts', ...more]),
    write(file, text) {
      mkdirSync(dirname(join(folder, file)), { recursive: true })
      writeFileSync(join(folder, file), text)
    },
    /** Of a project that has installed `${NODE_24}@24`. */
    node24: join(folder, 'node_modules', NODE_24, 'bin/node'),
  }
  beforeAll(async () => {
    self.write('package.json', '{ "private": true }')
    if (fixture) cpSync(join(import.meta.dirname, 'fixtures', fixture), folder, { recursive: true })
    await self.install(inject('tarball'), ...packages)
  })
  return self
}
