import { isIP, type Socket } from 'node:net'
import { isDeepStrictEqual } from 'node:util'
import { buildConnector, Pool } from 'undici'
import { timeoutError } from '../call/refusals.js'
import { type Clock, inBackground } from '../core/clock.js'
import { Deadline } from '../core/deadline.js'
import { authorityOf, originOf, type ServiceInstance, socketHostOf, urlOriginOf } from '../core/instance.js'
import type { ServiceSettings } from '../options/options.js'
import type { Member } from '../resilience/roster.js'
import { AgingClient } from './aging-client.js'
import { acceptLegalResponses } from './legal-responses.js'

const POOL_KEYS = ['maxConnections', 'connection', 'tls'] as const
/** A name is resolved only when a connection is opened, so one that is always busy would never see it move. */
const NAMED_HOST_MAX_AGE = 60_000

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
    if (POOL_KEYS.every((key) => isDeepStrictEqual(settings[key], previous?.[key]))) return
    for (const each of this.#pools) each?.pool.close(() => {})
    this.#pools = []
  }

  #open(secure: boolean, { maxConnections, tls, connection = {} }: ServiceSettings): InstancePool {
    const instance = this.#instance
    const { maxAge = isIP(instance.host) ? false : NAMED_HOST_MAX_AGE, maxIdleTime } = connection
    const ownOrigin = urlOriginOf(instance, secure)
    const origin = ownOrigin ?? originOf({ ...instance, host: 'instance.invalid' }, secure)
    const pool = new Pool(origin, {
      connections: maxConnections || null,
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: maxIdleTime,
      keepAliveMaxTimeout: maxIdleTime,
      // undici's own connect timer is only good to about a second.
      connect: this.#connector(buildConnector({ ...(secure && tls), timeout: 0 })),
      ...(maxAge && { factory: (url, options) => new AgingClient(url, options, maxAge, this.#clock) }),
    })
    return { origin, pool, hostHeader: ownOrigin ? undefined : authorityOf(instance) }
  }

  #connector(open: buildConnector.connector): buildConnector.connector {
    const instance = this.#instance
    const hostname = socketHostOf(instance)
    const host = authorityOf({ host: hostname, port: instance.port })
    return (target, callback) => {
      const limit = this.connectTimeout
      const expire = (after: number) => () =>
        socket.destroy(timeoutError(instance.serviceId, 'connect', after, instance))
      const timer = limit ? new Deadline(inBackground(this.#clock), limit, expire(limit)) : undefined
      // The name to verify is the configured one or the instance's own, never one that a request brings.
      const socket = open({ ...target, hostname, host, servername: undefined }, (...result) => {
        timer?.cancel()
        this.#connecting.delete(socket)
        callback(...result)
        acceptLegalResponses(socket)
      }) as unknown as Socket
      this.#connecting.add(socket)
      if (this.background) socket.unref()
    }
  }
}

interface InstancePool {
  readonly origin: string
  readonly pool: Pool
  /** Set if `origin` only stands in for a host that a URL cannot hold. */
  readonly hostHeader: string | undefined
}
