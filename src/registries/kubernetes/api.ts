import { Agent, type Dispatcher } from 'undici'
import { EvenkeelError } from '../../core/errors.js'
import { unauthorized } from '../../discovery/errors.js'
import { pause, sharedAbortController, withDeadline } from '../../discovery/with-deadline.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'
import { jsonOf, MAX_ANSWER_BYTES } from '../adapter/answers.js'
import type { ApiAccess, ApiCredentials } from './access.js'
import type { ApiObject } from './objects.js'
import { ALL_NAMESPACES, type KubernetesSettings } from './options.js'

const PAGE_SIZE = 500
const MAX_OBJECTS = 200_000
const GONE = 410
const TOO_MANY_REQUESTS = 429
/** As in client-go. */
const MAX_REPEATS = 10
const MAX_RETRY_AFTER = 60_000
const CONNECTION_FAULTS: Readonly<Record<string, Unavailable['reason']>> = {
  ECONNREFUSED: 'refused',
  ECONNRESET: 'cut',
  EPIPE: 'cut',
  UND_ERR_SOCKET: 'cut',
}

export interface ObjectQuery {
  readonly resource: 'endpointslices' | 'pods' | 'services' | 'nodes'
  readonly namespace: string
  readonly labelSelector?: string | undefined
  readonly fieldSelector?: string | undefined
  /** Leaves out all but the metadata, which for a pod is most of it. */
  readonly metadataOnly?: boolean
  /** For each page, on top of the usual timeout. */
  readonly patience?: number
}

export interface WatchEvent {
  readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'
  readonly object: ApiObject
}

/** The server no longer has the version from which a watch or a list was to go on. */
export class VersionGone extends Error {}

/** The server sheds load or is restarting, or the connection broke. What it has told so far still holds. */
export class Unavailable extends Error {
  /** How long it has asked to be left alone, if it has. */
  readonly retryAfter: number | undefined
  /** A 429, a 5xx with `Retry-After`, or what became of the connection. */
  readonly reason: 'throttled' | 'failing' | 'refused' | 'cut'

  constructor(message: string, reason: Unavailable['reason'], retryAfter?: number) {
    super(message)
    this.retryAfter = retryAfter
    this.reason = reason
  }
}

/** A 403, as opposed to a 401: we are known, but lack this one right. */
export class MissingRight extends EvenkeelError {
  readonly right: string

  constructor(verb: string, { resource, namespace }: ObjectQuery) {
    const group = resource === 'endpointslices' ? ' (API group discovery.k8s.io)' : ''
    const isClusterWide = namespace === ALL_NAMESPACES
    const right = `${verb} ${resource}${group} in ${isClusterWide ? 'all namespaces' : `the namespace ${namespace}`}`
    super(
      'REGISTRY_UNAUTHORIZED',
      `Kubernetes refused access: this account may not ${right}. Add that to its ${isClusterWide ? 'ClusterRole' : 'Role'}`,
    )
    this.right = right
  }
}

/** Lists and watches on one API server. */
export class KubernetesApi {
  readonly access: ApiAccess
  readonly #settings: KubernetesSettings
  readonly #clock: Clock
  /** An agent that is destroyed leaves a TLS handshake under way alone. */
  readonly #closing = sharedAbortController()
  #connections: { readonly certificates: string; readonly agent: Agent } | undefined

  constructor(access: ApiAccess, settings: KubernetesSettings, clock: Clock) {
    this.access = access
    this.#settings = settings
    this.#clock = clock
  }

  /** Hands over each object, page by page, and gives the version from which to watch. `onWait` hears of each `Retry-After`. */
  async list(
    query: ObjectQuery,
    signal: AbortSignal,
    take: (object: ApiObject) => void,
    onWait?: (error: Unavailable) => void,
  ): Promise<string> {
    let next: string | undefined
    for (let count = 0; count < MAX_OBJECTS; count += PAGE_SIZE) {
      const text = await this.#page(query, next, signal, onWait)
      const { items, metadata } = Object(jsonOf('Kubernetes', { status: 200, text }))
      if (typeof metadata?.resourceVersion !== 'string')
        throw new Error("the answer is not a list; check that the url is Kubernetes'")
      for (const item of items ?? []) take(item)
      next = metadata.continue
      if (!next) return metadata.resourceVersion
    }
    throw new Error(`Kubernetes lists more than ${MAX_OBJECTS} ${query.resource}`)
  }

