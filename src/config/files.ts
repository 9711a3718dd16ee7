import { readFile, stat } from 'node:fs/promises'
import { extname } from 'node:path'
import { fileURLToPath } from 'node:url'
import * as v from 'valibot'
import { codeOf } from '../core/errors.js'
import { oneOrMany, parseOptions, text } from '../core/schema.js'
import { formatOf, parse, TOO_LARGE } from './formats/parse.js'
import { decode } from './formats/text.js'
import { MAX_FILE_BYTES } from './limits.js'
import { ConfigFileError } from './problems.js'
import { activeLayers, activeProfiles } from './profiles.js'
import type { Layer } from './property.js'
import type { LoadOptions } from './read-options.js'

/** One file, or several of which the later win. */
export type ConfigPaths = string | URL | readonly (string | URL)[]

/** `undefined` if there is no such file. */
export type ReadFile = (path: string) => Promise<Buffer | undefined>

/** As in Spring, `.properties` wins over YAML. */
const PROFILE_EXTENSIONS = ['.json', '.yaml', '.yml', '.properties']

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
    if (codeOf(error) === 'ENOENT') return undefined
    message = `cannot be read (${codeOf(error)})`
  }
  throw new ConfigFileError({ file, message })
}

/** The documents that count, from the files and from their siblings such as `application-prod.yml`. */
export async function readLayers(
  paths: readonly string[],
  { profiles, env = process.env }: LoadOptions,
  read: ReadFile,
): Promise<Layer[]> {
  const layersOf = async (file: string) => {
    const bytes = await read(file)
    if (!bytes && paths.includes(file)) throw new ConfigFileError({ file, message: 'does not exist' })
    return bytes ? parse(decode(bytes), formatOf(file) ?? 'yaml', file) : []
  }
  const base = (await Promise.all(paths.map(layersOf))).flat()
  const active = activeProfiles(base, profiles, env)
  const siblings = active.flatMap((profile) =>
    paths.flatMap((path) => {
      const stem = path.slice(0, path.length - extname(path).length)
      return PROFILE_EXTENSIONS.map((extension) => `${stem}-${profile}${extension}`)
    }),
  )
  return activeLayers([...base, ...(await Promise.all(siblings.map(layersOf))).flat()], active, env)
}
