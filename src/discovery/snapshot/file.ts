import { randomUUID } from 'node:crypto'
import { mkdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import type { Log } from '../../core/logger.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import { formatSnapshot, NewerSnapshotError, parseSnapshot, type SavedList, type SavedLists } from './format.js'

const MAX_BYTES = 64 * 1024 * 1024
const MAX_SERVICES = 10_000

class CorruptSnapshotError extends Error {}

/** The file on disk, which several processes may share. No method rejects: trouble is logged, once while it lasts. */
export class SnapshotFile {
  readonly #path: string
  #changes: SavedLists = new Map()
  #writing: Promise<void> | undefined
  #reading: Promise<SavedLists> | undefined
  #lastWarning: string | undefined

  constructor(path: string) {
    this.#path = path
  }

  /** Nothing, if the file is missing or cannot be used. */
  read(log: Log): Promise<SavedLists> {
    this.#reading ??= this.flushed()
      .then(() => this.#load())
      .catch((error): SavedLists => {
        this.#warn(log, `ignored the snapshot ${this.#path}: ${messageOf(error)}`)
        return new Map()
      })
      .finally(() => {
        this.#reading = undefined
      })
    return this.#reading
  }

  /** Changes that come during a write go out together in the next. An empty list removes the service. */
  save(name: string, list: SavedList, log: Log): void {
    this.#changes.set(name, list)
    this.#writing ??= this.#writeChanges(log)
  }

  async flushed(): Promise<void> {
    await this.#writing
  }

  async #writeChanges(log: Log): Promise<void> {
    while (this.#changes.size > 0) {
      const changes = this.#changes
      this.#changes = new Map()
      try {
        await this.#merge(changes, log)
        this.#lastWarning = undefined
      } catch (error) {
        this.#warn(log, `could not save the snapshot ${this.#path}: ${codeOf(error) ?? messageOf(error)}`)
      }
    }
    this.#writing = undefined
  }

  async #merge(changes: SavedLists, log: Log): Promise<void> {
    const lists = await this.#load().catch(async (error): Promise<SavedLists> => {
      if (!(error instanceof CorruptSnapshotError)) throw error
      await rename(this.#path, `${this.#path}.corrupt`)
      this.#warn(log, `moved the snapshot ${this.#path} aside to ${this.#path}.corrupt: ${messageOf(error)}`)
      return new Map()
    })
    const news = [...changes].filter(([name, { instances }]) => instances.length > 0 || lists.has(name))
    if (news.length === 0) return
    const kept = [...new Map([...lists, ...news])]
      .filter(([, { instances }]) => instances.length > 0)
      .sort(([, a], [, b]) => b.confirmedAt - a.confirmedAt)
    await this.#replace(formatSnapshot(new Map(kept.slice(0, MAX_SERVICES))))
  }

  async #load(): Promise<SavedLists> {
    const found = await stat(this.#path).catch((error) =>
      codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error),
    )
    if (!found) return new Map()
    if (!found.isFile()) throw new Error('it is not a file')
    if (found.size > MAX_BYTES) throw new Error('it is larger than 64 MiB')
    const bytes = await readFile(this.#path)
    try {
      return parseSnapshot(bytes)
    } catch (error) {
      throw error instanceof NewerSnapshotError ? error : new CorruptSnapshotError(messageOf(error))
    }
  }

  // A reader, or a start after a power cut, finds the old file or the new one and never a part of either.
  async #replace(text: string): Promise<void> {
    if (Buffer.byteLength(text) > MAX_BYTES) throw new Error('it would be larger than 64 MiB')
    const draft = `${this.#path}.${randomUUID()}.tmp`
    await mkdir(dirname(this.#path), { recursive: true })
    try {
      await writeFile(draft, text, { mode: 0o600, flush: true })
      await rename(draft, this.#path)
    } finally {
      await rm(draft, { force: true })
    }
  }

  #warn(log: Log, message: string): void {
    if (message !== this.#lastWarning) log.warn(message)
    this.#lastWarning = message
  }
}
