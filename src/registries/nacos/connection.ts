import { createSecureContext } from 'node:tls'
import type Grpc from '@grpc/grpc-js'
import { DeadlineError, pause, sharedAbortController, withDeadline } from '../../discovery/with-deadline.js'
import type { TlsSettings } from '../../support/net/tls.js'
import { Subject } from '../../support/rx.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import { MAX_ANSWER_BYTES } from '../adapter/answers.js'
import { ownAddress } from '../registration/own-address.js'
import { type NacosLogin, nacosRefusal } from './login.js'
import { decodePayload, encodePayload, type NacosMessage } from './payload.js'
import type { NacosModule, Signer } from './signatures.js'

type Body = NacosMessage['body']

export interface ConnectionSetup {
  readonly grpc: typeof Grpc
  /** `host:port` of the gRPC listener. */
  readonly address: string
  /** Absent for plain text. */
  readonly tls: TlsSettings | undefined
  readonly module: NacosModule
  /** The namespace, or nothing for the public one. */
  readonly tenant: string
  readonly login: NacosLogin
  readonly sign: Signer
  readonly timeout: number
  readonly clock: Clock
}

const SUCCESS = 200
const NOT_REGISTERED = 301
const NO_RIGHT = 403
/** As in Nacos's own client. The server starts to doubt a connection after 20 s of silence. */
const HEALTH_CHECK_INTERVAL = 5000
const SETUP_PAUSE = 20
/** That client asks three times before it looks for another connection. */
const PATIENCE = 3

/** Why a connection should be replaced. It goes on working meanwhile, as well as it can. */
export interface Move {
  /** Set if the server has stopped answering. Otherwise it has asked its client to move. */
  readonly silence?: Error
  /** Where the server sends its client. The port is that of HTTP. */
  readonly to?: { readonly host: string; readonly port: number } | undefined
}

/** A request that the server understood and turned down. */
export class NacosRejection extends Error {
  readonly errorCode: unknown

  constructor(type: string, { errorCode, message }: Body) {
    super(`Nacos turned down a ${type} with code ${errorCode}, ${quote(String(message ?? ''))}`)
    this.errorCode = errorCode
  }
}

/**
 * One gRPC connection. The server ties subscriptions and instances to it, so it is never mended: when it breaks it
 * ends for good, and its users start again on a new one. A late answer does not end it, as that would unregister them.
 */
export class NacosConnection {
  /** The server's requests, which have already been answered. It fails with the reason when the connection ends. */
  readonly pushes = new Subject<NacosMessage>()
  readonly moves = new Subject<Move>()
  /** The latest of `moves`, while it stands. */
  move: Move | undefined
  readonly #setup: ConnectionSetup
  readonly #client: Grpc.Client
  readonly #ended = sharedAbortController()
  #stream: Grpc.ClientDuplexStream<NacosMessage, NacosMessage> | undefined
  #timer: Timer | undefined
  #established = false

