// Installs the package as a user would, in an empty folder, and runs the README's example and the tutorial there.
import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { beforeAll, describe, expect, inject, it } from 'vitest'
import { codeBlocks, printedBy, ROOT, readmePorts } from '../support/docs.js'

const scratch = inject('scratch')
const clone = join(scratch, 'clone')
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
const example = codeBlocks('README.md').find(({ language }) => language === 'js').code
const outputOf = (code) => `${printedBy(code).join('\n')}\n`

const run = async (cwd, command, ...args) => (await promisify(execFile)(command, args, { cwd })).stdout
const install = (cwd, ...packages) =>
  run(cwd, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages)

/** A repository of the working tree as it stands, without anything that is built or ignored. */
beforeAll(async () => {
  const listed = await run(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
  for (const file of listed.trim().split('\n')) cpSync(join(ROOT, file), join(clone, file))
  await run(clone, 'git', 'init', '--quiet')
  await run(clone, 'git', 'add', '--all')
  await run(
    clone,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@localhost',
    'commit',
    '--quiet',
    '--message=test',
  )
})

const SOURCES = {
  tarball: async () => inject('tarball'),
  git: async () => `git+${pathToFileURL(clone)}`,
}

describe.each(Object.keys(SOURCES))('installed from %s', (source) => {
  const app = join(scratch, source)
  const write = (name, code) => writeFileSync(join(app, name), code)
  const tsc = (...files) =>
    run(
      app,
      join(ROOT, 'node_modules/.bin/tsc'),
      '--noEmit',
      '--strict',
      '--module',
      'nodenext',
      '--types',
      'node',
      ...files,
    )
  const asCommonJs = (code) =>
    `${code.replace(/^import (.*) from ('.*')$/gm, 'const $1 = require($2)').replace('\n\n', '\nasync function main() {\n')}}\nmain()`

  beforeAll(async () => {
    mkdirSync(app)
    write('package.json', '{}')
    await install(app, await SOURCES[source](), '@types/node@20')
  })

  it.each([
    ['import', 'main.mjs', (code) => code],
    ['require', 'main.cjs', asCommonJs],
  ])('runs the first example by %s', async (_how, name, adapt) => {
    const ports = await readmePorts()
    write(name, adapt(example.replace(/\b400\d\b/g, (port) => ports[port])))
    expect(await run(app, process.execPath, name)).toBe(outputOf(example))
  })

  it('runs the tutorial as it is pasted', async () => {
    const files = codeBlocks('docs/tutorial.md').filter(({ title }) => title)
    for (const { title, code } of files) write(title, code)
    const programs = files.filter(({ code }) => printedBy(code).length > 0)
    expect(programs).toHaveLength(4)
    for (const { title, code } of programs) expect(await run(app, process.execPath, title)).toBe(outputOf(code))
  })

  it('has types that accept the example and refuse a wrong option', async () => {
    const paths = Object.keys(manifest.exports).filter((path) => !path.endsWith('.json'))
    // Their types need the optional packages that they stand on.
    const plain = paths.filter((path) => !/prometheus|opentelemetry|grpc|nestjs/.test(path))
    write('main.mts', `${example}\n${plain.map((path) => `import 'evenkeel${path.slice(1)}'`).join('\n')}`)
    write('main.cts', asCommonJs(example).replace(/^const (.*) = require\((.*)\)/gm, 'import $1 from $2'))
    write('wrong.mts', example.replace('defaults: {', 'defaults: { strategy: "fastest",'))
    expect(await tsc('main.mts', 'main.cts').catch((error) => error.stdout)).toBe('')
    expect(await tsc('wrong.mts').catch((error) => error.stdout)).toContain('"fastest"')
  })

  it('has types that take options as users write them', async () => {
    write('usage.mts', readFileSync(join(import.meta.dirname, 'usage.ts')))
    expect(await tsc('--lib', 'esnext', 'usage.mts').catch((error) => error.stdout)).toBe('')
  })

  it('has the command', async () => {
    expect(await run(app, join(app, 'node_modules/.bin/evenkeel'), '--version')).toBe(`${manifest.version}\n`)
  })

  it('names the package that an adapter needs', async () => {
    write(
      'peer.mjs',
      `import { createLoadBalancer } from 'evenkeel'
      import { zookeeperDiscovery } from 'evenkeel/zookeeper'
      const lb = createLoadBalancer({ discovery: zookeeperDiscovery({ connectString: '127.0.0.1:9' }) })
      await lb.choose('orders').catch((error) => console.log(error.code, error.message))
      await lb.close()`,
    )
    expect(await run(app, process.execPath, 'peer.mjs')).toMatch(
      /^MISSING_DEPENDENCY .*npm install node-zookeeper-client/,
    )
  })
})
