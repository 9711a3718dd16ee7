// Files are polled, because a change notification is lost by a rename, a swapped link or a network mount.
import { stat } from 'node:fs/promises'
import { resolve } from 'node:path'
import * as v from 'valibot'
import { codeOf } from '../../core/errors.js'
import { Observable } from '../../core/rx.js'
import { parseOptions, positiveDuration, strict } from '../../core/schema.js'
import { pollEvery } from '../../registries/adapter/poll-every.js'
import { type ConfigPaths, checkPaths, type ReadFile, readLayers, readLimited } from '../files.js'
import { type LoadOptions, readEntries } from '../read-options.js'
import { type ConfigSource, interpretLive, liveSource, type Version } from './live.js'

const optionsSchema = strict({ ...readEntries, interval: v.optional(positiveDuration, '500ms') })

export type FileSourceOptions = v.InferInput<typeof optionsSchema>

/** The first half of a YAML file is often valid by itself, so a version that has lost keys must hold still longer. */
const LOOKS_AT_A_SHORTER_VERSION = 6

/** Follows files, with their profiles' files and the TLS material that they name. */
export function fileSource(paths: ConfigPaths, options: FileSourceOptions = {}): ConfigSource {
  const { interval, ...given } = parseOptions(optionsSchema, options, 'fileSource options')
  const files = checkPaths(paths).map((path) => resolve(path))
  return liveSource(
    given,
    (environment) =>
      new Observable((subscriber) =>
        pollEvery(interval, environment, watcher(files, given)).subscribe({
          next: (version) => version && subscriber.next(version),
          error: (error) => subscriber.error(error),
        }),
      ),
  )
}

/** Each call is one look. It gives a version once the files have changed and then stayed the same. */
function watcher(paths: readonly string[], given: LoadOptions): () => Promise<Version | undefined> {
  let files = paths
  let seen: string | undefined
  let settled: string | undefined
  let looks = 0
  let sizeInForce = 0

  const isStill = async () => {
    const stamp = await stampOf(files)
    if (stamp === seen) return true
    seen = stamp
    looks = 0
    return false
  }

  return async () => {
    if (!(await isStill()) || seen === settled) return undefined
    const { outcome, touched, size } = await attempt(paths, given)
    files = touched
    if (!(await isStill())) return undefined
    if (size !== undefined && size < sizeInForce && ++looks < LOOKS_AT_A_SHORTER_VERSION) return undefined
    sizeInForce = size ?? sizeInForce
    settled = seen
    return () => outcome
  }
}

/** Reads the configuration, and notes every file that it looked for. `size` counts the values of a valid one. */
async function attempt(paths: readonly string[], given: LoadOptions) {
  const touched = new Set(paths)
  const read: ReadFile = (path) => {
    touched.add(path)
    return readLimited(path)
  }
  const layers = readLayers(paths, given, read)
  const outcome = layers.then((found) => interpretLive(found, { name: paths.join(', '), local: true, read }, given))
  const size = await outcome.then(
    async () => (await layers).flat().length,
    () => undefined,
  )
  return { outcome, touched: [...touched].sort(), size }
}

async function stampOf(files: readonly string[]): Promise<string> {
  const stamps = files.map((file) =>
    stat(file).then(
      ({ ino, size, mtimeMs, ctimeMs }) => [file, ino, size, mtimeMs, ctimeMs],
      (error) => [file, codeOf(error)],
    ),
  )
  return JSON.stringify(await Promise.all(stamps))
}
