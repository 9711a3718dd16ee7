import { GatewayError } from '../errors.js'
import { EMPTY } from './content.js'

export const noRoom = () =>
  new GatewayError(503, 'The bodies that are held whole have reached limits.maxBufferedTotal.')

/** Gathers a body in one piece of memory. A list of chunks could cost a hundred times its bytes, if they are small. */
export class BodyBuffer {
  readonly maxBytes: number
  readonly #reserve: (bytes: number) => boolean
  #memory: Buffer = EMPTY
  #size = 0

  /** `reserve` is asked before more memory is taken. */
  constructor(maxBytes: number, reserve: (bytes: number) => boolean = () => true) {
    this.maxBytes = maxBytes
    this.#reserve = reserve
  }

  get bytes(): Buffer {
    return this.#memory.subarray(0, this.#size)
  }

  /** Unless the chunk is `added`, the body is incomplete from here on. */
  add(chunk: Buffer): 'added' | 'too large' | 'no room' {
    const size = this.#size + chunk.length
    if (size > this.maxBytes) return 'too large'
    if (size > this.#memory.length) {
      const room = Math.min(Math.max(size, 2 * this.#memory.length), this.maxBytes)
      if (!this.#reserve(room - this.#memory.length)) return 'no room'
      const memory = Buffer.alloc(room)
      this.bytes.copy(memory)
      this.#memory = memory
    }
    chunk.copy(this.#memory, this.#size)
    this.#size = size
    return 'added'
  }
}
