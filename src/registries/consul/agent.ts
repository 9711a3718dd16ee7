import { EventEmitter } from 'node:events'
import { Agent, type ClientRequest, type IncomingHttpHeaders } from 'node:http'
import { Agent as SecureAgent } from 'node:https'
import type { EvenkeelError } from '../../core/errors.js'
import { loadPeer } from '../../core/optional-peer.js'
import { closedError, unauthorized } from '../../discovery/errors.js'
import { sharedAbortController, withDeadline } from '../../discovery/with-deadline.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'
import { describeAnswer, type HttpAnswer, isRefusal, MAX_ANSWER_BYTES } from '../adapter/answers.js'
import { type ConsulSettings, parseConsulUrl } from './options.js'

export interface ConsulRequest {
  readonly method: 'GET' | 'PUT'
  /** Below `/v1`, already encoded. */
  readonly path: string
  readonly query?: Readonly<Record<string, string | readonly string[] | undefined>>
  readonly body?: object
  /** How long the agent may hold the request, on top of the usual timeout. */
  readonly blocksFor?: number
  readonly signal?: AbortSignal
}

export interface ConsulAnswer extends HttpAnswer {
  readonly headers: IncomingHttpHeaders
}

interface PackageResponse {
  readonly statusCode: number
  readonly headers: IncomingHttpHeaders
  readonly body?: Buffer
}

/**
 * The request method beneath the `consul` package's endpoints. Those drop weights and namespaces without a word, and
 * its watch has no rate limit, so neither is used.
 */
interface PackageClient {
  _request(request: object): Promise<PackageResponse>
}

/** What the agent is used for, as errors name it. */
export interface ConsulUse {
  readonly name: string
  readonly rights: string
}

const DISCOVERY: ConsulUse = {
  name: 'consulDiscovery',
  rights: 'service:read and node:read to discover, and service:write to register',
}

export function consulRefusal(refusal: string, { rights } = DISCOVERY): EvenkeelError {
  return unauthorized('Consul', refusal, `Check the token: it needs ${rights}`)
}

export function wasFiltered({ headers }: ConsulAnswer): boolean {
  return headers['x-consul-results-filtered-by-acls'] === 'true'
}

/** The HTTP API of one Consul agent. */
export class ConsulAgent {
  readonly #settings: ConsulSettings
  readonly #clock: Clock
  readonly #use: ConsulUse
  readonly #url: URL
  readonly #sockets: Agent
  readonly #closing = sharedAbortController()
  #client: Promise<PackageClient> | undefined

  constructor(settings: ConsulSettings, clock: Clock, use = DISCOVERY) {
    this.#settings = settings
    this.#clock = clock
    this.#use = use
    this.#url = parseConsulUrl(settings.url) as URL
    this.#url.pathname = this.#url.pathname.replace(/(\/v1)?\/*$/, '/v1')
    // The package would pass an IPv6 address on with its brackets.
    const options = { keepAlive: true, host: this.#url.hostname.replace(/^\[|\]$/g, '') }
    const secure = this.#url.protocol === 'https:'
    this.#sockets = guardBodies(secure ? new SecureAgent({ ...options, ...settings.tls }) : new Agent(options))
  }

  /** Any answer but a refusal, which throws `REGISTRY_UNAUTHORIZED`. */
  async request({ blocksFor = 0, signal, query, ...request }: ConsulRequest): Promise<ConsulAnswer> {
    const { timeout, namespace, partition } = this.#settings
    this.#client ??= this.#createClient()
    const client = await this.#client
    const given = Object.entries({ ns: namespace, partition, ...query }).filter(([, value]) => value !== undefined)
    const send = async (deadline: AbortSignal) => {
      const ctx = new EventEmitter()
      deadline.addEventListener('abort', () => ctx.emit('cancel'))
      return client._request({ ...request, query: Object.fromEntries(given), ctx, buffer: true }).catch(responseOf)
    }

    const signals = [this.#closing.signal, signal]
    const response = await withDeadline(this.#clock, timeout + blocksFor, signals, send).catch((error) => {
      this.#closing.signal.throwIfAborted()
      // Not given as the cause: the package's errors hold the request, and with it the token.
      throw new Error(`cannot reach Consul at ${this.#url.host} (${messageOf(error).replace(/^consul: /, '')})`)
    })
    const answer = { status: response.statusCode, headers: response.headers, text: response.body?.toString() ?? '' }
    if (isRefusal(answer)) throw consulRefusal(describeAnswer(answer), this.#use)
    return answer
  }

  close(): void {
    this.#closing.abort(closedError('Consul'))
    this.#sockets.destroy()
  }

  async #createClient(): Promise<PackageClient> {
    const Consul = await loadPeer('consul', this.#use.name, () => import('consul'))
    const { token } = this.#settings
    const options = { baseUrl: this.#url.href, agent: this.#sockets, headers: token ? { 'x-consul-token': token } : {} }
    return new Consul(options) as unknown as PackageClient
  }
}

/** The package rejects on any status but 2xx. */
function responseOf(error: { response?: PackageResponse }): PackageResponse {
  if (error.response) return error.response
  throw error
}

/** The package waits for ever on a body that is cut short, and buffers one of any size. Both now fail the request. */
function guardBodies(agent: Agent): Agent {
  const hooked = agent as Agent & { addRequest(request: ClientRequest, options: object): void }
  const addRequest = hooked.addRequest.bind(agent)
  hooked.addRequest = (request, options) => {
    request.once('response', (response) => {
      let size = 0
      response.on('error', (error) => request.emit('error', error))
      response.on('data', (chunk: Buffer) => {
        size += chunk.length
        if (size > MAX_ANSWER_BYTES) response.destroy(new Error('the answer is too large'))
      })
    })
    addRequest(request, options)
  }
  return agent
}
