import type { Environment } from '../../core/environment.js'
import { loadPeer } from '../../core/optional-peer.js'
import { closedError } from '../../discovery/errors.js'
import { Observable } from '../../support/rx.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import { describeAnswer, type HttpAnswer, isRefusal } from '../adapter/answers.js'
import { type HttpRequest, HttpServers } from '../adapter/http-servers.js'
import { type ConnectionSetup, type Move, NacosConnection } from './connection.js'
import { FORM, NacosLogin, nacosRefusal } from './login.js'
import type { NacosConnectionSettings } from './options.js'
import { ServerList } from './server-list.js'
import { type NacosModule, type Signer, signerFor } from './signatures.js'

type Settings = NacosConnectionSettings & { readonly namespace: string }

export interface NacosHttpRequest extends Omit<HttpRequest, 'body'> {
  /** Below the context path, such as `/v1/ns/instance`. */
  readonly path: string
  readonly query?: Readonly<Record<string, string>>
  readonly form?: Readonly<Record<string, string>>
}

/** Ends a shared connection that another has taken the place of. */
const REPLACED = new Error('the connection to Nacos was replaced')

/** The way to a Nacos cluster, for naming or for config: its servers, the login, HTTP and gRPC. */
export class NacosTransport {
  readonly #module: NacosModule
  readonly #settings: Settings
  readonly #environment: Environment
  readonly #checkHttp: (() => Promise<unknown>) | undefined
  readonly #list: ServerList
  readonly #sign: Signer
  readonly #servers: HttpServers
  readonly #login: NacosLogin
  readonly #connections = new Set<NacosConnection>()
  #shared: Promise<NacosConnection> | undefined
  #protocol: Promise<'grpc' | 'http'> | undefined
  #nextServer = 0
  #closed = false

  /** `checkHttp` rejects if what the module needs for HTTP is not installed. */
  constructor(module: NacosModule, settings: Settings, environment: Environment, checkHttp?: () => Promise<unknown>) {
    this.#module = module
    this.#settings = settings
    this.#environment = environment
    this.#checkHttp = checkHttp
    this.#list = new ServerList(settings, environment)
    const servers = async () => (await this.#list.current()).map((url) => ({ url }))
    this.#servers = new HttpServers('Nacos', servers, settings, environment.clock)
    this.#login = new NacosLogin(this.#servers, settings, environment.clock)
    this.#sign = signerFor(module, settings)
  }

  /** The protocol that was set, or else the one that the server turns out to speak. Only a success is remembered. */
  protocol(): Promise<'grpc' | 'http'> {
    if (this.#settings.protocol !== 'auto') return Promise.resolve(this.#settings.protocol)
    this.#protocol ??= this.#detect().catch((error) => {
      this.#protocol = undefined
      throw error
    })
    return this.#protocol
  }

