import { listFolder, type Roots, readLimited } from './files.js'
import { type Access, gather } from './imports/gather.js'
import { type Configuration, interpret } from './interpret.js'
import { ConfigFileError } from './problems.js'
import { activeLayers } from './profiles.js'
import type { Layer } from './property.js'
import type { LoadOptions } from './read-options.js'

export const DISK: Access = { read: readLimited, list: listFolder }

export interface ReadingExtras {
  /** Lies over everything else. It may be in evenkeel's keys where the rest is in Spring's, or the other way round. */
  readonly overlay?: readonly Layer[] | undefined
  /** Whether the caller registers the application as the files describe it. */
  readonly registers?: boolean
}

/** Throws `INVALID_CONFIG`. */
export async function readConfiguration(
  roots: Roots,
  given: LoadOptions,
  access: Access = DISK,
  { overlay = [], registers }: ReadingExtras = {},
): Promise<Configuration> {
  const gathered = await gather(roots, given, access)
  const { files, layers, profiles } = gathered
  if (files.length === 0) {
    const message = 'has no evenkeel.yml, application.yml or bootstrap.yml, nor any of them as .properties'
    throw new ConfigFileError({ file: roots.folder || '.', message })
  }
  const top = activeLayers(overlay, profiles, given.env ?? process.env)
  return interpret(layers, { name: files.join(', '), read: access.read, gathered, overlay: top, registers }, given)
}
