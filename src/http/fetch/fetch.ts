import type { Dispatcher } from 'undici'
import { OTHER_RUNTIME } from '../../core/runtime.js'
import type { RawHandler } from '../handlers/handler.js'
import type { BalancedRequestInit, ServiceRequest } from '../request/service-request.js'
import type { Router } from '../router.js'
import { originOfTarget, type Target } from '../transport/transport.js'
import { isRequest, withOptions } from './arguments.js'
import { type Fetch, GlobalFetch, isOwnFetch } from './global-fetch.js'
import { portableFetch } from './portable-fetch.js'
import { Shortcut } from './shortcut.js'
import { viaFetch } from './through-fetch.js'
import { WrapperCaller } from './wrapper.js'

export type BalancedFetch = (input: string | URL | Request, init?: BalancedRequestInit) => Promise<Response>

/** The calls that belong to the global fetch: those of `lb.fetch`, and the typed client's once it is mocked or wrapped. */
export class Fetcher {
  readonly fetch: BalancedFetch
  readonly #router: Router
  readonly #global = new GlobalFetch()
  readonly #wrapper: WrapperCaller
  #shortcut: Shortcut | undefined

  constructor(router: Router) {
    const fetch: BalancedFetch = async (input, init) => await this.#fetch(input, init)
    this.fetch = this.#global.adopt(fetch)
    this.#router = router
    this.#wrapper = new WrapperCaller(router)
  }

  /** Straight to the attempt loop, unless the global fetch is not the runtime's own. That may be a test's mock. */
  send(target: Target, request: ServiceRequest, handler: RawHandler): void {
    const router = this.#router
    const isDirect = router.fakeNetwork || !globalThis.fetch || isOwnFetch(globalThis.fetch)
    const url = isDirect ? undefined : URL.parse(originOfTarget(target) + request.path)
    const fetch = url && this.#global.for(url)
    if (!fetch || isOwnFetch(fetch)) router.send(target, request, handler)
    else if (OTHER_RUNTIME) router.send(target, request, handler, viaFetch(fetch))
    else this.#wrapper.send(fetch, url, target, request, handler)
  }

  #fetch(input: string | URL | Request, init: BalancedRequestInit | undefined): Promise<Response> {
    const router = this.#router
    const request = isRequest(input) ? input : undefined
    const { url, target } = router.resolve(request?.url ?? String(input))
    const fetch = this.#global.for(url)
    const given = init?.dispatcher as Dispatcher | undefined

    // An ordinary host, or a call of ours that a wrapper has led back here.
    if (!url || !target || (given && this.#wrapper.hasLent(given))) return (fetch as Fetch)(input, init)

    const wrapper = fetch && !isOwnFetch(fetch) ? fetch : undefined
    const agent = given && given !== router.dispatcher ? given.dispatch.bind(given) : undefined
    const via = OTHER_RUNTIME && wrapper ? viaFetch(wrapper) : agent
    const dispatch = router.dispatchFor({ known: { origin: url.origin, target }, overrides: init?.evenkeel, via })
    const resource = !request ? url : request.url === url.href ? request : new Request(url, request)

    // No fetch that takes a dispatcher. Under Jest the runtime's is of another realm, and turns our errors into text.
    const isUsable = !OTHER_RUNTIME && (wrapper ? !router.fakeNetwork : fetch instanceof Function)
    if (!fetch || !isUsable) return portableFetch(resource, init, dispatch)

    // A mock or a wrapper, which must see every call.
    if (wrapper) return this.#wrapper.bind(wrapper, url, target, dispatch)(resource, init)

    // A plain call, or else the runtime's own fetch with the instance chosen below it.
    const usually = (dispatcher: object) => fetch(resource, withOptions(resource, init, { dispatcher }))
    this.#shortcut ??= Shortcut.around(fetch, router)
    return (!request && this.#shortcut?.take(url, target, init, dispatch, usually)) || usually({ dispatch })
  }
}