  /** Any answer but a refusal, which throws `REGISTRY_UNAUTHORIZED`. */
  async http({ path, query, form, ...request }: NacosHttpRequest): Promise<HttpAnswer> {
    const send = (token: string | undefined) => {
      const signature = this.#sign(query ?? {})
      const isNaming = this.#module === 'naming'
      const parameters = String(new URLSearchParams({ ...query, ...(isNaming && signature) }))
      return this.#servers.request({
        ...request,
        path: parameters ? `${path}?${parameters}` : path,
        headers: {
          ...request.headers,
          ...(!isNaming && signature),
          ...(form && FORM),
          ...(token && { authorization: `Bearer ${token}` }),
        },
        body: form && new URLSearchParams(form).toString(),
      })
    }
    const answer = await this.#login.withToken(send, isRefusal)
    if (isRefusal(answer)) throw nacosRefusal(describeAnswer(answer))
    return answer
  }

  /** The connection that all watches share. Once it has ended, the next call opens another. */
  connection(): Promise<NacosConnection> {
    this.#shared ??= this.connect().then(
      (connection) => this.#share(connection),
      (error) => {
        this.#shared = undefined
        throw error
      },
    )
    return this.#shared
  }

  /** Follows what `use` makes of the shared connection, and starts it again when the server moves that elsewhere. */
  overConnection<T>(use: (connection: NacosConnection) => Observable<T>): Observable<T> {
    return new Observable((subscriber) => {
      const next = (value: T) => subscriber.next(value)
      const error = (cause: unknown) => (cause === REPLACED ? start() : subscriber.error(cause))
      const follow = (connection: NacosConnection) => subscriber.add(use(connection).subscribe({ next, error }))
      const start = (): void =>
        void this.connection().then((connection) => subscriber.closed || follow(connection), error)
      start()
    })
  }

  /** A connection of the caller's own: to the server that `move` names, or else to the next that takes it. */
  async connect(move?: Move): Promise<NacosConnection> {
    const grpc = await loadPeer('@grpc/grpc-js', 'Nacos over gRPC', () => import('@grpc/grpc-js'))
    const all = await this.#list.current()
    const first = this.#nextServer++ % all.length
    const urls = [...all.slice(first), ...all.slice(0, first)]
    const named = move?.to && URL.parse(`${urls[0]?.protocol}//${move.to.host}:${move.to.port}`)
    const failures: string[] = []
    for (const url of named ? [named, ...urls] : urls) {
      if (this.#closed) break
      const connection = this.#createConnection(grpc, url)
      try {
        await connection.open()
        return connection
      } catch (error) {
        failures.push(messageOf(error))
      }
    }
    throw this.#closed ? closedError('Nacos') : new Error(failures.join('; '))
  }

  async close(): Promise<void> {
    this.#closed = true
    for (const connection of this.#connections) connection.close(closedError('Nacos'))
    await Promise.all([this.#servers.close(), this.#list.close()])
  }

  #share(connection: NacosConnection): NacosConnection {
    const replace = (replacement: NacosConnection) => {
      if (!connection.isOpen) return replacement.close()
      this.#shared = Promise.resolve(this.#share(replacement))
      connection.close(REPLACED)
    }
    connection.pushes.subscribe({
      error: (reason) => {
        if (reason !== REPLACED) this.#shared = undefined
      },
    })
    // No instance hangs on this connection, and silence is an outage of which its watches have to hear.
    connection.moves.subscribe((move) =>
      move.silence ? connection.close(move.silence) : this.connect(move).then(replace, () => {}),
    )
    return connection
  }

  #createConnection(grpc: ConnectionSetup['grpc'], url: URL): NacosConnection {
    const { grpcPortOffset, timeout, namespace, tls = {} } = this.#settings
    const secure = url.protocol === 'https:'
    const connection = new NacosConnection({
      grpc,
      address: `${url.hostname}:${Number(url.port || (secure ? 443 : 80)) + grpcPortOffset}`,
      tls: (this.#settings.grpcTls ?? secure) ? tls : undefined,
      module: this.#module,
      tenant: namespace === 'public' ? '' : namespace,
      login: this.#login,
      sign: this.#sign,
      timeout,
      clock: this.#environment.clock,
    })
    this.#connections.add(connection)
    connection.pushes.subscribe({ error: () => this.#connections.delete(connection) })
    return connection
  }

  async #detect(): Promise<'grpc' | 'http'> {
    try {
      await this.connection()
      return 'grpc'
    } catch (error) {
      if (codeOf(error) === 'REGISTRY_UNAUTHORIZED' || !(await this.#speaksV1())) throw error
      // With only gRPC's package, HTTP is no way out, and the server's second port may yet open.
      await this.#checkHttp?.().catch((missing) => {
        if (codeOf(error) === 'MISSING_DEPENDENCY') throw error
        throw new Error(`${messageOf(error)}. Its HTTP port answers, but ${messageOf(missing)}`, { cause: error })
      })
    }
    try {
      // A server that was just starting has had time to open its second port.
      await this.connection()
      return 'grpc'
    } catch (error) {
      this.#environment.log.warn(`Nacos answers only over HTTP, so changes are polled for: ${messageOf(error)}`, {
        err: error,
      })
      return 'http'
    }
  }

  async #speaksV1(): Promise<boolean> {
    const path = '/v1/ns/service/list?pageNo=1&pageSize=1'
    const answer = await this.#servers.request({ method: 'GET', path }).catch(() => undefined)
    return answer?.status === 200 || answer?.status === 403
  }
}
