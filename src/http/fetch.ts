import type { Dispatcher } from 'undici'
import type { CallOptions } from '../context/options.js'
import type { Router } from './router.js'
import type { Target } from './transport.js'

export interface BalancedRequestInit extends RequestInit {
  /** Overrides for this call. */
  readonly evenkeel?: CallOptions
}

export type BalancedFetch = (input: string | URL | Request, init?: BalancedRequestInit) => Promise<Response>

/** Reads `lb://name/path`, which fetch itself refuses, as the `http:` URL that stands for it. */
export function parseLbUrl(input: string): { url: URL; target: Target } | undefined {
  const url = /^lb:\/\//i.test(input) ? URL.parse(`http${input.slice(2)}`) : null
  return url ? { url, target: { serviceId: url.hostname, secure: false } } : undefined
}

/** The runtime's own fetch does all the work, with the instance chosen below it, so the two cannot differ. */
export function createFetch(router: Router): BalancedFetch {
  // Taken now, so that `globalThis.fetch = lb.fetch` does not call itself.
  const runtimeFetch = globalThis.fetch

  return async function fetch(input, init) {
    const named = parseLbUrl(input instanceof Request ? input.url : String(input))
    const url = named ? (input instanceof Request ? new Request(named.url, input) : named.url) : input
    const own = init?.dispatcher as Dispatcher | undefined
    const via = own && own !== router.dispatcher ? own.dispatch.bind(own) : undefined
    const known = named && { origin: named.url.origin, target: named.target }
    const overrides = init?.evenkeel
    const dispatcher = known || overrides || via ? router.dispatcherFor({ known, overrides, via }) : router.dispatcher
    return runtimeFetch(url, withDispatcher(url, init, dispatcher))
  }
}

function withDispatcher(
  input: string | URL | Request,
  init: RequestInit | undefined,
  dispatcher: Dispatcher,
): RequestInit {
  // Any init at all resets a Request's referrer, and an init may be a Request or inherit its fields.
  const kept =
    input instanceof Request && !init ? { referrer: input.referrer, referrerPolicy: input.referrerPolicy } : init
  if (!kept || Object.getPrototypeOf(kept) === Object.prototype)
    return { ...kept, dispatcher } as unknown as RequestInit
  return new Proxy(kept, { get: (target, key) => (key === 'dispatcher' ? dispatcher : Reflect.get(target, key)) })
}
