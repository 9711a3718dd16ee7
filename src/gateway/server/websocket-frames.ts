const CLOSE = 8
const CONTROL = 8

/** Follows the frames in one direction of a WebSocket, and keeps none of their payload. */
export class FrameTracker {
  sawClose = false
  #header: number[] = []
  #payloadLeft = 0
  #inMessage = false

  /** Whether a frame of our own could go here without cutting a message. */
  get isBetweenMessages(): boolean {
    return this.#header.length === 0 && this.#payloadLeft === 0 && !this.#inMessage
  }

  /** Returns how many bytes it has passed: all, or with `toBoundary` only those up to the end of the message. */
  pass(chunk: Buffer, toBoundary: boolean): number {
    let offset = 0
    while (offset < chunk.length && !(toBoundary && this.isBetweenMessages)) {
      const skipped = Math.min(this.#payloadLeft, chunk.length - offset)
      this.#payloadLeft -= skipped
      offset += skipped
      if (skipped === 0) this.#addToHeader(chunk[offset++] as number)
    }
    return offset
  }

  #addToHeader(byte: number): void {
    const header = this.#header
    header.push(byte)
    const [first = 0, second = 0] = header
    const shortLength = second & 0x7f
    const lengthBytes = shortLength === 127 ? 8 : shortLength === 126 ? 2 : 0
    if (header.length < 2 + lengthBytes + (second & 0x80 ? 4 : 0)) return
    const longLength = header.slice(2, 2 + lengthBytes).reduce((length, each) => length * 256 + each, 0)
    const opcode = first & 0x0f
    this.#payloadLeft = lengthBytes === 0 ? shortLength : longLength
    this.#header = []
    this.sawClose ||= opcode === CLOSE
    if (opcode < CONTROL) this.#inMessage = (first & 0x80) === 0
  }
}