  async #page(
    query: ObjectQuery,
    from: string | undefined,
    signal: AbortSignal,
    onWait?: (error: Unavailable) => void,
  ): Promise<string> {
    for (let repeats = 0; ; repeats++) {
      try {
        return await this.#ask(
          'list',
          query,
          { limit: String(PAGE_SIZE), continue: from },
          query.patience ?? 0,
          signal,
          textOfBody,
        )
      } catch (error) {
        if (!(error instanceof Unavailable) || error.retryAfter === undefined || repeats === MAX_REPEATS) throw error
        onWait?.(error)
        await pause(this.#clock, error.retryAfter, signal)
      }
    }
  }

  /** Hands over the events as they come, beginning with none once it is open, and resolves when the server ends the watch. */
  watch(
    query: ObjectQuery,
    resourceVersion: string,
    signal: AbortSignal,
    take: (events: WatchEvent[]) => void,
  ): Promise<void> {
    const seconds = Math.ceil(this.#settings.wait / 1000)
    const parameters = { watch: 'true', resourceVersion, allowWatchBookmarks: 'true', timeoutSeconds: String(seconds) }
    // A dead connection is silent, so the server's own time limit is how it is noticed.
    return this.#ask('watch', query, parameters, seconds * 1000, signal, async (body) => {
      take([])
      const decoder = new TextDecoder()
      let unfinished = ''
      for await (const chunk of body) {
        const [first, ...later] = decoder.decode(chunk, { stream: true }).split('\n')
        const lines = [unfinished + first, ...later]
        unfinished = lines.pop() as string
        if (unfinished.length > MAX_ANSWER_BYTES) throw new Error('an event is too large')
        const events = lines.filter(Boolean).map((line) => JSON.parse(line))
        const failure = events.findIndex(({ type }) => type === 'ERROR')
        take(failure < 0 ? events : events.slice(0, failure))
        if (failure >= 0) {
          const { code, message, details } = Object(events[failure].object)
          throw failureOf(code, details?.retryAfterSeconds, message)
        }
      }
    })
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await this.#connections?.agent.destroy()
  }

  async #ask<T>(
    verb: 'list' | 'watch',
    query: ObjectQuery,
    parameters: Record<string, string | undefined>,
    extraTime: number,
    signal: AbortSignal,
    read: (body: Body) => Promise<T>,
  ): Promise<T> {
    const { url } = this.access
    const path = url.pathname.replace(/\/$/, '') + pathOf(query, parameters)
    const form = query.metadataOnly && `PartialObjectMetadata${verb === 'list' ? 'List' : ''}`
    const accept = `${form ? `application/json;as=${form};g=meta.k8s.io;v=v1,` : ''}application/json`
    const send = (credentials: ApiCredentials) =>
      withDeadline(this.#clock, this.#settings.timeout + extraTime, [signal], async (deadline) => {
        const headers = { accept, authorization: credentials.token && `Bearer ${credentials.token}` }
        const request = { origin: url.origin, path, method: 'GET', headers, signal: deadline } as const
        const agent = this.#agentFor(credentials, await this.access.authority?.())
        const { statusCode, headers: answered, body } = await agent.request(request)
        if (statusCode === 200) return { result: await read(body) }
        await body.dump()
        if (statusCode === 401) return undefined
        throw statusCode === 403 ? new MissingRight(verb, query) : failureOf(statusCode, answered['retry-after'])
      }).catch((error) => {
        if (error instanceof MissingRight || error instanceof VersionGone) throw error
        const message = `cannot ${verb} ${query.resource} in Kubernetes at ${url.host} (${messageOf(error)})`
        if (error instanceof Unavailable) throw new Unavailable(message, error.reason, error.retryAfter)
        const reason = CONNECTION_FAULTS[String(codeOf(error))]
        throw reason ? new Unavailable(message, reason) : new Error(message)
      })
    const credentials = await this.access.credentials()
    const answer = (await send(credentials)) ?? (await send(await this.access.credentials(credentials)))
    if (!answer) throw unauthorized('Kubernetes', 'status 401', 'Check the token or the certificate')
    return answer.result
  }

  /** An agent of its own, since the global one may be the balancer that is waiting for this answer. */
  #agentFor({ cert, key }: ApiCredentials, ca: string | undefined): Agent {
    const certificates = `${cert} ${ca}`
    if (this.#connections?.certificates === certificates) return this.#connections.agent
    // The watches of the old certificates run to their end.
    void this.#connections?.agent.close()
    const connect = {
      ...(cert && { cert, key }),
      ...(ca && { ca }),
      ...this.access.tls,
      timeout: this.#settings.timeout,
      signal: this.#closing.signal,
    }
    this.#connections = { certificates, agent: new Agent({ connect, headersTimeout: 0, bodyTimeout: 0 }) }
    return this.#connections.agent
  }
}

type Body = Dispatcher.ResponseData['body']

async function textOfBody(body: Body): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of body) {
    size += chunk.length
    if (size > MAX_ANSWER_BYTES) throw new Error('the answer is too large')
    chunks.push(chunk)
  }
  return Buffer.concat(chunks).toString()
}

function pathOf({ resource, namespace, labelSelector, fieldSelector }: ObjectQuery, more: object): string {
  const group = resource === 'endpointslices' ? '/apis/discovery.k8s.io/v1' : '/api/v1'
  const scope = namespace === ALL_NAMESPACES ? '' : `/namespaces/${encodeURIComponent(namespace)}`
  const given = Object.entries({ labelSelector, fieldSelector, ...more }).filter(([, value]) => value)
  return `${group}${scope}/${resource}?${new URLSearchParams(given as [string, string][])}`
}

function failureOf(status: unknown, seconds: unknown, detail = ''): Error {
  const message = `status ${status} ${detail}`.trim()
  if (status === GONE) return new VersionGone(message)
  const retryAfter = /^\d+$/.test(String(seconds)) ? Math.min(Number(seconds) * 1000, MAX_RETRY_AFTER) : undefined
  if (status === TOO_MANY_REQUESTS) return new Unavailable(message, 'throttled', retryAfter)
  // In a watch's own error, a 504 says that its version is from the future, which no wait will mend.
  const mayPass = Number(status) >= 500 && retryAfter !== undefined && !detail
  return mayPass ? new Unavailable(message, 'failing', retryAfter) : new Error(message)
}
