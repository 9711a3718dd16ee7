import { promisify } from 'node:util'
import { gunzip } from 'node:zlib'
import { Agent } from 'undici'
import { closedError } from '../../discovery/errors.js'
import { sharedAbortController, withDeadline } from '../../discovery/with-deadline.js'
import type { TlsSettings } from '../../support/net/tls.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'
import { type HttpAnswer, isRefusal, MAX_ANSWER_BYTES } from './answers.js'

export interface HttpRequest {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE'
  /** Added to the server's own path. It may have a query. */
  readonly path: string
  readonly headers?: Readonly<Record<string, string>>
  readonly body?: string
  /** For each server; a long poll needs more than the default. */
  readonly timeout?: number
  readonly signal?: AbortSignal
  /** Whether a server that answers 401 or 403 is passed over, as one that fails is. */
  readonly skipsRefusals?: boolean
}

export interface RegistryServer {
  readonly url: URL
  readonly authorization?: string
}

/** A function is asked for each request. */
type Servers = readonly RegistryServer[] | (() => Promise<readonly RegistryServer[]>)

/** Equivalent servers. Requests stay with one for as long as it works, and then move on to the next. */
export class HttpServers {
  readonly #registry: string
  readonly #servers: Servers
  readonly #timeout: number
  readonly #clock: Clock
  readonly #closing = sharedAbortController()
  // An agent of its own, since the global one may be the balancer that is waiting for this answer.
  readonly #agent: Agent
  #current = 0

  constructor(
    registry: string,
    servers: Servers,
    { timeout, tls }: { timeout: number; tls?: TlsSettings },
    clock: Clock,
  ) {
    this.#registry = registry
    this.#servers = servers
    this.#timeout = timeout
    this.#clock = clock
    this.#agent = new Agent({
      // Destroying the agent would leave a TLS handshake under way alone.
      connect: { ...tls, timeout, signal: this.#closing.signal },
      headersTimeout: 0,
      bodyTimeout: 0,
      maxResponseSize: MAX_ANSWER_BYTES,
    })
  }

  /** The first answer below 500, or else the last answer. Rejects only if no server answered. */
  async request(request: HttpRequest): Promise<HttpAnswer> {
    const servers = typeof this.#servers === 'function' ? await this.#servers() : this.#servers
    const first = this.#current
    const failures: string[] = []
    let answer: HttpAnswer | undefined
    for (let step = 0; step < servers.length; step++) {
      const index = (first + step) % servers.length
      const server = servers[index] as RegistryServer
      try {
        answer = await this.#ask(server, request)
        if (answer.status >= 500 || (request.skipsRefusals && isRefusal(answer))) continue
        this.#current = index
        return answer
      } catch (error) {
        this.#closing.signal.throwIfAborted()
        request.signal?.throwIfAborted()
        failures.push(`${server.url.host} (${messageOf(error)})`)
      }
    }
    if (answer) return answer
    throw new Error(`cannot reach ${this.#registry} at ${failures.join(' or ')}`)
  }

  async close(): Promise<void> {
    this.#closing.abort(closedError(this.#registry))
    await this.#agent.destroy()
  }

  #ask({ url, authorization }: RegistryServer, request: HttpRequest): Promise<HttpAnswer> {
    const signals = [this.#closing.signal, request.signal]
    return withDeadline(this.#clock, request.timeout ?? this.#timeout, signals, async (signal) => {
      const { statusCode, headers, body } = await this.#agent.request({
        origin: url.origin,
        path: url.pathname.replace(/\/+$/, '') + request.path,
        method: request.method,
        headers: { authorization, ...request.headers },
        body: request.body,
        signal,
      })
      const sent = Buffer.from(await body.arrayBuffer())
      const isCompressed = sent.length > 0 && /^gzip$/i.test(String(headers['content-encoding']))
      const bytes = isCompressed ? await promisify(gunzip)(sent, { maxOutputLength: MAX_ANSWER_BYTES }) : sent
      return { status: statusCode, text: new TextDecoder().decode(bytes) }
    })
  }
}
