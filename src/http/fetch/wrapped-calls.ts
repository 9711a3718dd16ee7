import { AsyncLocalStorage } from 'node:async_hooks'
import { DispatcherOf } from '../dispatcher/dispatcher.js'
import { Installation } from '../dispatcher/install.js'
import type { Dispatch } from '../transport/transport.js'

export interface WrappedCall {
  readonly origin: string
  /** With the query. */
  readonly path: string
  /** It must send the request that it is given: a wrapper that queues calls may run one in another's context. */
  readonly dispatch: Dispatch
  /** Without the call's own options, for any other request to the origin. */
  readonly plainDispatch: Dispatch
}

/**
 * A wrapper around fetch may rebuild the request and drop our dispatcher, as that of Next.js does. The runtime's fetch
 * then turns to the global one, which would ask DNS for the service. So while a call is inside a wrapper, this is the
 * global dispatcher. It takes the requests to that call's origin, and passes all others on.
 */
export class WrappedCalls {
  readonly #current = new AsyncLocalStorage<WrappedCall>()
  readonly #byOrigin = new Map<string, Set<WrappedCall>>()
  #installation: Installation | undefined

  async run<T>(call: WrappedCall, callWrapper: () => Promise<T>): Promise<T> {
    const calls = this.#byOrigin.get(call.origin) ?? new Set()
    this.#byOrigin.set(call.origin, calls.add(call))
    this.#installation ??= this.#install()
    try {
      return await this.#current.run(call, callWrapper)
    } finally {
      calls.delete(call)
      if (calls.size === 0) this.#byOrigin.delete(call.origin)
      if (this.#byOrigin.size === 0) this.#uninstall()
    }
  }

  #install(): Installation {
    const installation: Installation = new Installation(
      new DispatcherOf((options, handler) => {
        const origin = String(options.origin)
        const own = this.#current.getStore()
        if (own?.origin === origin)
          return (own.path === options.path ? own.dispatch : own.plainDispatch)(options, handler)
        const [other] = this.#byOrigin.get(origin) ?? []
        return other ? other.plainDispatch(options, handler) : installation.displaced().dispatch(options, handler)
      }),
    )
    return installation
  }

  #uninstall(): void {
    this.#installation?.undo()
    this.#installation = undefined
  }
}
