import type { Agent as HttpAgent } from 'node:http'
import type { Agent as HttpsAgent } from 'node:https'
import type { Dispatcher } from 'undici'
import { EvenkeelError } from './core/errors.js'
import type { LoadBalancerEvent } from './core/events.js'
import type { InstanceList, ServiceInstance } from './core/instance.js'
import { parseOptions } from './core/parse-options.js'
import { needsNode, OTHER_RUNTIME } from './core/runtime.js'
import { choose, firstList } from './engine/choose.js'
import { Engine } from './engine/engine.js'
import { type Action, execute } from './engine/execute.js'
import { type Explanation, explain, ORDINARY_HOST } from './engine/explain.js'
import { type NamedContext, namedContext } from './engine/named-context.js'
import { type Snapshot, serviceSnapshot } from './engine/snapshot.js'
import { type WorkContext, withContext } from './engine/with-context.js'
import { createAgent } from './http/agent/agents.js'
import { httpProbe } from './http/connections/probe.js'
import { isRequest } from './http/fetch/arguments.js'
import { type BalancedFetch, Fetcher } from './http/fetch/fetch.js'
import { INTERNALS } from './http/internals.js'
import { createMiddleware, type Middleware, type MiddlewareOptions } from './http/middleware.js'
import type { BalancedRequestInit } from './http/request/service-request.js'
import { Router } from './http/router.js'
import type { Dispatch } from './http/transport/transport.js'
import type { CallOptions, LoadBalancerOptions } from './options/options.js'
import { type OptionsSource, type OptionsUpdate, withUpdate } from './options/updates.js'
import { copyHeaders, type HeadersInput } from './support/net/headers.js'
import type { Observable } from './support/rx.js'
import { duration, flag, isRecord, section } from './support/schema.js'
import type { Duration } from './support/time/duration.js'

/** What lane rules, suppliers and strategies get to see of a call that is not made through HTTP. */
export interface ChooseOptions {
  readonly headers?: HeadersInput
  readonly method?: string
  /** With the query. */
  readonly path?: string
  readonly hashKey?: string | number
  readonly signal?: AbortSignal
}

export interface ExecuteOptions extends Omit<ChooseOptions, 'hashKey'>, CallOptions {
  /** Return false for an error that is an ordinary answer. It is then neither retried nor held against the instance. */
  readonly isFailure?: (error: unknown) => boolean
}

/** Node's types describe the dispatcher of their own undici, which differs from ours in name only. */
type FetchDispatcher = RequestInit extends { dispatcher?: infer Theirs } ? NonNullable<Theirs> : unknown

/** Every member works unbound. */
export interface LoadBalancer extends AsyncDisposable {
  /** The runtime's fetch, which also reaches `http://service/…` and `lb://service/…`. */
  readonly fetch: BalancedFetch
  /** For the `dispatcher` option of fetch and undici. */
  readonly dispatcher: Dispatcher & FetchDispatcher
  /** For `agent.compose()`. The agent then owns connections, TLS and the connect timeout. */
  readonly interceptor: Dispatcher.DispatcherComposeInterceptor
  /** For axios, got, `ws` and every other client that stands on node:http. */
  readonly httpAgent: HttpAgent
  readonly httpsAgent: HttpsAgent
  /** Changes of instances, breakers, health and options. */
  readonly events: Observable<LoadBalancerEvent>
  /** Balances every fetch in the process, and with `http` every call of node:http. Returns the way to undo that. */
  install(options?: { readonly http?: boolean }): () => void
  /** Picks an instance. The balancer learns nothing of how the call goes; `execute` does. */
  choose(serviceId: string, options?: ChooseOptions): Promise<ServiceInstance>
  /** Runs a call of any protocol with the timeouts, retries and breakers of HTTP calls. */
  execute<T>(serviceId: string, action: Action<T>, options?: ExecuteOptions): Promise<T>
  /** The current list, and then each change. */
  instances(serviceId: string): Observable<InstanceList>
  /** The service's options in force, its supplier chain and its strategy, to look at. */
  context(serviceId: string): NamedContext
  /** Runs `callback` so that the lane marks among `headers`, a `timeout` and a `signal` follow every call that it makes. */
  withContext<T>(context: WorkContext, callback: () => T): T
  /** Aborts when the client of the request that is being served leaves, or its deadline passes. For a database, say. */
  requestSignal(): AbortSignal | undefined
  /** `withContext` for each incoming request of node:http or Express. */
  middleware(options?: MiddlewareOptions): Middleware
  /** Swaps options atomically. Invalid ones throw `INVALID_CONFIG` and change nothing. */
  update(options: OptionsUpdate): void
  /** Takes each version of the options from `source`. Returns the way to stop. */
  follow(source: OptionsSource): () => void
  /** Shows what each stage would keep and drop for a request, without sending it. */
  explain(input: string | URL | Request, init?: BalancedRequestInit): Promise<Explanation>
  snapshot(): Snapshot
  /** Refuses new calls, gives the ones in flight `grace` (default 500ms) to finish, and closes everything. */
  close(options?: { readonly grace?: Duration }): Promise<void>
}

