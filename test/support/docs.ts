// Runs the code in the docs, against the built package.
//
// Each `js` block is a program of its own. It must exit by itself, with code 0, and print exactly what its `// → text`
// comments say, if it has any. A block of any language with `title="name"` is saved under that name beside the programs.
// Addresses 127.0.0.1:8081 to :8089 become real backends that answer with their documented port. A block may use
// `createLoadBalancer`, `staticDiscovery`, `discovery` (with `orders` on 8081 and 8082) and `lb` without defining them.
import { execFile } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { describe, expect, it, onTestFinished } from 'vitest'
import { backend, freePort } from './servers.js'

export const ROOT = join(import.meta.dirname, '../..')

const PRELUDE = `
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
const discovery = staticDiscovery({ orders: ['http://127.0.0.1:8081', 'http://127.0.0.1:8082'] })
Object.assign(globalThis, { createLoadBalancer, staticDiscovery, discovery, lb: createLoadBalancer({ discovery }) })
`

export function codeBlocks(page) {
  const text = readFileSync(join(ROOT, page), 'utf8')
  return [...text.matchAll(/^```(\w+)([^\n]*)\n(.*?)^```$/gms)].map(({ 1: language, 2: info, 3: code, index }) => ({
    language,
    title: /title="([^"]+)"/.exec(info)?.[1],
    code,
    line: text.slice(0, index).split('\n').length,
  }))
}

/** What a block's `// → text` comments say that it prints. */
export const printedBy = (code) => [...code.matchAll(/\/\/ → (.*)$/gm)].map(([, text]) => text)

/** Free ports in place of those that the README's example names. */
export const readmePorts = async () => ({ 4001: await freePort(), 4002: await freePort(), 4003: await freePort() })

/**
 * Declares a test for each `js` block of a page. `prepare(block)` runs first in each, and may give `replace` (text to
 * swap in the code, such as a server's address), `prelude` (more code to run first), `handler` (for the backends),
 * `files` and `env`. With the language `ts`, those blocks are run instead, once the compiler has accepted them.
 */
export function testDocs(page, prepare = async (_block) => ({}), runs = 'js') {
  const blocks = codeBlocks(page)
  describe(page, () => {
    for (const block of blocks.filter(({ language }) => language === runs)) {
      it(`runs the code at line ${block.line}`, async () => {
        const saved = Object.fromEntries(blocks.filter(({ title }) => title).map(({ title, code }) => [title, code]))
        const setup = await prepare(block)
        const output = await runProgram(block, { ...setup, files: { ...saved, ...setup.files } })
        const expected = printedBy(block.code)
        expect(output.stderr).toBe('')
        if (expected.length > 0) expect(output.stdout.trimEnd().split('\n')).toEqual(expected)
      })
    }
  })
}

async function runProgram(
  { code, language },
  { replace = {}, prelude = '', handler = undefined, files = {}, env = {} },
) {
  const all = { ...files, 'prelude.mjs': PRELUDE + prelude, [`program.m${language}`]: code }
  const swaps = new Map(Object.entries(replace))
  for (const [address, port] of Object.values(all)
    .join('\n')
    .matchAll(/127\.0\.0\.1:(808[1-9])/g)) {
    if (!swaps.has(address)) swaps.set(address, `127.0.0.1:${(await backend(port, handler)).port}`)
  }
  // Inside the package, so that its own name and its development dependencies resolve.
  mkdirSync(join(ROOT, '.tmp'), { recursive: true })
  const cwd = mkdtempSync(join(ROOT, '.tmp/docs-'))
  onTestFinished(() => rmSync(cwd, { recursive: true, force: true }))
  for (const [name, text] of Object.entries(all)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true })
    writeFileSync(
      join(cwd, name),
      [...swaps].reduce((result, [from, to]) => result.replaceAll(from, to), text),
    )
  }
  if (language === 'ts') await compile(cwd)
  const args = ['--import', pathToFileURL(join(cwd, 'prelude.mjs')).href, 'program.mjs']
  return promisify(execFile)(process.execPath, args, { cwd, env: { ...process.env, ...env }, timeout: 50_000 })
}

/** With the decorators that Nest needs. */
function compile(cwd) {
  const flags =
    '--ignoreConfig --strict --skipLibCheck --module nodenext --experimentalDecorators --emitDecoratorMetadata'
  const args = [join(ROOT, 'node_modules/typescript/bin/tsc'), ...flags.split(' '), '--types', 'node', 'program.mts']
  return promisify(execFile)(process.execPath, args, { cwd }).catch(({ stdout }) => Promise.reject(new Error(stdout)))
}
