import type { Http2Session } from 'node:http2'
import type { Socket } from 'node:net'
import type { Clock, Timer } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'

/** Long enough for a JVM's pause, as giving up breaks every stream on the connection. */
const PING_TIMEOUT = 10_000
/** A gRPC server hangs up on the third ping that comes with no response in between, unless they are 5 minutes apart. */
const MAX_EARLY_PINGS = 2
const LATE_PING_INTERVAL = 310_000

export interface PingListener {
  onDead(waited: number): void
  /** New streams get no answer, and no ping may be sent to find out why. */
  onDoubt(): void
}

/** Finds out whether a connection on which nothing is answered is still alive. */
export class Pinger {
  readonly #session: Http2Session
  readonly #socket: Socket
  readonly #clock: Clock
  readonly #listener: PingListener
  #heardSinceCheck = false
  #openedSincePing = false
  /** Since the last part of a response. */
  #pings = 0
  #pingedAt = 0
  #timer: Timer | undefined

  constructor(session: Http2Session, socket: Socket, clock: Clock, listener: PingListener) {
    this.#session = session
    this.#socket = socket
    this.#clock = clock
    this.#listener = listener
  }

  onHeard(): void {
    this.#heardSinceCheck = true
    this.#pings = 0
  }

  onStreamOpened(): void {
    this.#openedSincePing = true
  }

  /** Called at intervals while the connection has streams. */
  check(): void {
    const heard = this.#heardSinceCheck
    this.#heardSinceCheck = false
    if (heard || this.#timer || this.#session.destroyed) return
    const hasReason = this.#pings === 0 || this.#openedSincePing
    const isLate = this.#clock.now() - this.#pingedAt >= LATE_PING_INTERVAL
    if (isLate && this.#pings > 0) this.#ping()
    else if (hasReason && this.#pings < MAX_EARLY_PINGS) this.#ping()
    else if (hasReason) this.#listener.onDoubt()
  }

  stop(): void {
    this.#timer?.cancel()
    this.#timer = undefined
  }

  #ping(): void {
    const { bytesRead } = this.#socket
    this.#pings++
    this.#pingedAt = this.#clock.now()
    this.#openedSincePing = false
    this.#timer = new Deadline(this.#clock, PING_TIMEOUT, () => {
      this.#timer = undefined
      // On a slow link the ping may still be behind an upload, whose window updates then show that the peer is there.
      if (this.#socket.bytesRead === bytesRead) this.#listener.onDead(PING_TIMEOUT)
    })
    this.#session.ping(() => this.stop())
  }
}
