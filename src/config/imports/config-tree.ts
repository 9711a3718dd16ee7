import { join } from 'node:path'
import { decode } from '../../support/text/decode.js'
import { MAX_DEPTH, MAX_TREE_FILES } from '../limits.js'
import { ConfigFileError } from '../problems.js'
import { type Layer, type Property, stepsOf } from '../properties/property.js'
import type { ListFolder, ReadFile } from './files.js'

/**
 * A folder in which each file's path is a key and its content the value, as Kubernetes and Docker mount secrets. With
 * a final `*`, each folder inside is such a tree. `undefined` if there is no such folder.
 */
export async function readConfigTree(path: string, read: ReadFile, list: ListFolder): Promise<Layer | undefined> {
  const root = path.replace(/\*[\\/]?$/, '')
  const properties: Property[] = []
  let seen = 0
  const walk = async (file: string, keys: readonly string[]): Promise<void> => {
    if (++seen > MAX_TREE_FILES || keys.length > MAX_DEPTH)
      throw new ConfigFileError({ file: root, message: `has more than ${MAX_TREE_FILES} files, or a link to itself` })
    const names = await list(file)
    // Kubernetes keeps its versions in folders such as `..data`.
    for (const name of names ?? []) if (!name.startsWith('..')) await walk(join(file, name), [...keys, name])
    const key = keys.slice(root === path ? 0 : 1).join('.')
    const bytes = names || !key ? undefined : await read(file)
    if (!bytes) return
    const text = decode(bytes)
    properties.push({ file, steps: stepsOf(key), value: /^[^\n]*\n$/.test(text) ? text.replace(/\r?\n$/, '') : text })
  }
  if (!(await list(root))) return undefined
  await walk(root, [])
  return properties
}
