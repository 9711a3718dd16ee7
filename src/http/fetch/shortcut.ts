import { isDeepStrictEqual } from 'node:util'
import type { Dispatcher } from 'undici'
import type { BalancedRequestInit } from '../request/service-request.js'
import type { Router } from '../router.js'
import type { Dispatch, Target } from '../transport/transport.js'
import { type HeaderValues, KNOWN_DEFAULTS, type PlainInit, plainInit, plainRequest } from './plain-request.js'
import { type PlainCall, PlainResponse } from './plain-response.js'

/** The newest Node on which the differential test runs. */
const NEWEST_TESTED_NODE = 26

/** What a first plain call showed of the runtime. If it sent what we would not have, there are no `defaults`. */
interface RuntimeTraits {
  readonly defaults: HeaderValues | undefined
  readonly Response: typeof Response
}

/** Most of fetch's time goes to its own machinery. A plain call to a service can do without it. */
export class Shortcut {
  readonly #fetch: typeof fetch
  readonly #router: Router
  /** By the URL's protocol. */
  readonly #traits = new Map<string, RuntimeTraits>()

  private constructor(runtimeFetch: typeof fetch, router: Router) {
    this.#fetch = runtimeFetch
    this.#router = router
  }

  /** `runtimeFetch` must be Node's own: a mock or a wrapper has to see every call. */
  static around(runtimeFetch: typeof fetch, router: Router): Shortcut | undefined {
    const tested = Number.parseInt(process.versions.node, 10) <= NEWEST_TESTED_NODE
    return tested ? new Shortcut(runtimeFetch, router) : undefined
  }

  /** `undefined` if the call is not plain. It would then be made `usually`, through `dispatch`. */
  take(
    url: URL,
    target: Target,
    init: BalancedRequestInit | undefined,
    dispatch: Dispatch,
    usually: PlainCall['fetchThrough'],
  ): Promise<Response> | undefined {
    const traits = this.#traits.get(url.protocol)
    const plain = traits && !traits.defaults ? undefined : plainInit(url, init)
    if (!plain) return undefined
    if (!traits?.defaults) return this.#learn(url, plain, dispatch, usually)
    const fetchThrough = (dispatcher: Pick<Dispatcher, 'dispatch'>) =>
      this.#fetch(url, { ...initToReplay(plain), dispatcher } as RequestInit)
    const sent = plainRequest(url, plain, traits.defaults)
    const call = { url: url.href, Response: traits.Response, fetchThrough, dispatch }
    return new Promise((resolve) => this.#router.send(target, sent, new PlainResponse(call, resolve)))
  }

  async #learn(url: URL, plain: PlainInit, dispatch: Dispatch, usually: PlainCall['fetchThrough']): Promise<Response> {
    let sent: object | undefined
    const watching: Dispatch = (options, handler) => {
      const { 'content-length': _, ...headers } = options.headers as Record<string, string>
      sent ??= headers
      return dispatch(options, handler)
    }
    const response = await usually({ dispatch: watching })
    const fitting = KNOWN_DEFAULTS.filter((defaults) =>
      isDeepStrictEqual({ ...plainRequest(url, plain, defaults).headers }, sent),
    )
    // Several fit if the call has an Accept-Encoding of its own.
    if (fitting.length <= 1)
      this.#traits.set(url.protocol, {
        defaults: fitting[0],
        Response: response.constructor as typeof Response,
      })
    return response
  }
}

/** As bytes, a text brings no type of its own. */
const initToReplay = (plain: PlainInit) => ({
  ...plain,
  body: typeof plain.body === 'string' && !hasType(plain) ? Buffer.from(plain.body) : plain.body,
})
const hasType = ({ headers = {} }: PlainInit) =>
  Object.keys(headers).some((name) => name.toLowerCase() === 'content-type')
