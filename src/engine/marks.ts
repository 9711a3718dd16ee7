import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import { BUCKET_HEADER, bucketOf, type Scope } from '../core/request.js'
import { withChainOptions } from '../options/chain-builder.js'
import { enabled } from '../options/layers.js'
import type { Settings } from '../options/options.js'
import { marksRead } from '../suppliers/canary-rules.js'
import { HINT_HEADER } from '../suppliers/hint.js'
import { mergeCookies, parseCookies } from '../support/net/cookies.js'
import { findHeader, type HeadersInput } from '../support/net/headers.js'
import { ENVOY_TIMEOUT_HEADER, RETRY_HEADER, TIMEOUT_HEADER } from './deadlines.js'

/** A rule may read these, but they describe one message: they are never taken for marks. */
const OF_ONE_MESSAGE = new Set(['host', 'connection', 'content-length', 'content-type', 'transfer-encoding'])

/**
 * Which parts of an incoming request travel on to the services it calls. They are gathered from the rules of all
 * services, because a hop that has no lane of its own must still pass the mark to one that has.
 */
export class Marks {
  /** The headers and cookies that ask for a lane. */
  laneHeaders: readonly string[] = []
  laneCookies: readonly string[] = []
  /** The headers that are not believed of an outsider. */
  insiderHeaders: readonly string[] = []
  /** The option: whether the time that is left travels too. */
  deadlines = false
  /** Whether a percentage is decided anywhere, so that outgoing requests need the stamp. */
  stamps = false
  readonly #bound = new WeakMap<EventEmitter, Scope>()
  /** The ones that say who the user is, for a percentage. They belong to the application. */
  #keyHeaders: readonly string[] = []
  #keyCookies: readonly string[] = []
  #propagated: readonly string[] = []
  #storage: AsyncLocalStorage<Scope> | undefined

  /** False until the first `run`. Until then the process pays nothing for async context tracking. */
  get inUse(): boolean {
    return this.#storage !== undefined
  }

  get scope(): Scope | undefined {
    return this.#storage?.getStore()
  }

  configure({ defaults = {}, services = {}, propagate = [], deadlines = false }: Settings): void {
    const all = [defaults, ...Object.values(services)].map(withChainOptions)
    const canaries = all.flatMap(({ canary }) => canary || [])
    const read = canaries.map(marksRead)
    const each = (kind: keyof (typeof read)[number]) => [...new Set(read.flatMap((names) => names[kind]))]
    const defaultHint = enabled(all[0]?.hint)?.header ?? HINT_HEADER
    const hints = all.flatMap(({ hint }) => (hint ? [enabled(hint)?.header ?? defaultHint] : []))
    this.laneHeaders = [BUCKET_HEADER, ...new Set(hints), ...each('headers')].filter(
      (name) => !OF_ONE_MESSAGE.has(name),
    )
    // Ours go even with the option off, since the services behind may have it on.
    this.insiderHeaders = [
      ...this.laneHeaders,
      TIMEOUT_HEADER,
      RETRY_HEADER,
      ...(deadlines ? [ENVOY_TIMEOUT_HEADER] : []),
    ]
    this.deadlines = deadlines
    this.laneCookies = each('cookies')
    this.#keyHeaders = each('keyHeaders').filter((name) => !OF_ONE_MESSAGE.has(name))
    this.#keyCookies = each('keyCookies')
    this.stamps = canaries.some(({ rules = [] }) => rules.some(({ percent }) => percent !== undefined))
    this.#propagated = propagate
  }

  /** Copies what travels out of `headers`, on top of what `outer` carries. Of an outsider, only the user's key does. */
  capture(headers: HeadersInput | undefined, outer: Scope | undefined, trusted: boolean): Scope {
    const marks: Record<string, string> = Object.assign(Object.create(null), outer?.marks)
    const cookies = parseCookies(findHeader(headers, 'cookie'))
    const asking = trusted ? cookies.filter(([name]) => this.laneCookies.includes(name)) : []
    if (asking.length > 0) marks.cookie = mergeCookies(asking.map((pair) => pair.join('=')).join('; '), marks.cookie)
    for (const name of trusted ? [...this.#keyHeaders, ...this.laneHeaders, ...this.#propagated] : this.#keyHeaders) {
      const value = findHeader(headers, name)
      if (value !== undefined) marks[name] = value
    }
    // Such a cookie is often a session's. It stays here, and only the place that it gives travels.
    const key = cookies.find(([name, value]) => value && this.#keyCookies.includes(name))?.[1]
    if (key === undefined) return { marks, place: outer?.place ?? {} }
    delete marks[BUCKET_HEADER]
    return { marks, place: { bucket: bucketOf(key) } }
  }

  run<T>(scope: Scope, callback: () => T): T {
    this.#storage ??= new AsyncLocalStorage()
    return this.#storage.run(scope, callback)
  }

  /** Before Node 24, every promise of the process pays for each storage that was ever used and not disabled. */
  close(): void {
    this.#storage?.disable()
  }

  /** Makes the emitter's listeners run in `scope`. Binding it again replaces the scope. */
  bind(emitter: EventEmitter, scope: Scope): void {
    if (!this.#bound.has(emitter)) {
      const emit = emitter.emit.bind(emitter)
      emitter.emit = (event, ...args) => this.run(this.#bound.get(emitter) as Scope, () => emit(event, ...args))
    }
    this.#bound.set(emitter, scope)
  }
}
