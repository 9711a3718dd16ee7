import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { ROOT } from '../support/docs.js'
import { edges, files, graph, loops, sourceOf } from './imports.js'

/** What stands on each floor of a folder, top floor first. */
const FLOORS = {
  '': [
    ['cli', 'nestjs'],
    ['gateway', 'config', 'client', 'observe', 'testing'],
    ['index.ts', 'load-balancer.ts', 'grpc-channel.ts'],
    ['http', 'grpc'],
    ['engine'],
    ['call'],
    ['context'],
    ['options'],
    ['registries'],
    ['suppliers', 'balancers', 'resilience', 'discovery'],
    ['core'],
    ['support'],
  ],
  'http/': [
    ['internals.ts', 'middleware.ts'],
    ['fetch'],
    ['router.ts'],
    ['agent', 'dispatcher'],
    ['transport'],
    ['connections'],
    ['h2'],
    ['request', 'handlers'],
  ],
  'config/': [
    ['index.ts', 'bootstrap.ts', 'load.ts'],
    ['sources'],
    ['binding'],
    ['imports', 'discovery'],
    ['spring', 'formats'],
    ['schema'],
    ['profiles'],
    ['properties'],
    ['problems.ts', 'limits.ts'],
  ],
  'gateway/': [
    ['index.ts', 'gateway.ts'],
    ['admin'],
    ['server'],
    ['security'],
    ['routes'],
    ['filters'],
    ['predicates'],
    ['factories'],
    ['exchange'],
    ['settings'],
    ['stores', 'text'],
    ['errors.ts', 'types.ts'],
  ],
}

function loadedBy(file, loaded = new Set([file])) {
  for (const { target, local, eager } of graph.get(file)) {
    if (!eager || loaded.has(target)) continue
    loaded.add(target)
    if (local) loadedBy(target, loaded)
  }
  return loaded
}

it.each(Object.entries(FLOORS))('has every file of src/%s on a floor, and imports only downwards', (folder, floors) => {
  const isInside = (file) => file.startsWith(folder)
  const depthOf = (file) => floors.findIndex((rooms) => rooms.includes(file.slice(folder.length).split('/')[0]))
  expect(files.filter(isInside).filter((file) => depthOf(file) === -1)).toEqual([])
  const inside = edges.filter((edge) => edge.every(isInside))
  expect(inside.length).toBeGreaterThan(floors.length)
  expect(inside.filter(([file, target]) => depthOf(target) < depthOf(file))).toEqual([])
})

it('has no loop among files or among sibling folders, type imports included', () => {
  expect(loops(edges)).toEqual([])
})

it('would find a loop among folders whose files form none', () => {
  const loop = [
    ['room/a/one.ts', 'room/b/one.ts'],
    ['room/b/two.ts', 'room/a/two.ts'],
  ]
  expect(loops([...loop, ['room/a/one.ts', 'room/c.ts']])).toEqual(loop)
})

it('gives no two exported types the same name', () => {
  const names = files.flatMap((file) => sourceOf(file).match(/(?<=^export (?:class|interface|type) )\w+/gm) ?? [])
  expect(names).toContain('Attempt')
  // The builder's home repeats this one, as a type and a value of one name must be declared together.
  expect(names.filter((name, index) => names.indexOf(name) !== index)).toEqual(['ServiceInstanceListSupplier'])
})

it('has a folder of tests for each folder of the source', () => {
  const rooms = new Set(files.filter((file) => file.includes('/')).map((file) => file.split('/')[0]))
  expect(readdirSync(join(ROOT, 'test'))).toEqual(expect.arrayContaining([...rooms]))
})

it('loads no upper room, registry or optional package with the main entry', () => {
  const loaded = [...loadedBy('index.ts')]
  expect(
    loaded.filter((name) => /^(registries|gateway|config|client|observe|cli|grpc|nestjs|testing)\//.test(name)),
  ).toEqual([])
  const packages = loaded
    .filter((name) => !graph.has(name) && !name.startsWith('node:'))
    .map((name) => name.replace(/^rxjs\/.*/, 'parts of rxjs'))
  expect([...new Set(packages)].sort()).toEqual(['ip-address', 'lru-cache', 'parts of rxjs', 'undici', 'valibot'])
})
