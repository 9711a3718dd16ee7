import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'

/** What Node keeps for a waiting request besides its text, and for each of its headers. */
const REQUEST_COST = 2048
const HEADER_COST = 64
/** A connection whose waiting requests cost this much is not read until they have had their turn. */
const PAUSE_AT = 64 * 1024
/** Node parses all that one read brings, some thousand requests, so pausing alone does not bound many connections. */
const MAX_TOTAL = 32 * 1024 * 1024

interface Queue {
  cost: number
  readonly stayPaused: () => void
}

/** Holds each pipelined request until its turn. Node would read and keep them without end. */
export class Pipelining {
  readonly #queues = new Map<Socket, Queue>()
  readonly #warn: (message: string) => void
  #total = 0

  constructor(warn: (message: string) => void) {
    this.#warn = warn
  }

  hasWaiting(socket: Socket): boolean {
    return (this.#queues.get(socket)?.cost ?? 0) > 0
  }

  /** It waits because Node would not tell it, before its turn, that its client has gone. */
  hold(incoming: IncomingMessage, outgoing: ServerResponse, onTurn: () => void): void {
    const { socket, url = '', rawHeaders } = incoming
    if (socket.destroyed) return
    const cost = rawHeaders.reduce((sum, text) => sum + text.length + HEADER_COST, REQUEST_COST + url.length)
    const queue = this.#queues.get(socket) ?? this.#open(socket)
    queue.cost += cost
    this.#total += cost
    queue.stayPaused()
    outgoing.once('socket', () => {
      if (!this.#queues.has(socket)) return
      const wasPaused = queue.cost >= PAUSE_AT
      queue.cost -= cost
      this.#total -= cost
      if (wasPaused && queue.cost < PAUSE_AT) socket.resume()
      process.nextTick(onTurn)
    })
    if (this.#total > MAX_TOTAL) this.#closeLongest()
  }

  #open(socket: Socket): Queue {
    const queue: Queue = { cost: 0, stayPaused: () => queue.cost >= PAUSE_AT && socket.pause() }
    this.#queues.set(socket, queue)
    // Node resumes the socket after each request that it has parsed.
    socket.on('resume', queue.stayPaused).once('close', () => this.#forget(socket))
    return queue
  }

  #closeLongest(): void {
    const [socket] = [...this.#queues].reduce((longest, each) => (each[1].cost > longest[1].cost ? each : longest))
    this.#warn(`closed the connection of ${socket.remoteAddress}: pipelined requests have filled ${MAX_TOTAL} bytes`)
    this.#forget(socket)
    socket.destroy()
  }

  #forget(socket: Socket): void {
    this.#total -= this.#queues.get(socket)?.cost ?? 0
    this.#queues.delete(socket)
  }
}
