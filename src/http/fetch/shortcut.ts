import { isDeepStrictEqual } from 'node:util'
import type { Dispatcher } from 'undici'
import type { Router } from '../router.js'
import type { BalancedRequestInit } from '../service-request.js'
import type { Dispatch, Target } from '../transport.js'
import { FastResponse } from './fast-response.js'
import { KNOWN_DEFAULTS, plainRequest } from './plain-request.js'

/** The newest Node on which the differential test runs. */
const NEWEST_TESTED_NODE = 26

type Defaults = (typeof KNOWN_DEFAULTS)[number]

/** Most of fetch's time goes to its own machinery. A plain call to a service can do without it. */
export class Shortcut {
  readonly #fetch: typeof fetch
  readonly #router: Router
  /** What the first plain call showed of the runtime. If it sent what we would not have, there are no `defaults`. */
  #runtime: { defaults: Defaults | undefined; Response: typeof Response } | undefined

  private constructor(runtimeFetch: typeof fetch, router: Router) {
    this.#fetch = runtimeFetch
    this.#router = router
  }

  /** `runtimeFetch` must be Node's own: a mock or a wrapper has to see every call. */
  static around(runtimeFetch: typeof fetch, router: Router): Shortcut | undefined {
    const tested = Number.parseInt(process.versions.node, 10) <= NEWEST_TESTED_NODE
    return tested ? new Shortcut(runtimeFetch, router) : undefined
  }

  /** `undefined` if the call is not plain. `dispatch` is what it would go through otherwise. */
  take(
    url: URL,
    target: Target,
    init: BalancedRequestInit | undefined,
    dispatch: Dispatch,
  ): Promise<Response> | undefined {
    if (!this.#runtime) return this.#learn(url, init, dispatch)
    const { defaults, Response } = this.#runtime
    const request = defaults && plainRequest(url, init, defaults)
    if (!request) return undefined
    // A copy, as the caller may change its options before a replay reads them.
    const kept = init && { ...init, headers: init.headers && { ...init.headers } }
    const fetchThrough = (dispatcher: Pick<Dispatcher, 'dispatch'>) =>
      this.#fetch(url, { ...kept, dispatcher } as RequestInit)
    const call = { url: url.href, Response, fetchThrough, dispatch }
    return new Promise((resolve) => this.#router.send(target, request, new FastResponse(call, resolve)))
  }

  #learn(url: URL, init: BalancedRequestInit | undefined, dispatch: Dispatch): Promise<Response> | undefined {
    const predictions = KNOWN_DEFAULTS.map((defaults) => plainRequest(url, init, defaults)?.headers)
    if (!predictions[0]) return undefined
    let sent: object | undefined
    const watching: Dispatch = (options, handler) => {
      const { 'content-length': _, ...headers } = options.headers as Record<string, string>
      sent ??= headers
      return dispatch(options, handler)
    }
    return this.#fetch(url, { ...init, dispatcher: { dispatch: watching } } as RequestInit).then((response) => {
      const defaults = KNOWN_DEFAULTS.find((_, index) => isDeepStrictEqual({ ...predictions[index] }, sent))
      this.#runtime = { defaults, Response: response.constructor as typeof Response }
      return response
    })
  }
}
