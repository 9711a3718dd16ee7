import type { Dispatcher } from 'undici'
import { OTHER_RUNTIME } from '../../core/runtime.js'
import { type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'
import { createAgent } from '../agent/agents.js'
import { type RawHandler, toRawHandler } from '../handlers/handler.js'
import type { BalancedRequestInit, ServiceRequest } from '../request/service-request.js'
import type { Router } from '../router.js'
import { type Dispatch, originOfTarget, type Target } from '../transport/transport.js'
import { type Fetch, GlobalFetch, isOwnFetch, withoutNextJs } from './global-fetch.js'
import { KNOWN_DEFAULTS } from './plain-request.js'
import { portableFetch } from './portable-fetch.js'
import { Shortcut } from './shortcut.js'
import { sendThroughFetch } from './through-fetch.js'
import { WrappedCalls } from './wrapped-calls.js'

export type BalancedFetch = (input: string | URL | Request, init?: BalancedRequestInit) => Promise<Response>

/** The calls that belong to the global fetch: those of `lb.fetch`, and the typed client's once it is mocked or wrapped. */
export class Fetcher {
  readonly fetch: BalancedFetch
  readonly #router: Router
  readonly #global = new GlobalFetch()
  readonly #wrappedCalls = new WrappedCalls()
  /** The dispatchers that we gave to wrappers, one of which may lead back to `lb.fetch`. */
  readonly #lent = new WeakSet<object>()
  #shortcut: Shortcut | undefined

  constructor(router: Router) {
    const fetch: BalancedFetch = async (input, init) => await this.#fetch(input, init)
    this.fetch = this.#global.adopt(fetch)
    this.#router = router
  }

  /** Straight to the attempt loop, unless the global fetch is not the runtime's own. That may be a test's mock. */
  send(target: Target, request: ServiceRequest, handler: RawHandler): void {
    const router = this.#router
    const isDirect = router.fakeNetwork || !globalThis.fetch || isOwnFetch(globalThis.fetch)
    const url = isDirect ? undefined : URL.parse(originOfTarget(target) + request.path)
    const fetch = url && this.#global.for(url)
    if (!fetch || isOwnFetch(fetch)) return void router.send(target, request, handler)
    if (OTHER_RUNTIME) return void router.send(target, request, handler, viaFetch(fetch))
    const dispatchWith =
      (own: ServiceRequest): Dispatch =>
      (fetched, reader) => {
        router.send(target, asMade(fetched, own, url), toRawHandler(reader))
        return true
      }
    // The global dispatcher may receive another call's request, so this call's headers and body are not attached.
    const { method, path, evenkeel, bufferUpTo } = request
    const dispatches = { lent: dispatchWith(request), viaGlobal: dispatchWith({ method, path, evenkeel, bufferUpTo }) }
    const wrapped: Fetch = (input, init) =>
      this.#callWrapper(withoutNextJs(fetch), input, init, url, target, dispatches)
    sendThroughFetch(wrapped, url.href, request, handler)
  }

  /** The runtime's own fetch, with the instance chosen below it. Plain calls take a shortcut to the same result. */
  #fetch(input: string | URL | Request, init: BalancedRequestInit | undefined): Promise<Response> {
    const router = this.#router
    const isText = typeof input === 'string' || input instanceof URL
    const { url, target } = router.resolve(isText ? String(input) : input?.url)
    const fetch = this.#global.for(url)
    const own = init?.dispatcher as Dispatcher | undefined
    if (!url || !target || (own && this.#lent.has(own))) return (fetch as Fetch)(input, init)

    const isOwn = fetch !== undefined && isOwnFetch(fetch)
    const agent = own && own !== router.dispatcher ? own.dispatch.bind(own) : undefined
    const via = OTHER_RUNTIME && fetch && !isOwn ? viaFetch(fetch) : agent
    const dispatch = router.dispatchFor({ known: { origin: url.origin, target }, overrides: init?.evenkeel, via })
    const resource = isText ? url : input.url === url.href ? input : new Request(url, input)
    // Under Jest the runtime's fetch is of another realm, and would turn our errors into text.
    const isUsable = isOwn ? fetch instanceof Function : !router.fakeNetwork
    if (OTHER_RUNTIME || !fetch || !isUsable) return portableFetch(resource, init, dispatch)
    if (!isOwn) return this.#callWrapper(fetch, resource, init, url, target, { lent: dispatch, viaGlobal: dispatch })

    this.#shortcut ??= Shortcut.around(fetch, router)
    const usually = (dispatcher: object) => fetch(resource, withOptions(resource, init, { dispatcher }))
    const request = isText ? undefined : (resource as Request)
    return this.#shortcut?.take(url, target, request, init, dispatch, usually) ?? usually({ dispatch })
  }

  /** A mock answers by itself. Any other wrapper sends the request to the dispatcher that it is lent, or to the global one. */
  #callWrapper(
    fetch: Fetch,
    input: string | URL | Request,
    init: RequestInit | undefined,
    { origin, pathname, search, protocol }: URL,
    target: Target,
    { lent, viaGlobal }: { readonly lent: Dispatch; readonly viaGlobal: Dispatch },
  ): Promise<Response> {
    const plainDispatch = this.#router.dispatchFor({ known: { origin, target } })
    const dispatcher = { dispatch: lent }
    this.#lent.add(dispatcher)
    // For node-fetch and its like, which old code puts in the place of the runtime's.
    const agent = () => createAgent({ isService: (other) => other === origin, dispatch: lent }, protocol as 'http:')
    const call = { origin, path: pathname + search, dispatch: viaGlobal, plainDispatch }
    return this.#wrappedCalls.run(call, () => fetch(input, withOptions(input, init, { dispatcher, agent })))
  }
}

/** The request that fetch has dispatched, with a wrapper's changes, but without those that fetch itself has made. */
function asMade(fetched: ServiceRequest, own: ServiceRequest, { pathname, search }: URL): ServiceRequest {
  const made = toHeaderRecord(own.headers as HeadersInput)
  const isFetchs = ([name, value]: [string, unknown]) =>
    !(name in made) && KNOWN_DEFAULTS.some((defaults) => defaults[name] === value)
  const headers = Object.entries(toHeaderRecord(fetched.headers as HeadersInput)).filter((each) => !isFetchs(each))
  return {
    ...own,
    method: fetched.method,
    path: fetched.path === pathname + search ? own.path : fetched.path,
    headers: { ...(made.host && { host: made.host }), ...Object.fromEntries(headers) },
    // fetch takes no body with a GET.
    body: fetched.body ?? (fetched.method === 'GET' ? own.body : undefined),
  }
}

/** Where fetch takes no dispatcher, a mock or wrapper is given each attempt, at the instance's address. */
function viaFetch(fetch: Fetch): Dispatch {
  return (options, handler) => {
    sendThroughFetch(fetch, String(options.origin) + options.path, options, toRawHandler(handler))
    return true
  }
}

function withOptions(input: string | URL | Request, init: RequestInit | undefined, added: object): RequestInit {
  // Any init at all resets a Request's referrer, and an init may be a Request or inherit its fields.
  const kept =
    input instanceof Request && !init ? { referrer: input.referrer, referrerPolicy: input.referrerPolicy } : init
  // Not a spread: on Node 20, adding a key after one makes an object that is slow to read, and fetch reads many keys.
  if (!kept || Object.getPrototypeOf(kept) === Object.prototype) return Object.assign({}, kept, added)
  return new Proxy(kept, { get: (target, key) => Reflect.get(Object.hasOwn(added, key) ? added : target, key) })
}
