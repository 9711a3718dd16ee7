// Files are polled, because a change notification is lost by a rename, a swapped link or a network mount.
import { stat } from 'node:fs/promises'
import type { Environment } from '../../core/environment.js'
import { pollEvery } from '../../discovery/polling.js'
import { Observable } from '../../support/rx.js'
import { codeOf } from '../../support/thrown.js'
import type { Configuration } from '../binding/interpret.js'
import { listFolder, readLimited } from '../imports/files.js'
import type { Disk } from '../imports/local-documents.js'
import type { Version } from './live.js'

export const USUAL_INTERVAL = 500
/** The first half of a YAML file is often valid by itself, so a version that has lost keys must hold still longer. */
const LOOKS_AT_A_SHORTER_VERSION = 6

/** Reads each file and folder once, and so knows which were looked for. */
class DiskCopy implements Disk {
  readonly #files = new Map<string, ReturnType<Disk['read']>>()
  readonly #folders = new Map<string, ReturnType<Disk['list']>>()
  readonly read: Disk['read'] = (path) => remembered(this.#files, path, readLimited)
  readonly list: Disk['list'] = (path) => remembered(this.#folders, path, listFolder)

  get paths(): string[] {
    return [...new Set([...this.#files.keys(), ...this.#folders.keys()])].sort()
  }
}

function remembered<T>(known: Map<string, T>, path: string, get: (path: string) => T): T {
  if (!known.has(path)) known.set(path, get(path))
  return known.get(path) as T
}

/** The files of one configuration, whichever `read` turns out to need. */
export class FileWatch {
  readonly #read: (disk: Disk) => Promise<Configuration>
  /** The files as they were in the latest valid version. */
  #inForce = new DiskCopy()
  #sizeInForce = 0
  #paths: readonly string[] = []
  #seen: string | undefined
  #settled: string | undefined
  #looks = 0

  constructor(read: (disk: Disk) => Promise<Configuration>) {
    this.#read = read
  }

  /** Reads the configuration with the files in force, and not with one that may be half written. */
  readonly current: Version = () => this.#read(this.#inForce)

  versions(interval: number, environment: Environment): Observable<Version> {
    return new Observable((subscriber) =>
      pollEvery(interval, environment, () => this.#look()).subscribe({
        next: (version) => version && subscriber.next(version),
        error: (error) => subscriber.error(error),
      }),
    )
  }

  /** Gives a version once the files have changed and then stayed the same. */
  async #look(): Promise<Version | undefined> {
    if (this.#paths.length > 0 && (!(await this.#isStill()) || this.#seen === this.#settled)) return undefined
    const disk = new DiskCopy()
    const outcome = this.#read(disk)
    const size = await outcome.then(
      (configuration) => configuration.size,
      () => undefined,
    )
    this.#paths = disk.paths
    if (!(await this.#isStill())) return undefined
    if (size !== undefined && size < this.#sizeInForce && ++this.#looks < LOOKS_AT_A_SHORTER_VERSION) return undefined
    this.#settled = this.#seen
    if (size === undefined) return () => outcome
    this.#sizeInForce = size
    this.#inForce = disk
    return this.current
  }

  async #isStill(): Promise<boolean> {
    const stamp = await stampOf(this.#paths)
    if (stamp === this.#seen) return true
    this.#seen = stamp
    this.#looks = 0
    return false
  }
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
