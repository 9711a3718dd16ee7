import { isDeepStrictEqual } from 'node:util'
import type { Dispatcher } from 'undici'
import type { BalancedRequestInit } from '../request/service-request.js'
import type { Router } from '../router.js'
import type { Dispatch, Target } from '../transport/transport.js'
import { type FastCall, FastResponse } from './fast-response.js'
import { stateOf } from './internals.js'
import { type HeaderValues, KNOWN_DEFAULTS, type PlainInit, plainInit, plainRequest } from './plain-request.js'

/** The newest Node on which the differential test runs. */
const NEWEST_TESTED_NODE = 26

/** What a first plain call showed of the runtime. If it sent what we would not have, there are no `defaults`. */
interface Lesson {
  readonly defaults: HeaderValues | undefined
  readonly Response: typeof Response
  readonly hasState: boolean
}

/** Most of fetch's time goes to its own machinery. A plain call to a service can do without it. */
export class Shortcut {
  readonly #fetch: typeof fetch
  readonly #router: Router
  /** By the URL's protocol. */
  readonly #lessons = new Map<string, Lesson>()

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
    request: Request | undefined,
    init: BalancedRequestInit | undefined,
    dispatch: Dispatch,
    usually: FastCall['fetchThrough'],
  ): Promise<Response> | undefined {
    const lesson = this.#lessons.get(url.protocol)
    const plain = lesson && !lesson.defaults ? undefined : plainInit(url, request, init)
    if (!plain) return undefined
    if (!lesson?.defaults) return this.#learn(url, plain, dispatch, usually)
    // As fetch leaves it.
    request?.body
      ?.getReader()
      .cancel()
      .catch(() => {})
    const fetchThrough = (dispatcher: Pick<Dispatcher, 'dispatch'>) =>
      this.#fetch(url, { ...initToReplay(plain), dispatcher } as RequestInit)
    const sent = plainRequest(url, plain, lesson.defaults)
    const call = {
      url: url.href,
      Response: lesson.Response,
      hasState: lesson.hasState,
      signal: plain.signal,
      request,
      fetchThrough,
      dispatch,
    }
    return new Promise((resolve, reject) => this.#router.send(target, sent, new FastResponse(call, resolve, reject)))
  }

  async #learn(url: URL, plain: PlainInit, dispatch: Dispatch, usually: FastCall['fetchThrough']): Promise<Response> {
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
      this.#lessons.set(url.protocol, {
        defaults: fitting[0],
        Response: response.constructor as typeof Response,
        hasState: stateOf(response) !== undefined,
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
