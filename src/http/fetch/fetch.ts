import type { Dispatcher } from 'undici'
import { OTHER_RUNTIME } from '../../core/runtime.js'
import { createAgent } from '../agent/agents.js'
import { type RawHandler, toRawHandler } from '../handler.js'
import type { Router } from '../router.js'
import type { BalancedRequestInit, ServiceRequest } from '../service-request.js'
import { type Dispatch, originOfTarget, type Target } from '../transport.js'
import { type Fetch, GlobalFetch, isOwnFetch, withoutNextJs } from './global-fetch.js'
import { portableFetch } from './portable-fetch.js'
import { SafetyNet } from './safety-net.js'
import { Shortcut } from './shortcut.js'
import { sendThroughFetch } from './through-fetch.js'

export type BalancedFetch = (input: string | URL | Request, init?: BalancedRequestInit) => Promise<Response>

/** The calls that belong to the global fetch: those of `lb.fetch`, and the typed client's once it is mocked or wrapped. */
export class Fetcher {
  readonly fetch: BalancedFetch
  readonly #router: Router
  readonly #global = new GlobalFetch()
  readonly #net = new SafetyNet()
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
    const isDirect = router.standIn || !globalThis.fetch || isOwnFetch(globalThis.fetch)
    const url = isDirect ? undefined : URL.parse(originOfTarget(target) + request.path)
    const fetch = url && this.#global.for(url)
    if (!fetch || isOwnFetch(fetch)) return void router.send(target, request, handler)
    if (OTHER_RUNTIME) return void router.send(target, request, handler, viaFetch(fetch))
    // What gets through is sent as it was made, and not as fetch would have it. Only a stream cannot be had again.
    const isStream = typeof request.body === 'object' && request.body !== null && Symbol.asyncIterator in request.body
    const dispatch: Dispatch = ({ body }, reader) => {
      router.send(target, isStream ? { ...request, body } : request, toRawHandler(reader))
      return true
    }
    const wrapped: Fetch = (input, init) => this.#callWrapper(withoutNextJs(fetch), input, init, url, target, dispatch)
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
    const isUsable = isOwn ? fetch instanceof Function : !router.standIn
    if (OTHER_RUNTIME || !fetch || !isUsable) return portableFetch(resource, init, dispatch)
    if (!isOwn) return this.#callWrapper(fetch, resource, init, url, target, dispatch)

    this.#shortcut ??= Shortcut.around(fetch, router)
    const quick = isText && this.#shortcut?.take(url, target, init, dispatch)
    return quick || fetch(resource, withOptions(resource, init, { dispatcher: { dispatch } }))
  }

  /** A mock answers by itself. Whatever else it is, the request must come out at `dispatch`. */
  async #callWrapper(
    fetch: Fetch,
    input: string | URL | Request,
    init: RequestInit | undefined,
    { origin, pathname, search, protocol }: URL,
    target: Target,
    balance: Dispatch,
  ): Promise<Response> {
    const dispatch: Dispatch = (options, handler) => {
      release()
      return balance(options, handler)
    }
    const plainDispatch = this.#router.dispatchFor({ known: { origin, target } })
    const release = this.#net.expect({ origin, path: pathname + search, dispatch, plainDispatch })
    const dispatcher = { dispatch }
    this.#lent.add(dispatcher)
    // For node-fetch and its like, which old code puts in the place of the runtime's.
    const agent = () => createAgent({ isService: (other) => other === origin, dispatch }, protocol as 'http:')
    try {
      return await fetch(input, withOptions(input, init, { dispatcher, agent }))
    } finally {
      release()
    }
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
