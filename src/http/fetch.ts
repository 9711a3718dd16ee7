import type { Dispatcher } from 'undici'
import type { Engine } from '../engine/engine.js'
import type { Router } from './router.js'
import type { BalancedRequestInit } from './service-request.js'
import { Shortcut } from './shortcut.js'

export type BalancedFetch = (input: string | URL | Request, init?: BalancedRequestInit) => Promise<Response>

/** The runtime's own fetch, with the instance chosen below it. Plain calls take a shortcut to the same result. */
export function createFetch(engine: Engine, router: Router): BalancedFetch {
  // Taken now, so that `globalThis.fetch = lb.fetch` does not call itself.
  const runtimeFetch = globalThis.fetch
  const shortcut = Shortcut.around(runtimeFetch, engine)

  return async function fetch(input, init) {
    const isText = typeof input === 'string' || input instanceof URL
    const { url, target } = router.resolve(isText ? String(input) : input?.url)
    if (!url || !target) return await runtimeFetch(input, init)

    const own = init?.dispatcher as Dispatcher | undefined
    const via = own && own !== router.dispatcher ? own.dispatch.bind(own) : undefined
    const dispatch = router.dispatchFor({ known: { origin: url.origin, target }, overrides: init?.evenkeel, via })
    const quick = isText && shortcut?.take(url, target, init, dispatch)
    if (quick) return await quick

    const resource = isText ? url : input.url === url.href ? input : new Request(url, input)
    return await runtimeFetch(resource, withDispatcher(resource, init, { dispatch }))
  }
}

function withDispatcher(
  input: string | URL | Request,
  init: RequestInit | undefined,
  dispatcher: Pick<Dispatcher, 'dispatch'>,
): RequestInit {
  // Any init at all resets a Request's referrer, and an init may be a Request or inherit its fields.
  const kept =
    input instanceof Request && !init ? { referrer: input.referrer, referrerPolicy: input.referrerPolicy } : init
  // Not a spread: on Node 20, adding a key after one makes an object that is slow to read, and fetch reads many keys.
  if (!kept || Object.getPrototypeOf(kept) === Object.prototype)
    return Object.assign({}, kept, { dispatcher }) as RequestInit
  return new Proxy(kept, { get: (target, key) => (key === 'dispatcher' ? dispatcher : Reflect.get(target, key)) })
}
