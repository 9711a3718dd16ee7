import { AsyncLocalStorage } from 'node:async_hooks'
import { runInNewContext } from 'node:vm'
import { OTHER_RUNTIME } from '../../core/runtime.js'

export type Fetch = typeof fetch

/** On an `lb.fetch`: the global fetch that its balancer found. */
const FOUND = Symbol.for('evenkeel.found-fetch')
/** A wrapper that changes the path each time would otherwise call us for ever. */
const MAX_NESTING = 8

const SOURCE_OF_OWN = {
  Node: /internal\/deps\/undici/,
  Bun: /^function fetch\(\) \{\s*\[native code\]/,
  Deno: /lazyFetch|mainFetch/,
}[OTHER_RUNTIME ?? 'Node']
const verdicts = new WeakMap<Fetch, boolean>()
let sourceText: (() => string) | undefined

/** Whether it is the runtime's own, and no mock or wrapper. If in doubt, it is a wrapper, which then sees every call. */
export function isOwnFetch(fetch: Fetch): boolean {
  // A wrapper may copy the original's `toString`, or patch that of all functions. It cannot reach that of a new realm.
  sourceText ??= runInNewContext('Function.prototype.toString') as () => string
  if (!verdicts.has(fetch))
    verdicts.set(fetch, typeof fetch === 'function' && SOURCE_OF_OWN.test(sourceText.call(fetch)))
  return verdicts.get(fetch) as boolean
}

/** Next.js wraps fetch to cache for its pages. That is for calls that were made to its fetch, and it is no mock. */
export function withoutNextJs(fetch: Fetch): Fetch {
  return (fetch as { _nextOriginalFetch?: Fetch })._nextOriginalFetch ?? fetch
}

/**
 * The global fetch as it is at each call, so that a mock is heeded whenever it was set up. But the global one may also
 * be `lb.fetch` itself, or wrap it. Then the one that was there when the balancer was made is used.
 */
export class GlobalFetch {
  readonly #found = beneathOurs(globalThis.fetch)
  readonly #leadBack = new WeakSet<Fetch>()
  readonly #entered = new AsyncLocalStorage<{ fetch: Fetch; address: string; nesting: number }>()

  /** Marks a balancer's fetch, so that no balancer takes it for the runtime's. */
  adopt<Balanced extends Fetch>(fetch: Balanced): Balanced {
    return Object.defineProperty(fetch, FOUND, { value: this.#found })
  }

  /** `undefined` if the runtime has none, as in jsdom. */
  for(url: URL | string | undefined): Fetch | undefined {
    if (globalThis.fetch === this.#found) return this.#found
    const fetch = beneathOurs(globalThis.fetch)
    if (!fetch || fetch === this.#found || isOwnFetch(fetch)) return fetch ?? this.#found
    if (this.#leadBack.has(fetch)) return this.#found

    const address = String(url).replace(/[?#].*/s, '')
    const outer = this.#entered.getStore()
    const nesting = outer?.fetch === fetch ? outer.nesting + 1 : 0
    if (nesting > 0 && (outer?.address === address || nesting === MAX_NESTING)) {
      this.#leadBack.add(fetch)
      return this.#found
    }
    return (input, init) => this.#entered.run({ fetch, address, nesting }, withoutNextJs(fetch), input, init)
  }
}

function beneathOurs(fetch: Fetch | undefined): Fetch | undefined {
  return fetch && FOUND in fetch ? (fetch[FOUND] as Fetch | undefined) : fetch
}