const closeOptionsSchema = section({ grace: duration })
const installOptionsSchema = section({ http: flag })
const NO_OPTIONS = Object.freeze({})

/** Throws `INVALID_CONFIG`. Nothing is looked up or connected until the first call. */
export function createLoadBalancer(options: LoadBalancerOptions): LoadBalancer {
  return assemble(options, undefined)
}

/** With `fakeNetwork`, nothing is connected, and every health check passes. */
export function assemble(options: LoadBalancerOptions, fakeNetwork: Dispatch | undefined): LoadBalancer {
  const engine = new Engine(options, fakeNetwork ? () => async () => true : httpProbe)
  const router = new Router(engine, fakeNetwork)
  const fetcher = new Fetcher(router)
  const { marks, services } = engine

  const lb: LoadBalancer = {
    fetch: fetcher.fetch,
    dispatcher: router.dispatcher as LoadBalancer['dispatcher'],
    interceptor: (via) => router.dispatchFor({ via }),
    httpAgent: createAgent(router, 'http:'),
    httpsAgent: createAgent(router, 'https:') as HttpsAgent,
    events: engine.events.asObservable(),

    install(settings) {
      const { http = false } = parseOptions(installOptionsSchema, isRecord(settings) ? settings : {}, 'install options')
      needsNode('lb.install()')
      router.install(http)
      return () => router.uninstall()
    },

    // Not `async`: that would put two more promises on the path of every pick.
    choose(serviceId, facts: ChooseOptions = NO_OPTIONS) {
      try {
        facts.signal?.throwIfAborted()
        const service = services.get(serviceId)
        return choose(
          service,
          service.plan.request(facts, marks.scope, undefined, facts.hashKey?.toString()),
          facts.signal,
        )
      } catch (error) {
        return Promise.reject(error)
      }
    },

    async execute(serviceId, action, { headers, method, path, signal, isFailure, ...overrides } = {}) {
      if (typeof action !== 'function')
        throw new EvenkeelError('INVALID_ARGUMENT', 'execute() needs a function to run.')
      signal?.throwIfAborted()
      const kept = copyHeaders(headers)
      const call = engine.createCall(
        services.get(serviceId),
        { headers: kept, method, path },
        Object.keys(overrides).length > 0 ? overrides : undefined,
      )
      return execute(call, action, { marks, headers: kept, signal, isFailure })
    },

    instances: (serviceId) => engine.instances(serviceId),
    context: (serviceId) => namedContext(engine, serviceId),
    withContext: (context, callback) => withContext(engine, context, callback),
    requestSignal: () => marks.scope?.lifetime?.signal,
    middleware: (settings = {}) => createMiddleware(marks, engine.environment, settings),
    update: (update) => engine.update((current) => withUpdate(current, update)),
    follow: (source) => engine.follow(source),

    async explain(input, init = {}) {
      const given = isRequest(input) ? input : undefined
      const { url, target } = router.resolve(given?.url ?? String(input))
      if (!url) throw new EvenkeelError('INVALID_ARGUMENT', 'explain() needs a URL such as http://orders/items.')
      if (!target) return ORDINARY_HOST
      const service = services.get(target.serviceId)
      const { timeout, route, hashKey } = service.plan.policyFor(init.evenkeel)
      await firstList(service, timeout.discovery, init.signal ?? undefined)
      const facts = {
        method: init.method ?? given?.method ?? 'GET',
        path: url.pathname + url.search,
        headers: init.headers ?? given?.headers,
      }
      // A copy of the scope, so that a percentage drawn here does not bind the real calls.
      return explain(
        service,
        service.plan.request(
          facts,
          marks.scope && { marks: marks.scope.marks, place: { ...marks.scope.place } },
          route,
          hashKey,
        ),
      )
    },

    snapshot: () => ({ zone: services.zone, services: services.contexts().map(serviceSnapshot) }),

    async close(settings = {}) {
      const { grace = 500 } = parseOptions(closeOptionsSchema, settings, 'close options')
      router.uninstall()
      await engine.close(grace).finally(() => router.close())
    },
    [Symbol.asyncDispose]: () => lb.close(),
  }
  if (OTHER_RUNTIME)
    Object.defineProperty(lb, 'dispatcher', { enumerable: false, get: () => needsNode('lb.dispatcher') })
  return Object.defineProperty(lb, INTERNALS, { value: { engine, router, fetcher } })
}
