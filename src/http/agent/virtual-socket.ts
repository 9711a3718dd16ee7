import { Duplex } from 'node:stream'

/** What node:http and its clients ask of a `net.Socket`, for a stream that has no connection of its own. */
export abstract class VirtualSocket extends Duplex {
  readonly connecting = false
  readonly pending = false
  timeout: number | undefined
  #timer: NodeJS.Timeout | undefined

  /** As a socket's, it measures silence, and only emits `timeout`. */
  setTimeout(milliseconds: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer)
    this.timeout = milliseconds
    this.#timer = milliseconds > 0 ? setTimeout(() => this.emit('timeout'), milliseconds).unref() : undefined
    if (onTimeout && milliseconds > 0) this.once('timeout', onTimeout)
    else if (onTimeout) this.off('timeout', onTimeout)
    return this
  }

  destroySoon(): void {
    this.end(() => this.destroy())
  }

  address(): object {
    return {}
  }

  setNoDelay(): this {
    return this
  }

  setKeepAlive(): this {
    return this
  }

  ref(): this {
    return this
  }

  unref(): this {
    return this
  }

  protected noteActivity(): void {
    this.#timer?.refresh()
  }
}
