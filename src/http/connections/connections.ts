import type { Agent, ClientRequestArgs } from 'node:http'
import { connect, isIP, Socket } from 'node:net'
import { connect as connectTls } from 'node:tls'
import { isDeepStrictEqual } from 'node:util'
import { buildConnector, Pool } from 'undici'
import { timeoutError } from '../../call/refusals.js'
import { authorityOf, originOf, type ServiceInstance, socketHostOf, urlOriginOf } from '../../core/instance.js'
import type { ConnectionSettings, ServiceSettings } from '../../options/options.js'
import type { Member } from '../../resilience/member.js'
import { type Clock, inBackground } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import { H2Pool } from '../h2/pool.js'
import type { RawHandler } from '../handlers/handler.js'
import type { NodeWishes, ServiceRequest } from '../request/service-request.js'
import { AgingClient } from './aging-client.js'
import { acceptLegalResponses, readEarlyAnswers } from './legal-responses.js'
import { pooledAgent, withTls } from './node-agents.js'
import { NodeRequest } from './node-request.js'

const MAX_POOLS = 8
const POOL_KEYS = ['maxConnections', 'connection', 'tls'] as const
/** A name is resolved only when a connection is opened, so one that is always busy would never see it move. */
const NAMED_HOST_MAX_AGE = 60_000
/** A server says GOAWAY before it closes an idle HTTP/2 connection, so ours need not be the first to close. */
const H2_MAX_IDLE_TIME = 30_000
const TCP_KEEP_ALIVE = 60_000

/** The pool of one instance. It is made on first use, and replaced only when its own settings change. */
export class Connections {
  /** Set before each request, as that request may be the one that opens a socket. */
  connectTimeout: number | false = false
  /** Its sockets do not keep the process alive. */
  background = false
  /** Whether the instance has chosen HTTP/1.1 when it was offered both. */
  declinedH2 = false
  readonly #instance: ServiceInstance
  readonly #clock: Clock
  readonly #connecting = new Set<Socket>()
  #settings: ServiceSettings | undefined
  /** nock and msw replace it to turn the network off, which a connection from before would get past. */
  #connect = Socket.prototype.connect
  /** There are several if some callers ask for `https://`, or a gateway for other settings. */
  #pools: (InstancePool & { readonly secure: boolean; readonly tuning: ConnectionSettings | undefined })[] = []
  #h2Pools: { secure: boolean; tuning: ConnectionSettings | undefined; port: number; pool: H2Pool }[] = []

