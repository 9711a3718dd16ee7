import { AsyncLocalStorage } from 'node:async_hooks'
import type { EventEmitter } from 'node:events'
import { parseCookies } from '../core/cookies.js'
import { findHeader, type HeadersInput } from '../core/headers.js'
import { BUCKET_HEADER, type Scope } from '../core/request.js'
import { marksRead } from '../suppliers/canary-rules.js'
import { HINT_HEADER } from '../suppliers/hint.js'
import { enabled } from './layers.js'
import type { Settings } from './options.js'

/**
 * Which parts of an incoming request travel on to the services it calls. They are gathered from the rules of all
 * services, because a hop that has no lane of its own must still pass the mark to one that has.
 */
export class Marks {
  /** The headers and cookies that steer lanes. */
  laneHeaders: readonly string[] = []
  laneCookies: readonly string[] = []
  /** Whether a percentage is decided anywhere, so that outgoing requests need the stamp. */
  stamps = false
  readonly #bound = new WeakMap<EventEmitter, Scope>()
  #propagated: readonly string[] = []
  #storage: AsyncLocalStorage<Scope> | undefined

  /** False until the first `run`. Until then the process pays nothing for async context tracking. */
  get inUse(): boolean {
    return this.#storage !== undefined
  }

  get scope(): Scope | undefined {
    return this.#storage?.getStore()
  }

  configure({ defaults = {}, services = {}, propagate = [] }: Settings): void {
    const all = [defaults, ...Object.values(services)]
    const canaries = all.flatMap(({ canary }) => canary || [])
    const read = canaries.map(marksRead)
    const defaultHint = enabled(defaults.hint)?.header ?? HINT_HEADER
    const hints = all.flatMap(({ hint }) => (hint ? [enabled(hint)?.header ?? defaultHint] : []))
    this.laneHeaders = [...new Set([BUCKET_HEADER, ...hints, ...read.flatMap(({ headers }) => headers)])]
    this.laneCookies = [...new Set(read.flatMap(({ cookies }) => cookies))]
    this.stamps = canaries.some(({ rules = [] }) => rules.some(({ percent }) => percent !== undefined))
    this.#propagated = propagate
  }

  /** Copies what travels out of `headers`, on top of what `outer` carries. */
  capture(headers: HeadersInput | undefined, outer?: Scope): Scope {
    const marks: Record<string, string> = Object.assign(Object.create(null), outer?.marks)
    const cookies = parseCookies(findHeader(headers, 'cookie')).filter(([name]) => this.laneCookies.includes(name))
    if (cookies.length > 0) marks.cookie = cookies.map((pair) => pair.join('=')).join('; ')
    for (const name of [...this.laneHeaders, ...this.#propagated]) {
      const value = findHeader(headers, name)
      if (value !== undefined) marks[name] = value
    }
    return { marks, bucket: outer?.bucket }
  }

  run<T>(scope: Scope, callback: () => T): T {
    this.#storage ??= new AsyncLocalStorage()
    return this.#storage.run(scope, callback)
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
