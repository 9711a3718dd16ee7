import { existsSync } from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { listFolder, type Roots, readLimited, stemOf, withEndings } from '../imports/files.js'
import { type Access, gather } from '../imports/gather.js'
import { ConfigFileError, type ConfigProblem } from '../problems.js'
import { activeLayers } from '../profiles/profiles.js'
import type { Layer } from '../properties/property.js'
import type { LoadOptions } from '../schema/read-options.js'
import { type Configuration, interpret } from './interpret.js'

export const DISK: Access = { read: readLimited, list: listFolder }

export interface ReadingExtras {
  /** Lies over everything else. It may be in evenkeel's keys where the rest is in Spring's, or the other way round. */
  readonly overlay?: readonly Layer[] | undefined
  /** Whether the caller starts the application from the files, as Spring would, and can register it. */
  readonly starts?: boolean
}

/** Throws `INVALID_CONFIG`. */
export async function readConfiguration(
  roots: Roots,
  given: LoadOptions,
  access: Access = DISK,
  { overlay = [], starts }: ReadingExtras = {},
): Promise<Configuration> {
  const gathered = await gather(roots, given, access)
  const { files, layers, profiles } = gathered
  if (files.length === 0) {
    const message = 'has no evenkeel.yml, application.yml or bootstrap.yml, nor any of them as .properties'
    throw new ConfigFileError({ file: roots.folder || '.', message })
  }
  if (starts && roots.named) gathered.unsupported.push(...unnamedSiblings(files))
  const top = activeLayers(overlay, profiles, given.env ?? process.env)
  return interpret(
    layers,
    { name: files.join(', '), read: access.read, gathered, overlay: top, registers: starts },
    given,
  )
}

/** Spring would read these with the files that were named. */
function unnamedSiblings(files: readonly string[]): ConfigProblem[] {
  const named = new Set(files.map((file) => resolve(file)))
  const folders = new Set(
    files.filter((file) => /^(?:application|bootstrap)$/.test(basename(stemOf(file)))).map(dirname),
  )
  return [...folders]
    .flatMap((folder) => ['bootstrap', 'application'].flatMap((name) => withEndings(join(folder, name))))
    .filter((file) => !named.has(resolve(file)) && existsSync(file))
    .map((file) => ({
      file,
      message: 'is not read, as it was not named. Name its folder to read all that Spring would',
    }))
}
