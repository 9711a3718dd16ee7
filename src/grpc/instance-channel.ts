import { createSecureContext } from 'node:tls'
import { isDeepStrictEqual } from 'node:util'
import grpc, { type Channel, type ChannelCredentials, type ChannelOptions } from '@grpc/grpc-js'
import { timeoutError } from '../call/refusals.js'
import { GRPC_PORT_KEYS, grpcPortOf } from '../core/grpc-port.js'
import { authorityOf, type ServiceInstance, socketHostOf } from '../core/instance.js'
import type { TlsSettings } from '../support/net/tls.js'
import { quote } from '../support/text/quote.js'
import type { Clock } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import { StatusError } from './status.js'

const { connectivityState: State, status: Code } = grpc

const CHANNEL_OPTIONS: ChannelOptions = {
  // A shared connection would also share its backoff, and a restarted instance would wait for that.
  'grpc.use_local_subchannel_pool': 1,
  // A retry policy from DNS would repeat calls behind our back.
  'grpc.service_config_disable_resolution': 1,
  'grpc.enable_http_proxy': 0,
  // The balancer counts calls itself, and counting them twice takes time.
  'grpc.enable_channelz': 0,
}

/** What the user gave for the channels of all instances. */
export interface ChannelSettings {
  readonly credentials: ChannelCredentials | undefined
  readonly options: ChannelOptions
}

type Waiter = (failure: StatusError | undefined) => void

/** An ordinary channel to one instance. Once it fails to connect it is closed, and the next call makes a new one. */
export class InstanceChannel {
  readonly channel: Channel
  closed = false
  readonly #instance: ServiceInstance
  readonly #tls: TlsSettings | undefined
  readonly #onClosed: () => void
  readonly #waiters = new Set<Waiter>()
  readonly #clock: Clock
  readonly #openedAt: number
  #heardAt = Number.NEGATIVE_INFINITY
  #watching = false

  /** Throws if the instance names a port that is none. */
  constructor(
    instance: ServiceInstance,
    tls: TlsSettings | undefined,
    given: ChannelSettings,
    clock: Clock,
    onClosed: () => void,
  ) {
    const address = authorityOf({ host: socketHostOf(instance), port: grpcPortOf(instance) })
    const name = tls?.servername
    this.channel = new grpc.Channel(`dns:${address}`, given.credentials ?? credentialsFor(instance, tls), {
      ...CHANNEL_OPTIONS,
      ...(name && { 'grpc.default_authority': name, 'grpc.ssl_target_name_override': name }),
      ...given.options,
    })
    this.#instance = instance
    this.#tls = tls
    this.#clock = clock
    this.#openedAt = clock.now()
    this.#onClosed = onClosed
  }

  get isReady(): boolean {
    return this.channel.getConnectivityState(false) === State.READY
  }

  /** Whether it is still what `instance` and `tls` ask for. */
  serves(instance: ServiceInstance, tls: TlsSettings | undefined): boolean {
    if (instance === this.#instance && tls === this.#tls) return !this.closed
    const samePort = GRPC_PORT_KEYS.every((key) => instance.metadata[key] === this.#instance.metadata[key])
    return !this.closed && samePort && isDeepStrictEqual(tls, this.#tls)
  }

  heard(): void {
    this.#heardAt = this.#clock.now()
  }

  /** A connection that a NAT has forgotten looks ready for ever. If nothing else came on it either, it is replaced. */
  gaveNoAnswer(askedAt: number): void {
    if (this.#heardAt <= askedAt) this.destroy()
  }

  /** Whether it was there at `time`, and nothing has come on it since. */
  isSilentSince(time: number): boolean {
    return this.#openedAt < time && this.#heardAt < time
  }

  /** Calls back once, unless the result is called first. Until it is ready, a failure proves that nothing was sent. */
  whenReady(limit: number | false, callback: Waiter): () => void {
    const stop = () => {
      timer?.cancel()
      this.#waiters.delete(waiter)
    }
    const waiter: Waiter = (failure) => {
      stop()
      callback(failure)
    }
    const expire = (after: number) => () => {
      const { message } = timeoutError(this.#instance.serviceId, 'connect', after, this.#instance)
      this.#close(new StatusError(Code.UNAVAILABLE, message))
    }
    const timer = limit ? new Deadline(this.#clock, limit, expire(limit)) : undefined
    this.#waiters.add(waiter)
    if (!this.#watching) this.#watch()
    return stop
  }

  /** Calls that have begun go on to their end. */
  destroy(): void {
    this.#close(new StatusError(Code.UNAVAILABLE, 'The channel was closed before it had connected.'))
  }

  #close(failure: StatusError): void {
    if (this.closed) return
    this.closed = true
    this.channel.close()
    this.#onClosed()
    this.#tell(failure)
  }

  #watch(): void {
    const state = this.channel.getConnectivityState(true)
    this.#watching = state !== State.READY && !this.closed
    if (!this.#watching) this.#tell(undefined)
    else if (state === State.TRANSIENT_FAILURE) this.#askWhy()
    else this.channel.watchConnectivityState(state, Number.POSITIVE_INFINITY, () => this.closed || this.#watch())
  }

  /** A channel tells why it could not connect only to a call, which it refuses without sending anything. */
  #askWhy(): void {
    const { serviceId } = this.#instance
    const call = this.channel.createCall('/grpc.health.v1.Health/Check', Number.POSITIVE_INFINITY, null, null, null)
    call.start(new grpc.Metadata(), {
      onReceiveMetadata() {},
      onReceiveMessage() {},
      onReceiveStatus: ({ details }) =>
        this.#close(new StatusError(Code.UNAVAILABLE, `Service ${quote(serviceId)} could not be reached: ${details}`)),
    })
    call.halfClose()
  }

  #tell(failure: StatusError | undefined): void {
    for (const waiter of [...this.#waiters]) if (this.#waiters.has(waiter)) waiter(failure)
  }
}

function credentialsFor({ secure }: ServiceInstance, tls: TlsSettings = {}): ChannelCredentials {
  if (!secure) return grpc.credentials.createInsecure()
  const { rejectUnauthorized } = tls
  return grpc.credentials.createFromSecureContext(createSecureContext(tls), { rejectUnauthorized })
}
