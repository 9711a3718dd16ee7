import { resolve } from 'node:path'
import * as v from 'valibot'
import { parseOptions } from '../../core/parse-options.js'
import { positiveDuration, strict } from '../../support/schema.js'
import { readConfiguration } from '../binding/read.js'
import { type ConfigPaths, checkPaths, namedRoots } from '../imports/files.js'
import { readEntries } from '../schema/read-options.js'
import { FileWatch, USUAL_INTERVAL } from './file-watch.js'
import { type ConfigSource, liveSource, refuseIfEmpty } from './live.js'

const optionsSchema = strict({ ...readEntries, interval: v.optional(positiveDuration, USUAL_INTERVAL) })

export type FileSourceOptions = v.InferInput<typeof optionsSchema>

/** Follows files, with their profiles' files, the files that they import and the TLS material that they name. */
export function fileSource(paths: ConfigPaths, options: FileSourceOptions = {}): ConfigSource {
  const { interval, ...given } = parseOptions(optionsSchema, options, 'fileSource options')
  const roots = namedRoots(checkPaths(paths).map((path) => resolve(path)))
  return liveSource(given, (environment) =>
    new FileWatch((disk) => readConfiguration(roots, given, disk).then(refuseIfEmpty)).versions(interval, environment),
  )
}
