import { type HeadersInput, toHeaderRecord } from '../../support/net/headers.js'
import { createAgent } from '../agent/agents.js'
import { type RawHandler, toRawHandler } from '../handlers/handler.js'
import type { ServiceRequest } from '../request/service-request.js'
import type { Router } from '../router.js'
import type { Dispatch, Target } from '../transport/transport.js'
import { withOptions } from './arguments.js'
import { type Fetch, withoutNextJs } from './global-fetch.js'
import { KNOWN_DEFAULTS } from './plain-request.js'
import { sendThroughFetch } from './through-fetch.js'
import { WrappedCalls } from './wrapped-calls.js'

/** Makes calls through a global fetch that is a mock or a wrapper, and balances those that come out of it again. */
export class WrapperCaller {
  readonly #router: Router
  readonly #calls = new WrappedCalls()
  readonly #lent = new WeakSet<object>()

  constructor(router: Router) {
    this.#router = router
  }

  /** Whether we gave this dispatcher to a wrapper, which may lead back to `lb.fetch`. */
  hasLent(dispatcher: object): boolean {
    return this.#lent.has(dispatcher)
  }

  /** A mock answers by itself. Any other wrapper sends the request to the dispatcher that it is lent, or to the global one. */
  bind(
    fetch: Fetch,
    { origin, pathname, search, protocol }: URL,
    target: Target,
    lent: Dispatch,
    viaGlobal = lent,
  ): Fetch {
    const plainDispatch = this.#router.dispatchFor({ known: { origin, target } })
    const dispatcher = { dispatch: lent }
    this.#lent.add(dispatcher)
    // For node-fetch and its like, which old code puts in the place of the runtime's.
    const agent = () => createAgent({ isService: (other) => other === origin, dispatch: lent }, protocol as 'http:')
    const call = { origin, path: pathname + search, dispatch: viaGlobal, plainDispatch }
    return (input, init) => this.#calls.run(call, () => fetch(input, withOptions(input, init, { dispatcher, agent })))
  }

  /** For a request of the typed client. */
  send(fetch: Fetch, url: URL, target: Target, request: ServiceRequest, handler: RawHandler): void {
    const dispatchWith =
      (own: ServiceRequest): Dispatch =>
      (fetched, reader) => {
        this.#router.send(target, asMade(fetched, own, url), toRawHandler(reader))
        return true
      }
    // The global dispatcher may receive another call's request, so this call's headers and body are not attached.
    const { method, path, evenkeel, bufferUpTo } = request
    const viaGlobal = dispatchWith({ method, path, evenkeel, bufferUpTo })
    const wrapped = this.bind(withoutNextJs(fetch), url, target, dispatchWith(request), viaGlobal)
    sendThroughFetch(wrapped, url.href, request, handler)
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
