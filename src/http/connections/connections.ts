import { isIP, Socket } from 'node:net'
import { isDeepStrictEqual } from 'node:util'
import { buildConnector, Pool } from 'undici'
import { timeoutError } from '../../call/refusals.js'
import { authorityOf, originOf, type ServiceInstance, socketHostOf, urlOriginOf } from '../../core/instance.js'
import type { ConnectionSettings, ServiceSettings } from '../../options/options.js'
import type { Member } from '../../resilience/member.js'
import { type Clock, inBackground } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import { AgingClient } from './aging-client.js'
import { acceptLegalResponses, readEarlyAnswers } from './legal-responses.js'

const MAX_POOLS = 8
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
  /** nock and msw replace it to turn the network off, which a connection from before would get past. */
  #connect = Socket.prototype.connect
  /** There are several if some callers ask for `https://`, or a gateway for other settings. */
  #pools: (InstancePool & { readonly secure: boolean; readonly tuning: ConnectionSettings | undefined })[] = []

  constructor(instance: ServiceInstance, clock: Clock) {
    this.#instance = instance
    this.#clock = clock
  }

  static of(member: Member, clock: Clock): Connections {
    const kept = member.connections?.get(Connections) as Connections | undefined
    return kept ?? member.keep(Connections, new Connections(member.instance, clock))
  }

  get isConnecting(): boolean {
    return this.#connecting.size > 0
  }

  /** `tuning` lies over the service's `connection`. Requests with the same object share a pool of their own. */
  pool(secure: boolean, settings: ServiceSettings, tuning?: ConnectionSettings): InstancePool {
    if (settings !== this.#settings) this.#adopt(settings)
    if (this.#connect !== Socket.prototype.connect) this.#retirePools()
    for (const each of this.#pools) if (each.secure === secure && each.tuning === tuning) return each
    const opened = { ...this.#open(secure, settings, { ...settings.connection, ...tuning }), secure, tuning }
    if (this.#pools.push(opened) > MAX_POOLS) this.#pools.shift()?.pool.close(() => {})
    return opened
  }

  destroy(): void {
    // This may run inside one of the pool's own callbacks, which must return first.
    queueMicrotask(() => {
      for (const each of this.#pools) each.pool.destroy(null, () => {})
      for (const socket of this.#connecting) socket.destroy(new Error('The instance is no longer in use.'))
    })
  }

  #adopt(settings: ServiceSettings): void {
    const previous = this.#settings
    this.#settings = settings
    if (!POOL_KEYS.every((key) => isDeepStrictEqual(settings[key], previous?.[key]))) this.#retirePools()
  }

  #retirePools(): void {
    this.#connect = Socket.prototype.connect
    for (const each of this.#pools) each.pool.close(() => {})
    this.#pools = []
  }

  #open(secure: boolean, { maxConnections, tls }: ServiceSettings, connection: ConnectionSettings): InstancePool {
    const instance = this.#instance
    const { maxAge = isIP(instance.host) ? false : NAMED_HOST_MAX_AGE, maxIdleTime, maxHeaderSize } = connection
    const ownOrigin = urlOriginOf(instance, secure)
    const origin = ownOrigin ?? originOf({ ...instance, host: 'instance.invalid' }, secure)
    const pool = new Pool(origin, {
      connections: maxConnections || null,
      headersTimeout: 0,
      bodyTimeout: 0,
      maxHeaderSize,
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
        readEarlyAnswers(socket)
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
