import type { Socket } from 'node:net'
import { type buildConnector, Client, type Dispatcher } from 'undici'
import type { Clock } from '../../support/time/clock.js'

/** One connection of a pool, which is opened anew once it is too old. undici's `clientTtl` would exceed the pool's size. */
export class AgingClient extends Client {
  readonly #clock: Clock
  readonly #current: { socket?: Socket | undefined; expiresAt: number }

  constructor(origin: URL, options: Client.Options, maxAge: number, clock: Clock) {
    const current: { socket?: Socket | undefined; expiresAt: number } = { expiresAt: 0 }
    const connect: buildConnector.connector = (target, callback) =>
      (options.connect as buildConnector.connector)(target, (...result) => {
        current.socket = result[1] ?? undefined
        current.expiresAt = clock.now() + maxAge
        callback(...result)
      })
    super(origin, { ...options, connect })
    this.#clock = clock
    this.#current = current
    // After an upgrade the socket is the caller's.
    this.on('disconnect', () => {
      current.socket = undefined
    })
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    const { socket, expiresAt } = this.#current
    if (socket && this.#clock.now() >= expiresAt && this.stats.running === 0) socket.destroy()
    return super.dispatch(options, handler)
  }
}
