import { readdirSync, readFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { ROOT } from '../support/docs.js'

export const files = readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => name.replaceAll('\\', '/'))

export const sourceOf = (file) => readFileSync(join(ROOT, 'src', file), 'utf8')

const IMPORT = /^(?:import|export)( type)?(?: [^'=()]*? from)? '([^']+)'$|\bimport\('([^']+)'\)/gm

/** `eager` is false for types and for `import()`, neither of which is loaded with the file. */
function importsOf(file) {
  return [...sourceOf(file).matchAll(IMPORT)].map(([, type, fixed, lazy]) => {
    const name = fixed ?? lazy
    const local = name.startsWith('.')
    return {
      local,
      eager: !type && !lazy,
      target: local ? posix.join(posix.dirname(file), name).replace(/\.js$/, '.ts') : name,
    }
  })
}

export const graph = new Map(files.map((file) => [file, importsOf(file)]))

/** Every import of one source file by another, as `[importer, imported]`. Type imports count. */
export const edges = files.flatMap((file) =>
  graph
    .get(file)
    .filter(({ local }) => local)
    .map(({ target }) => [file, target]),
)

/**
 * The imports that are part of a loop. Each counts between the two siblings, files or folders, at which its paths part,
 * so a loop among files shows as well as one among folders.
 */
export function loops(imports) {
  const siblings = imports.map((paths) => {
    const [from, to] = paths.map((path) => path.split('/'))
    const depth = from.findIndex((part, index) => part !== to[index]) + 1
    return [from, to].map((parts) => parts.slice(0, depth).join('/'))
  })
  const next = new Map()
  for (const [from, to] of siblings) next.set(from, (next.get(from) ?? new Set()).add(to))
  const leadsTo = (start, goal) => {
    const reached = new Set([start])
    for (const each of reached) for (const further of next.get(each) ?? []) reached.add(further)
    return reached.has(goal)
  }
  return imports.filter((_, index) => leadsTo(siblings[index][1], siblings[index][0]))
}
