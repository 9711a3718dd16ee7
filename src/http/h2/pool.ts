import type { Socket } from 'node:net'
import { H2Session, type SessionListener, type SessionTerms } from './session.js'

export interface PoolTerms extends SessionTerms {
  readonly scheme: 'http' | 'https'
  readonly maxConnections: number | false | undefined
  /** Opens a socket. The connect timeout holds until `onReady` is called. */
  connect(): { readonly socket: Socket; onReady(): void }
}

export interface Queued {
  sendOn(session: H2Session): void
  /** No connection could be made for it. */
  fail(error: unknown): void
}

/** The HTTP/2 connections to one address. Calls share one, and a further one opens when all are at the peer's limit. */
export class H2Pool implements SessionListener {
  readonly terms: PoolTerms
  #sessions: H2Session[] = []
  /** Each is an attempt that waits for a stream. */
  readonly #queue = new Set<Queued>()
  #onReady: (() => void) | undefined
  #closed = false

  constructor(terms: PoolTerms) {
    this.terms = terms
  }

  dispatch(request: Queued): void {
    const session = this.#queue.size === 0 ? this.#sessionWithRoom() : undefined
    if (session) return request.sendOn(session)
    this.#queue.add(request)
    this.onChange()
  }

  /** Its connections close once the requests that it has are done. */
  close(): void {
    this.#closed = true
    this.onChange()
  }

  destroy(error: Error): void {
    this.#failQueue(error)
    for (const session of this.#sessions) session.destroy(error)
  }

  onConnected(_session: H2Session, error: unknown): void {
    this.#onReady?.()
    this.#onReady = undefined
    if (error !== undefined) this.#failQueue(error)
    this.onChange()
  }

  onChange(): void {
    if (this.#queue.size > 0) this.#serveQueue()
    if (this.#closed && this.#queue.size === 0) for (const session of this.#sessions) session.drain()
  }

  onClosed(closed: H2Session): void {
    this.#sessions = this.#sessions.filter((session) => session !== closed)
    this.onChange()
  }

  #serveQueue(): void {
    for (const request of this.#queue) {
      const session = this.#sessionWithRoom()
      if (!session) return this.#connect()
      this.#queue.delete(request)
      request.sendOn(session)
    }
  }

  /** The oldest first, so that the others fall idle and close. */
  #sessionWithRoom(): H2Session | undefined {
    for (const session of this.#sessions) if (session.hasRoom) return session
    return undefined
  }

  /** One at a time, as only the peer's settings tell how many are needed. */
  #connect(): void {
    const { maxConnections, connect } = this.terms
    if (this.#onReady) return
    // One that drains does not count, or a single long stream on it would keep all new calls waiting.
    if (maxConnections && this.#sessions.filter(({ isOpen }) => isOpen).length >= maxConnections) return
    try {
      const { socket, onReady } = connect()
      this.#onReady = onReady
      this.#sessions.push(new H2Session(socket, this.terms, this))
    } catch (error) {
      this.#failQueue(error)
    }
  }

  #failQueue(error: unknown): void {
    const requests = [...this.#queue]
    this.#queue.clear()
    for (const request of requests) request.fail(error)
  }
}
