import { existsSync } from 'node:fs'
import { readdir, readFile, stat } from 'node:fs/promises'
import { basename, extname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import * as v from 'valibot'
import { parseOptions } from '../../core/parse-options.js'
import { oneOrMany, text } from '../../support/schema.js'
import { codeOf } from '../../support/thrown.js'
import { TOO_LARGE } from '../formats/parse.js'
import { MAX_FILE_BYTES } from '../limits.js'
import { ConfigFileError } from '../problems.js'

/** One file, or several of which the later win. */
export type ConfigPaths = string | URL | readonly (string | URL)[]

/** `undefined` if there is no such file. */
export type ReadFile = (path: string) => Promise<Buffer | undefined>

/** `undefined` if there is no such folder. */
export type ListFolder = (path: string) => Promise<string[] | undefined>

/** As in Spring, `.properties` wins over YAML. */
const ENDINGS = ['.json', '.yaml', '.yml', '.properties']

const pathsSchema = v.pipe(
  oneOrMany(v.union([text, v.instance(URL)], 'must be the path of a file')),
  v.nonEmpty('must name a file'),
)

export function checkPaths(paths: ConfigPaths): string[] {
  return parseOptions(pathsSchema, paths, 'path').map((path) => (path instanceof URL ? fileURLToPath(path) : path))
}

export const readLimited: ReadFile = async (file) => {
  let message: string
  try {
    const stats = await stat(file)
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) return await readFile(file)
    message = stats.isFile() ? TOO_LARGE : 'is not a file'
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined
    message = `cannot be read (${codeOf(error)})`
  }
  throw new ConfigFileError({ file, message })
}

export const listFolder: ListFolder = (folder) =>
  readdir(folder).then(
    (names) => names.sort(),
    () => undefined,
  )

/** The files that a configuration starts from. */
export interface Roots {
  /** Later files win, and a group's profile files lie over the whole group. */
  readonly groups: readonly (readonly string[])[]
  /** Whether the user named them. Otherwise they are only the places to look. */
  readonly named: boolean
  /** What Spring would have for its working directory. */
  readonly folder: string
}

export const namedRoots = (paths: readonly string[]): Roots => ({ groups: [paths], named: true, folder: '' })

/** `evenkeel.*` if there is one, and else what Spring Boot would read when started in this folder. */
export function rootsIn(folder: string): Roots {
  const own = withEndings(join(folder, 'evenkeel'), ['.yml', '.yaml', '.json', '.properties']).find(existsSync)
  if (own) return { ...namedRoots([own]), folder }
  const groups = ['bootstrap', 'application'].flatMap((name) =>
    ['src/main/resources', ''].map((root) =>
      ['', 'config'].flatMap((sub) => withEndings(join(folder, root, sub, name))),
    ),
  )
  return { groups, named: false, folder }
}

export const withEndings = (stem: string, endings = ENDINGS) => endings.map((ending) => stem + ending)

export const stemOf = (path: string) => path.slice(0, path.length - extname(path).length)

export const isBootstrapFile = (path: string) => /^bootstrap[-.]/.test(basename(path))
