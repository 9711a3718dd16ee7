// Workers that share a port share one record, and no registry counts who holds it. They also share a machine, so each
// keeps an empty file, named after its process, in a folder for that record.
import cluster from 'node:cluster'
import { createHash, randomUUID } from 'node:crypto'
import { type FSWatcher, lstatSync, mkdirSync, readdirSync, rmdirSync, rmSync, watch, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Log } from '../../core/logger.js'
import { messageOf } from '../../support/thrown.js'

/** The other processes on this machine that keep the same record. Without a folder to write to, none is known. */
export class Holders {
  readonly #folder: string
  readonly #own = `${process.pid}-${randomUUID()}`
  readonly #onDeparture: () => void
  readonly #log: Log
  #others: readonly string[] = []
  #watcher: FSWatcher | undefined
  #hasWarned = false

  constructor(record: readonly unknown[], onDeparture: () => void, log: Log) {
    const hash = createHash('sha256').update(JSON.stringify([process.getuid?.(), ...record]))
    this.#folder = join(tmpdir(), `evenkeel-${hash.digest('hex').slice(0, 24)}`)
    this.#onDeparture = onDeparture
    this.#log = log
  }

  /** Also for each heartbeat, since a holder may have crashed, and temporary folders get cleaned. */
  join(): void {
    try {
      if (!lstatSync(join(this.#folder, this.#own), { throwIfNoEntry: false })) this.#enter()
      this.#look()
    } catch (error) {
      if (!cluster.isWorker || this.#hasWarned) return
      this.#hasWarned = true
      this.#log.warn(
        `workers cannot share a registration, so the first to leave removes it. Set TMPDIR: ${messageOf(error)}`,
      )
    }
  }

  /** Whether others stay. Each of several that leave at once goes before it looks, so the last of them finds nobody. */
  leave(): boolean {
    this.#watcher?.close()
    try {
      rmSync(join(this.#folder, this.#own))
      if (this.#living().length > 0) return true
      rmdirSync(this.#folder)
    } catch {
      // It never joined, or another has just come or gone.
    }
    return false
  }

  #enter(): void {
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 })
    const { uid } = lstatSync(this.#folder)
    if (uid !== (process.getuid?.() ?? uid)) throw new Error(`${this.#folder} belongs to another user`)
    writeFileSync(join(this.#folder, this.#own), '')
    this.#watcher?.close()
    this.#watcher = watch(this.#folder, { persistent: false }, () => this.join()).on('error', () => {})
  }

  #look(): void {
    const before = this.#others
    this.#others = this.#living()
    if (before.some((name) => !this.#others.includes(name))) this.#onDeparture()
  }

  #living(): string[] {
    return readdirSync(this.#folder).filter((name) => {
      if (isRunning(Number.parseInt(name, 10))) return name !== this.#own
      rmSync(join(this.#folder, name), { force: true })
      return false
    })
  }
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 only asks.
    return process.kill(pid, 0)
  } catch {
    return false
  }
}
