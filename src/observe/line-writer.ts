import { close, constants, openSync, write } from 'node:fs'
import { codeOf, messageOf } from '../support/thrown.js'
import { systemClock, waitUntil } from '../support/time/clock.js'

const MAX_WAITING_BYTES = 4 * 1024 * 1024
const RETRY_DELAY = 50
const FLUSH_TIME = 1000
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | (constants.O_NONBLOCK ?? 0)

/** Writes lines without ever making a request wait. What a slow reader does not take in time is dropped. */
export class LineWriter {
  readonly #descriptor: number
  readonly #isOurs: boolean
  readonly #onLoss: (why: string) => void
  #waiting: Buffer[] = []
  /** With those that are being written. */
  #waitingBytes = 0
  #closed = false

  /** `target` is a file's path, or a standard stream, whose own `write` would queue without end or block. Throws. */
  constructor(target: string | { readonly fd: number }, onLoss: (why: string) => void) {
    this.#descriptor = typeof target === 'string' ? openSync(target, APPEND, 0o640) : target.fd
    this.#isOurs = typeof target === 'string'
    this.#onLoss = onLoss
  }

  write(line: string): void {
    if (this.#closed) return
    const bytes = Buffer.from(`${line}\n`)
    if (this.#waitingBytes + bytes.length > MAX_WAITING_BYTES) return this.#onLoss('its reader is too slow')
    const isIdle = this.#waitingBytes === 0
    this.#waiting.push(bytes)
    this.#waitingBytes += bytes.length
    if (isIdle) setImmediate(() => this.#writeWaiting())
  }

  async close(): Promise<void> {
    await waitUntil(() => this.#waitingBytes === 0, FLUSH_TIME, systemClock)
    this.#closed = true
    if (this.#waitingBytes > 0) this.#onLoss('its reader did not take the last ones')
    else this.#release()
  }

  #writeWaiting(): void {
    this.#writeAll(Buffer.concat(this.#waiting.splice(0)))
  }

  #writeAll(bytes: Buffer): void {
    if (this.#closed) return this.#release()
    write(this.#descriptor, bytes, (error, written) => {
      if (codeOf(error) === 'EAGAIN') return void systemClock.background(RETRY_DELAY, () => this.#writeAll(bytes))
      if (error) this.#onLoss(messageOf(error))
      const done = error ? bytes.length : written
      this.#waitingBytes -= done
      if (done < bytes.length) this.#writeAll(bytes.subarray(done))
      else if (this.#waitingBytes > 0 || this.#closed) this.#writeWaiting()
    })
  }

  #release(): void {
    if (this.#isOurs) close(this.#descriptor, () => {})
  }
}
