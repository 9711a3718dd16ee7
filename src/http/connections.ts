import type { Socket } from 'node:net'
import { isDeepStrictEqual } from 'node:util'
import { buildConnector, Pool } from 'undici'
import { timeoutError } from '../call/refusals.js'
import type { Clock } from '../core/clock.js'
import { originOf, type ServiceInstance } from '../core/instance.js'
import type { ServiceSettings } from '../options/options.js'
import type { Member } from '../resilience/roster.js'

/** The pool of one instance. It is made on first use, and replaced only when its own settings change. */
export class Connections {
  /** Set before each request, as that request may be the one that opens a socket. */
  connectTimeout: number | false = false
  /** Its sockets do not keep the process alive. */
  background = false
  readonly #instance: ServiceInstance
  readonly #clock: Clock
  readonly #connecting = new Set<Socket>()
  #settings: ServiceSettings | undefined
  /** A plain instance has two if some callers ask for `https://`. */
  #pools: [plain?: InstancePool, secure?: InstancePool] = []

  constructor(instance: ServiceInstance, clock: Clock) {
    this.#instance = instance
    this.#clock = clock
  }

  static of(member: Member, clock: Clock): Connections {
    member.connections ??= new Connections(member.instance, clock)
    return member.connections as Connections
  }

  get isConnecting(): boolean {
    return this.#connecting.size > 0
  }

  pool(secure: boolean, settings: ServiceSettings): InstancePool {
    if (settings !== this.#settings) this.#adopt(settings)
    const slot = secure ? 1 : 0
    this.#pools[slot] ??= this.#open(secure, settings)
    return this.#pools[slot]
  }

  destroy(): void {
    // This may run inside one of the pool's own callbacks, which must return first.
    queueMicrotask(() => {
      for (const each of this.#pools) each?.pool.destroy(null, () => {})
      for (const socket of this.#connecting) socket.destroy(new Error('The instance is no longer in use.'))
    })
  }

  #adopt(settings: ServiceSettings): void {
    const previous = this.#settings
    this.#settings = settings
    if (settings.maxConnections === previous?.maxConnections && isDeepStrictEqual(settings.tls, previous?.tls)) return
    for (const each of this.#pools) each?.pool.close(() => {})
    this.#pools = []
  }

  #open(secure: boolean, { maxConnections, tls }: ServiceSettings): InstancePool {
    const origin = originOf(this.#instance, secure)
    // undici's own connect timer is only good to about a second.
    const open = buildConnector({ ...(secure && tls), timeout: 0 })
    const connect: buildConnector.connector = (target, callback) => {
      const limit = this.connectTimeout
      const expire = (after: number) => () =>
        socket.destroy(timeoutError(this.#instance.serviceId, 'connect', after, this.#instance))
      const timer = limit ? this.#clock.background(limit, expire(limit)) : undefined
      // The name to verify is the configured one or the instance's own, never one that a request brings.
      const socket = open({ ...target, servername: undefined }, (...result) => {
        timer?.cancel()
        this.#connecting.delete(socket)
        callback(...result)
      }) as unknown as Socket
      this.#connecting.add(socket)
      if (this.background) socket.unref()
    }
    return {
      origin,
      pool: new Pool(origin, { connections: maxConnections || null, headersTimeout: 0, bodyTimeout: 0, connect }),
    }
  }
}

interface InstancePool {
  readonly origin: string
  readonly pool: Pool
}