  /** The pools of node:http, by whether they use TLS. */
  readonly #agents = new Map<boolean, Agent>()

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
    this.#adopt(settings)
    for (const each of this.#pools) if (each.secure === secure && each.tuning === tuning) return each
    const opened = { ...this.#open(secure, settings, { ...settings.connection, ...tuning }), secure, tuning }
    if (this.#pools.push(opened) > MAX_POOLS) this.#pools.shift()?.pool.close(() => {})
    return opened
  }

  /** As `pool`. gRPC may have a `port` of its own. */
  h2Pool(secure: boolean, settings: ServiceSettings, tuning?: ConnectionSettings, port = this.#instance.port): H2Pool {
    this.#adopt(settings)
    for (const each of this.#h2Pools)
      if (each.secure === secure && each.tuning === tuning && each.port === port) return each.pool
    const pool = this.#openH2(secure, settings, { ...settings.connection, ...tuning }, port)
    if (this.#h2Pools.push({ secure, tuning, port, pool }) > MAX_POOLS) this.#h2Pools.shift()?.pool.close()
    return pool
  }

  /** Sends a request with node:http, as `wishes` ask. */
  sendWithNode(
    secure: boolean,
    settings: ServiceSettings,
    request: ServiceRequest,
    wishes: NodeWishes,
    handler: RawHandler,
  ): void {
    this.#adopt(settings)
    const instance = this.#instance
    const { tls, connection } = settings
    const host = socketHostOf(instance)
    const options: ClientRequestArgs = {
      maxHeaderSize: connection?.maxHeaderSize,
      // Left unset, Node would take the name to verify from a Host header.
      ...(secure && { servername: isIP(host) ? '' : host, ...tls }),
      ...wishes.options,
      ...this.#connectionMaker(secure, settings, wishes),
      host,
      port: instance.port,
    }
    const whileConnecting = (socket: Socket) => this.#whileConnecting(socket)
    const send = () =>
      new NodeRequest({ request, wishes, options, host: authorityOf(instance), handler, whileConnecting })
    // A lookup may be there to refuse addresses, and Node would not ask it about one that is given as such.
    const { lookup } = wishes.options
    if (!lookup || !isIP(host)) return void send()
    lookup(host, {}, (error) => {
      try {
        if (error) throw error
        send()
      } catch (refusal) {
        handler.onError(refusal)
      }
    })
  }

  destroy(): void {
    // This may run inside one of the pool's own callbacks, which must return first.
    queueMicrotask(() => {
      for (const each of this.#pools) each.pool.destroy(null, () => {})
      for (const agent of this.#agents.values()) agent.destroy()
      const unused = new Error('The instance is no longer in use.')
      for (const each of this.#h2Pools) each.pool.destroy(unused)
      for (const socket of this.#connecting) socket.destroy(unused)
    })
  }

  #adopt(settings: ServiceSettings): void {
    if (this.#connect !== Socket.prototype.connect) this.#retirePools()
    const previous = this.#settings
    if (settings === previous) return
    this.#settings = settings
    if (!POOL_KEYS.every((key) => isDeepStrictEqual(settings[key], previous?.[key]))) this.#retirePools()
  }

  #retirePools(): void {
    this.#connect = Socket.prototype.connect
    for (const each of this.#pools) each.pool.close(() => {})
    for (const each of this.#h2Pools) each.pool.close()
    this.#pools = []
    this.#h2Pools = []
    // Their connections close once they have been idle.
    this.#agents.clear()
  }

  #maxAge({ maxAge }: ConnectionSettings): number | false {
    return maxAge ?? (isIP(this.#instance.host) ? false : NAMED_HOST_MAX_AGE)
  }

  #connectionMaker(secure: boolean, settings: ServiceSettings, { agent, options }: NodeWishes): ClientRequestArgs {
    const protocol = secure ? 'https:' : 'http:'
    if (agent && Reflect.get(agent, 'protocol') === protocol) return { agent, protocol }
    const own = agent ? agent.createConnection.bind(agent) : options.createConnection
    if (own) return { createConnection: secure ? withTls(own) : own }
    const { maxConnections, connection = {} } = settings
    const limits = { maxConnections, maxAge: this.#maxAge(connection), maxIdleTime: connection.maxIdleTime }
    if (!this.#agents.has(secure)) this.#agents.set(secure, pooledAgent(secure, limits, this.#clock))
    return { agent: this.#agents.get(secure), protocol }
  }

  #open(secure: boolean, { maxConnections, tls }: ServiceSettings, connection: ConnectionSettings): InstancePool {
    const instance = this.#instance
    const { maxIdleTime, maxHeaderSize } = connection
    const maxAge = this.#maxAge(connection)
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

  #openH2(secure: boolean, { maxConnections, tls }: ServiceSettings, connection: ConnectionSettings, port: number) {
    const host = socketHostOf(this.#instance)
    const address = { host, port, noDelay: true, keepAlive: true, keepAliveInitialDelay: TCP_KEEP_ALIVE }
    // Both are offered, so that a server without HTTP/2 ends the handshake and can be named for what it is.
    const handshake = { servername: isIP(host) ? '' : host, ...tls, ALPNProtocols: ['h2', 'http/1.1'] }
    return new H2Pool({
      instance: { ...this.#instance, port },
      scheme: secure ? 'https' : 'http',
      clock: inBackground(this.#clock),
      background: this.background,
      maxConnections,
      maxAge: this.#maxAge(connection),
      maxIdleTime: connection.maxIdleTime ?? H2_MAX_IDLE_TIME,
      maxHeaderSize: connection.maxHeaderSize,
      connect: () => {
        const socket = secure ? connectTls({ ...address, ...handshake }) : connect(address)
        if (this.background) socket.unref()
        return { socket, onReady: this.#whileConnecting(socket) }
      },
    })
  }

  #connector(open: buildConnector.connector): buildConnector.connector {
    const instance = this.#instance
    const hostname = socketHostOf(instance)
    const host = authorityOf({ host: hostname, port: instance.port })
    return (target, callback) => {
      // The name to verify is the configured one or the instance's own, never one that a request brings.
      const socket = open({ ...target, hostname, host, servername: undefined }, (...result) => {
        connected()
        callback(...result)
        acceptLegalResponses(socket)
        readEarlyAnswers(socket)
      }) as unknown as Socket
      const connected = this.#whileConnecting(socket)
      if (this.background) socket.unref()
    }
  }

  /** Holds the socket to the connect timeout, until the result is called. */
  #whileConnecting(socket: Socket): () => void {
    const limit = this.connectTimeout
    const expire = (after: number) => () =>
      socket.destroy(timeoutError(this.#instance.serviceId, 'connect', after, this.#instance))
    const timer = limit ? new Deadline(inBackground(this.#clock), limit, expire(limit)) : undefined
    this.#connecting.add(socket)
    return () => {
      timer?.cancel()
      this.#connecting.delete(socket)
    }
  }
}

interface InstancePool {
  readonly origin: string
  readonly pool: Pool
  /** Set if `origin` only stands in for a host that a URL cannot hold. */
  readonly hostHeader: string | undefined
}
