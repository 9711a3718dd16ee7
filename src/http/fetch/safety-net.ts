import { LRUCache } from 'lru-cache'
import type { Dispatcher } from 'undici'
import { DispatcherOf } from '../dispatcher.js'
import { Installation } from '../install.js'
import type { Dispatch } from '../transport.js'

const MAX_ORIGINS = 1000

export interface ExpectedCall {
  readonly origin: string
  /** With the query. */
  readonly path: string
  readonly dispatch: Dispatch
  /** For other requests to the origin: a redirect, or the call itself once a wrapper has changed its path. */
  readonly plainDispatch: Dispatch
}

/**
 * A wrapper around fetch may rebuild the request and drop our dispatcher, as that of Next.js does. The runtime's fetch
 * then turns to the global one, which would ask DNS for the service. So while a call is inside a wrapper, this is the
 * global dispatcher. It takes the requests to that call's origin, and passes all others on.
 */
export class SafetyNet {
  /** By origin and path, oldest first. */
  readonly #expected = new Map<string, Set<ExpectedCall>>()
  readonly #origins = new LRUCache<string, Dispatch>({ max: MAX_ORIGINS })
  #installation: Installation | undefined

  /** Returns the way to say that the call has come out of the wrapper, or never will. */
  expect(call: ExpectedCall): () => void {
    const key = call.origin + call.path
    this.#expected.set(key, (this.#expected.get(key) ?? new Set()).add(call))
    this.#origins.set(call.origin, call.plainDispatch)
    this.#installation ??= this.#install()
    return () => {
      const calls = this.#expected.get(key)
      if (!calls?.delete(call)) return
      if (calls.size === 0) this.#expected.delete(key)
      if (this.#expected.size > 0) return
      this.#installation?.undo()
      this.#installation = undefined
    }
  }

  #install(): Installation {
    const installation: Installation = new Installation(
      new DispatcherOf((options: Dispatcher.DispatchOptions, handler) => {
        const origin = String(options.origin)
        const [call] = this.#expected.get(origin + options.path) ?? []
        const dispatch = call?.dispatch ?? this.#origins.get(origin)
        return dispatch ? dispatch(options, handler) : installation.displaced().dispatch(options, handler)
      }),
    )
    return installation
  }
}
