import { readdirSync, readFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { expect, it } from 'vitest'
import { ROOT } from '../support/docs.js'

/** A file's floor is that of its folder. The two files at the top of `src` stand between 4 and 5. */
const FLOORS = {
  core: 1,
  suppliers: 2,
  balancers: 2,
  resilience: 2,
  discovery: 2,
  context: 3,
  http: 4,
  'load-balancer.ts': 4.5,
  'index.ts': 4.5,
  gateway: 5,
  client: 5,
  config: 5,
  observe: 5,
  cli: 6,
}

const files = readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => name.replaceAll('\\', '/'))

/** `eager` is false for types and for `import()`, neither of which is loaded with the file. */
function importsOf(file) {
  const source = readFileSync(join(ROOT, 'src', file), 'utf8')
  return [...source.matchAll(/^(?:import|export)( type)?(?: [^'=()]*? from)? '([^']+)'$|\bimport\('([^']+)'\)/gm)].map(
    ([, type, fixed, lazy]) => {
      const name = fixed ?? lazy
      const local = name.startsWith('.')
      return {
        local,
        eager: !type && !lazy,
        target: local ? posix.join(posix.dirname(file), name).replace(/\.js$/, '.ts') : name,
      }
    },
  )
}

const graph = new Map(files.map((file) => [file, importsOf(file)]))
const floorOf = (file) => FLOORS[file.split('/')[0]]

function loadedBy(file, loaded = new Set([file])) {
  for (const { target, local, eager } of graph.get(file)) {
    if (!eager || loaded.has(target)) continue
    loaded.add(target)
    if (local) loadedBy(target, loaded)
  }
  return loaded
}

it('has every file on a floor, and imports only downwards', () => {
  expect(files.filter((file) => floorOf(file) === undefined)).toEqual([])
  const edges = files.flatMap((file) =>
    graph
      .get(file)
      .filter(({ local }) => local)
      .map(({ target }) => [file, target]),
  )
  expect(edges).toContainEqual(['http/exchange.ts', 'context/attempt.ts'])
  expect(edges.filter(([file, target]) => floorOf(target) > floorOf(file))).toEqual([])
})

it('has no cycle among the imports that are loaded', () => {
  const inCycle = (file) =>
    graph.get(file).some(({ local, eager, target }) => local && eager && loadedBy(target).has(file))
  expect(files.filter(inCycle)).toEqual([])
})

it('loads no upper room, registry or optional package with the main entry', () => {
  const loaded = [...loadedBy('index.ts')]
  expect(loaded.filter((name) => /^discovery\/(consul|nacos|zookeeper|eureka|dns)\//.test(name))).toEqual([])
  const packages = loaded
    .filter((name) => !graph.has(name) && !name.startsWith('node:'))
    .map((name) => name.replace(/^rxjs\/.*/, 'parts of rxjs'))
  expect([...new Set(packages)].sort()).toEqual(['ip-address', 'lru-cache', 'parts of rxjs', 'undici', 'valibot'])
})