  constructor(setup: ConnectionSetup) {
    const { grpc, address, tls } = setup
    this.#setup = setup
    this.#client = new grpc.Client(`dns:${address}`, credentialsOf(grpc, tls), {
      // The TCP connection is this client's identity, so it must not be shared with another channel.
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_http_proxy': 0,
      'grpc.service_config_disable_resolution': 1,
      'grpc.max_receive_message_length': MAX_ANSWER_BYTES,
      ...(tls?.servername && { 'grpc.ssl_target_name_override': tls.servername }),
    })
  }

  get isOpen(): boolean {
    return !this.#ended.signal.aborted
  }

  async open(): Promise<void> {
    try {
      bodyOf('ServerCheckRequest', await this.#call({ type: 'ServerCheckRequest', body: {} }))
      this.#openStream()
      await this.#askForHealth(this.#setup.timeout)
      this.#watchHealth()
    } catch (error) {
      this.close(error)
      throw error
    }
  }

  /** The body of a successful answer. Throws `REGISTRY_UNAUTHORIZED`, a `NacosRejection`, or why the connection ended. */
  async request(type: string, fields: Body): Promise<Body> {
    const body = { module: this.#setup.module, ...fields }
    const answer = await this.#setup.login.withToken(
      (accessToken) =>
        this.#callWhenKnown({
          type,
          body,
          headers: { ...this.#setup.sign(fields), ...(accessToken && { accessToken }) },
        }),
      ({ errorCode }) => errorCode === NO_RIGHT,
    )
    this.#established = true
    return bodyOf(type, answer)
  }

  close(reason: unknown = new Error('the connection to Nacos was closed')): void {
    if (!this.isOpen) return
    this.#ended.abort(reason)
    this.#timer?.cancel()
    this.#stream?.cancel()
    this.#client.close()
    this.pushes.error(reason)
  }

  #lose(cause: unknown): void {
    this.close(this.#failure(cause))
  }

  #failure(cause: unknown): Error {
    const detail = (cause as Partial<Grpc.ServiceError>).details || messageOf(cause)
    return new Error(`no connection to Nacos at ${this.#setup.address} (${detail})`, {
      cause: cause instanceof DeadlineError ? cause : undefined,
    })
  }

  #wantTo(move: Move): void {
    this.move = move
    this.moves.next(move)
  }

  #openStream(): void {
    const stream = this.#client.makeBidiStreamRequest('/BiRequestStream/requestBiStream', encodePayload, decodePayload)
    this.#stream = stream
    stream.on('error', (error) => this.#lose(error))
    stream.on('end', () => this.#lose(new Error('the server ended it')))
    stream.on('data', ({ type, body }: NacosMessage) => {
      if (!this.isOpen || !type.endsWith('Request')) return
      // The server repeats a push, and in the end drops the client, unless it gets the matching response.
      const response = { requestId: body.requestId, resultCode: SUCCESS, errorCode: 0 }
      stream.write({ type: type.replace(/Request$/, 'Response'), body: response })
      if (type === 'ConnectResetRequest') this.#wantTo({ to: destinationOf(body) })
      else this.pushes.next({ type, body })
    })
    const labels = { source: 'sdk', module: this.#setup.module }
    const body = { clientVersion: 'evenkeel', tenant: this.#setup.tenant, labels }
    stream.write({ type: 'ConnectionSetupRequest', body, clientIp: clientIp() })
  }

  async #askForHealth(timeout: number): Promise<void> {
    bodyOf('HealthCheckRequest', await this.#callWhenKnown({ type: 'HealthCheckRequest', body: {} }, timeout))
  }

  #watchHealth(): void {
    const { clock, timeout } = this.#setup
    const check = async () => {
      try {
        await this.#askForHealth(PATIENCE * timeout)
        if (this.move?.silence) this.move = undefined
      } catch (error) {
        if (error instanceof Error && error.cause instanceof DeadlineError) this.#wantTo({ silence: error })
        else this.#lose(error)
      }
      this.#watchHealth()
    }
    if (this.isOpen) this.#timer = clock.background(Math.min(HEALTH_CHECK_INTERVAL, timeout), () => void check())
  }

  // Not every server confirms the setup, so a first request may overtake it, and is then simply repeated.
  async #callWhenKnown(message: NacosMessage, timeout = this.#setup.timeout): Promise<Body> {
    const { clock } = this.#setup
    const giveUpAt = clock.now() + timeout
    for (;;) {
      const answer = await this.#call(message, timeout)
      if (answer.errorCode !== NOT_REGISTERED) return answer
      if (this.#established || clock.now() > giveUpAt) this.#lose(new Error('the server does not know this client'))
      await pause(clock, SETUP_PAUSE, this.#ended.signal)
    }
  }

  async #call(message: NacosMessage, timeout = this.#setup.timeout): Promise<Body> {
    const send = (signal: AbortSignal) =>
      new Promise<Body>((resolve, reject) => {
        const call = this.#client.makeUnaryRequest(
          '/Request/request',
          encodePayload,
          decodePayload,
          message,
          (error, answer) => (answer ? resolve(answer.body) : reject(error)),
        )
        signal.addEventListener('abort', () => call.cancel())
      })
    try {
      return await withDeadline(this.#setup.clock, timeout, [this.#ended.signal], send)
    } catch (error) {
      if (error instanceof DeadlineError) throw this.#failure(error)
      this.#lose(error)
      throw this.#ended.signal.reason
    }
  }
}

function destinationOf({ serverIp, serverPort }: Body): Move['to'] {
  if (typeof serverIp !== 'string' || !/^[\w.:[\]-]+$/.test(serverIp)) return undefined
  const host = serverIp.includes(':') && !serverIp.startsWith('[') ? `[${serverIp}]` : serverIp
  return { host, port: Number(serverPort) || 8848 }
}

/** Nacos shows its subscribers, and counts their connections, by the address that they give for themselves. */
function clientIp(): string {
  try {
    return ownAddress({ preferredNetworks: [], ignoredInterfaces: [] })
  } catch {
    return '127.0.0.1'
  }
}

function bodyOf(type: string, answer: Body): Body {
  if (answer.resultCode === SUCCESS) return answer
  if (answer.errorCode === NO_RIGHT) throw nacosRefusal(quote(String(answer.message)))
  throw new NacosRejection(type, answer)
}

function credentialsOf({ credentials }: typeof Grpc, tls: TlsSettings | undefined): Grpc.ChannelCredentials {
  if (!tls) return credentials.createInsecure()
  return credentials.createFromSecureContext(createSecureContext(tls), { rejectUnauthorized: tls.rejectUnauthorized })
}
