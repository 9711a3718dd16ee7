import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { onTestFinished } from 'vitest'
import { readConfiguration } from '../../src/config/binding/read.js'
import { namedRoots } from '../../src/config/imports/files.js'
import { formatProblem } from '../../src/config/problems.js'

/** A folder with these files, removed when the test ends. Gives a function from a name to its path. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'evenkeel-config-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), content)
  }
  return (name = '') => join(folder, name)
}

/** Reads the first of `files` (or one YAML text), with `discovery` left as data and problems as lines of text. */
export async function read(files, options = {}) {
  const all = typeof files === 'string' ? { 'app.yml': files } : files
  const path = folderWith(all)
  const asLines = (problems) => problems.map((problem) => formatProblem(problem).replace(`${path()}/`, ''))
  try {
    const found = await readConfiguration(namedRoots([path(Object.keys(all)[0])]), { env: {}, ...options })
    const data = { ...found.options, ...(found.discovery && { discovery: found.discovery }) }
    return { data, unsupported: asLines([...found.fatal, ...found.unsupported]), problems: [] }
  } catch (error) {
    if (!error.problems) throw error
    return { problems: asLines(error.problems) }
  }
}

export async function dataOf(files, options = {}) {
  const { data, problems } = await read(files, options)
  if (!data) throw new Error(problems.join('\n'))
  return data
}

export const problemsOf = async (files, options = {}) => (await read(files, options)).problems
