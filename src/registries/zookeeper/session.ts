import { once } from 'node:events'
import type { Socket } from 'node:net'
import { unauthorized } from '../../discovery/errors.js'
import { DeadlineError, sharedAbortController, withDeadline } from '../../discovery/with-deadline.js'
import { Subject } from '../../support/rx.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import { inBackground } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import {
  type Callback,
  harden,
  hasCode,
  NO_AUTH,
  type Watcher,
  type ZooKeeperClient,
  type ZooKeeperPackage,
} from './client.js'
import { parseConnectString, type ZooKeeperSettings } from './options.js'

const ADVICE = "Check the username and the password against the node's ACL"
const GOODBYE_LIMIT = 500

/**
 * One ZooKeeper session. It rides out a lost connection, so that its ephemeral nodes outlive an election, and ends for
 * good when it has expired or must have.
 */
export class ZooKeeperSession {
  /** The path of each node whose watch has fired. */
  readonly changes = new Subject<string>()
  /** The reason, each time the connection is lost, and when the session ends. */
  readonly interruptions = new Subject<unknown>()
  /** The ACL for the nodes that this process makes. */
  readonly acl: object[]
  /** One function for every watch: the package cannot remove a watcher, but keeps only one of each. */
  readonly watcher: Watcher = ({ path }) => this.changes.next(path)
  readonly #client: ZooKeeperClient
  readonly #settings: ZooKeeperSettings
  readonly #clock: Clock
  readonly #stop: () => void
  readonly #ended = sharedAbortController()
  #connected = false
  /** Only an answer clears it: a server may take each new connection, and drop it at the first packet. */
  #outOfTouchSince: number | undefined
  #trouble: unknown
  #timer: Timer | undefined

  constructor({ createClient, ACL }: ZooKeeperPackage, settings: ZooKeeperSettings, clock: Clock) {
    const { connectString, sessionTimeout, username, password, acl } = settings
    const client = createClient(parseConnectString(connectString).servers.join(), { sessionTimeout })
    this.acl = {
      open: ACL.OPEN_ACL_UNSAFE,
      'read-only': [...ACL.CREATOR_ALL_ACL, ...ACL.READ_ACL_UNSAFE],
      private: ACL.CREATOR_ALL_ACL,
    }[acl]
    this.#client = client
    this.#settings = settings
    this.#clock = clock
    this.#outOfTouchSince = clock.now()
    this.#stop = harden(client, (error) => {
      this.#trouble = error
    })

    client.setMaxListeners(0)
    client.on('connected', () => {
      this.#connected = true
      this.#trouble = undefined
      this.#probe()
    })
    client.on('disconnected', () => {
      this.#connected = false
      this.#outOfTouchSince ??= clock.now()
      this.interruptions.next(this.#unreachable('the connection was lost'))
    })
    client.on('expired', () => this.#end(new Error('the ZooKeeper session has expired')))
    client.on('authenticationFailed', () => this.#end(unauthorized('ZooKeeper', 'authentication failed', ADVICE)))
    if (username) client.addAuthInfo('digest', Buffer.from(`${username}:${password}`))
    client.connect()
    this.#watchLink()
  }

  get isOver(): boolean {
    return this.#ended.signal.aborted
  }

  get id(): Buffer {
    return this.#client.getSessionId()
  }

  /** Waits for a connection and then for the answer, each within the timeout. `path` is for messages. */
  async request<T>(path: string, send: (client: ZooKeeperClient, done: Callback<T>) => void): Promise<T> {
    try {
      // A call that the package queues while it is disconnected may never be called back.
      while (!this.#connected) await this.#inTime((signal) => once(this.#client, 'connected', { signal }))
      return await this.#roundTrip(send)
    } catch (error) {
      if (hasCode(error, NO_AUTH)) throw unauthorized('ZooKeeper', `no permission for ${quote(path)}`, ADVICE)
      throw error instanceof DeadlineError ? this.#unreachable(error) : error
    }
  }

  onNextConnection(listener: () => void): void {
    this.#client.once('connected', listener)
  }

  /** Tells the server, if it can be reached, so that the session's nodes go at once. */
  async close(reason: unknown): Promise<void> {
    if (this.#connected && !this.isOver) {
      this.#client.close()
      const gone = (signal: AbortSignal) => once(this.#client, 'disconnected', { signal })
      await withDeadline(this.#clock, GOODBYE_LIMIT, [], gone).catch(() => {})
    }
    this.#end(reason)
  }

  #inTime<T>(work: (signal: AbortSignal) => Promise<T>, timeout = this.#settings.timeout): Promise<T> {
    return withDeadline(this.#clock, timeout, [this.#ended.signal], work)
  }

  async #roundTrip<T>(send: (client: ZooKeeperClient, done: Callback<T>) => void, timeout?: number): Promise<T> {
    const { socket } = this.#client.connectionManager
    const answer = () =>
      new Promise<T>((resolve, reject) =>
        send(this.#client, (error, result) => {
          if (!error || hasCode(error, NO_AUTH)) this.#outOfTouchSince = undefined
          if (error) reject(error)
          else resolve(result)
        }),
      )
    try {
      return await this.#inTime(answer, timeout)
    } catch (error) {
      // Answers come in order, so nothing more will come on this socket. Without it the client tries the next server.
      if (error instanceof DeadlineError) socket?.destroy(error)
      throw error
    }
  }

  /** Two periods to notice a silent link leave a third of the session's time to reach another server. */
  get #period(): number {
    return Math.min(this.#settings.timeout, this.#client.getSessionTimeout() / 3)
  }

  #probe(): void {
    this.#roundTrip((client, done) => client.exists('/', undefined, done), this.#period).catch(() => {})
  }

  /** The package has no read timeout: on a silent link it would believe itself connected, or connecting, for ever. */
  #watchLink(connecting?: Socket): void {
    this.#timer = new Deadline(inBackground(this.#clock), this.#period, () => {
      const { socket } = this.#client.connectionManager
      const now = this.#clock.now()
      if (now - (this.#outOfTouchSince ?? now) > this.#client.getSessionTimeout()) {
        // A server that has lost its data turns this client away without ever saying "expired".
        this.#end(this.#unreachable('the session has timed out'))
      } else if (this.#connected) {
        this.#probe()
        this.#watchLink()
      } else {
        if (socket === connecting) socket?.destroy()
        this.#watchLink(socket)
      }
    })
  }

  #unreachable(fallback: unknown): Error {
    const { servers } = parseConnectString(this.#settings.connectString)
    return new Error(`cannot reach ZooKeeper at ${servers.join()} (${messageOf(this.#trouble ?? fallback)})`)
  }

  #end(reason: unknown): void {
    if (this.isOver) return
    this.#ended.abort(reason)
    this.#timer?.cancel()
    this.#stop()
    this.interruptions.next(reason)
    this.interruptions.complete()
  }
}
