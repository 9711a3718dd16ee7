import { LRUCache } from 'lru-cache'
import { Agent, type Dispatcher, getGlobalDispatcher } from 'undici'
import type { Call } from '../call/call.js'
import type { Engine } from '../engine/engine.js'
import type { CallOptions } from '../options/options.js'
import { ownCopy } from '../support/text/own-copy.js'
import type { ServiceRoutes } from './agent/agents.js'
import { installHttp } from './agent/install.js'
import { listenForConnectErrors } from './connections/connect-errors.js'
import { DispatcherOf } from './dispatcher/dispatcher.js'
import { Installation } from './dispatcher/install.js'
import { globalMock } from './dispatcher/mock-agent.js'
import { withBothProtocols } from './handlers/both-protocols.js'
import { type RawHandler, toRawHandler, toUndiciHandler } from './handlers/handler.js'
import type { ServiceRequest } from './request/service-request.js'
import { type Dispatch, originOfTarget, send, type Target } from './transport/transport.js'

interface Host extends Target {
  /** No dot, no port, not localhost and no IP address. */
  readonly bare: boolean
}

export interface DispatcherOptions {
  /** Requests to this origin go to this target, whatever it looks like. A redirect elsewhere does not. */
  readonly known?: { readonly origin: string; readonly target: Target } | undefined
  readonly overrides?: CallOptions | undefined
  /** The user's own agent, which then carries every request. */
  readonly via?: Dispatch | undefined
}

const MAX_ORIGINS = 1000
const MAX_ORIGIN_LENGTH = 300

/** Tells services from ordinary hosts, and makes the dispatchers that send each its own way. */
export class Router implements ServiceRoutes {
  readonly dispatch = this.dispatchFor({})
  readonly dispatcher: Dispatcher = new DispatcherOf(this.dispatch)
  /** Set in a balancer for tests. It takes every attempt, and nothing is connected. */
  readonly fakeNetwork: Dispatch | undefined
  readonly #engine: Engine
  readonly #hosts = new LRUCache<string, Host>({ max: MAX_ORIGINS })
  #latest: { origin: string; host: Host | undefined } = { origin: '', host: undefined }
  #passthrough = new Set<string>()
  #installation: Installation | undefined
  #uninstallHttp: (() => void) | undefined
  #stopListening: (() => void) | undefined
  #closed = false
  #forwarding = false
  #lastResort: Agent | undefined

  constructor(engine: Engine, fakeNetwork: Dispatch | undefined) {
    this.#engine = engine
    this.fakeNetwork = fakeNetwork
    engine.participate(({ passthrough = [] }) => () => {
      this.#passthrough = new Set(passthrough.map((name) => name.toLowerCase()))
    })
  }

  /** Parses a URL, and finds its service if it has one. `lb://name` becomes the `http:` URL that stands for it. */
  resolve(input: string): { url: URL | undefined; target: Target | undefined } {
    const named = /^lb:\/\//i.test(input)
    const url = URL.parse(named ? `http${input.slice(2)}` : input) ?? undefined
    return { url, target: url && (named ? { serviceId: url.hostname, secure: false } : this.targetOf(url)) }
  }

  /** The service that an origin names, if it names one. */
  targetOf(origin: string | URL | undefined): Target | undefined {
    const host = origin === undefined ? undefined : this.#hostOf(typeof origin === 'string' ? origin : origin.origin)
    if (!host || this.#passthrough.has(host.serviceId)) return undefined
    const { services, settings } = this.#engine
    return host.bare || services.declares(host.serviceId) || settings.discovery.knows?.(host.serviceId)
      ? host
      : undefined
  }

  isService(origin: string): boolean {
    return this.targetOf(origin) !== undefined
  }

  dispatchFor({ known, overrides, via }: DispatcherOptions): Dispatch {
    if (via && !this.#closed) this.#stopListening ??= listenForConnectErrors()
    return (options: ServiceRequest, handler) => {
      const target = known && String(options.origin) === known.origin ? known.target : this.targetOf(options.origin)
      if (!target || (via && options.balanced)) return via ? via(options, handler) : this.#forward(options, handler)
      // An agent gives its interceptors handlers of the protocol that it speaks itself.
      const agent = via && !handler.onConnect ? withBothProtocols(via) : via
      this.send(target, overrides ? { ...options, evenkeel: overrides } : options, toRawHandler(handler), agent)
      return true
    }
  }

  /** As `send`, but with the network as a test has left it. */
  send(target: Target, request: ServiceRequest, handler: RawHandler, via?: Dispatch): Call | undefined {
    const agent = this.fakeNetwork ?? via
    const mock = agent ? undefined : globalMock()
    if (!mock?.answersFor(originOfTarget(target)))
      return send(this.#engine, target, request, handler, agent ?? mock?.dispatch)
    mock.dispatch({ ...request, origin: originOfTarget(target) }, toUndiciHandler(handler))
    return undefined
  }

  install(http: boolean): void {
    this.#installation ??= new Installation(this.dispatcher)
    if (http) this.#uninstallHttp ??= installHttp(this)
  }

  uninstall(): void {
    this.#installation?.undo()
    this.#uninstallHttp?.()
    this.#installation = this.#uninstallHttp = undefined
  }

  close(): void {
    this.#closed = true
    this.#stopListening?.()
  }

  /** Ordinary hosts go where they would without us, which keeps the user's proxy or mock in force. */
  #forward(given: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    // undici 7 leaves the `dispatcher` option among the rest, and undici 8, in Node 26, refuses it.
    const { dispatcher: _, ...options } = given as Dispatcher.DispatchOptions & { dispatcher?: unknown }
    // The user may have made us, or something built on us, the global dispatcher. The request then comes straight back.
    if (this.#forwarding) {
      this.#lastResort ??= new Agent()
      return this.#lastResort.dispatch(options, handler)
    }
    this.#forwarding = true
    try {
      return (this.#installation?.displaced() ?? getGlobalDispatcher()).dispatch(options, handler)
    } finally {
      this.#forwarding = false
    }
  }

  #hostOf(origin: string): Host | undefined {
    // undici builds the origin anew for each request, and comparing it costs less than hashing it.
    if (origin !== this.#latest.origin) this.#latest = { origin, host: this.#hosts.get(origin) ?? this.#parse(origin) }
    return this.#latest.host
  }

  #parse(origin: string): Host | undefined {
    const url = URL.parse(origin)
    if (!url) return undefined
    const name = url.hostname
    const bare = !url.port && name !== 'localhost' && !/[.:]/.test(name)
    const host = { serviceId: name, secure: url.protocol === 'https:' || url.protocol === 'wss:', bare }
    if (origin.length <= MAX_ORIGIN_LENGTH) this.#hosts.set(ownCopy(origin), host)
    return host
  }
}
