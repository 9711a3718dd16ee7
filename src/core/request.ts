import { hashText, mix } from '../support/hash.js'
import { parseCookies } from '../support/net/cookies.js'
import { copyHeaders, findHeader, type HeadersInput, joinHeaders, toHeaderRecord } from '../support/net/headers.js'
import { isRecord } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import type { Random } from '../support/time/clock.js'
import { EvenkeelError } from './errors.js'
import { addressOf, type InstanceList, NO_INSTANCES, type ServiceInstance } from './instance.js'
import type { Lifetime } from './lifetime.js'

/** What suppliers, strategies and hooks know about a call. It is the same object for all of the call's attempts. */
export interface LoadBalancerRequest {
  readonly serviceId: string
  readonly method: string | undefined
  /** Without the query. */
  readonly path: string | undefined
  /** The path as a template, such as `/orders/{id}`. */
  readonly route: string | undefined
  /** With lower-case names, and with the marks that travel from the surrounding context. */
  readonly headers: Readonly<Record<string, string>>
  readonly hashKey: string | undefined
  /** The instances that earlier attempts went to. */
  readonly tried: InstanceList
  header(name: string): string | undefined
  cookie(name: string): string | undefined
  query(name: string): string | undefined
  /** A changed request of the same call, for a delegate to choose by. What is sent stays as it was. */
  with(changes: RequestChanges): LoadBalancerRequest
}

export interface RequestChanges {
  /** Laid over the request's own. `undefined` removes one. */
  readonly headers?: Readonly<Record<string, string | undefined>>
  /** With the query. */
  readonly path?: string
  readonly hashKey?: string
}

/** The marks of the incoming request that is being served, shared by all the calls made for it. */
export interface Scope {
  readonly marks: Readonly<Record<string, string>>
  /** Its place among the percentages, once some call has needed one. Nested scopes share it. */
  readonly place: { bucket?: number }
  readonly lifetime?: Lifetime | undefined
}

/** What a request needs from its service. */
export interface RequestHome {
  readonly serviceId: string
  readonly random: Random
  routeOf(path: string): string
}

export interface RequestFacts {
  readonly method?: string | undefined
  /** With the query. */
  readonly path?: string | undefined
  readonly headers?: HeadersInput | null | undefined
  /** Where the path is its own template, as a gRPC method's is. */
  readonly route?: string | undefined
}

/** Carries a request's place among the canary percentages from hop to hop. */
export const BUCKET_HEADER = 'x-evenkeel-bucket'
export const BUCKETS = 10_000

/** The place of a user, which is the same in every process. */
export const bucketOf = (key: string) => hashText(key) % BUCKETS

const FILLED_IN_BY_FETCH = new Set(['accept: */*', 'accept-language: *', 'user-agent: node', 'user-agent: undici'])

/** Whether the call itself set this header, which then wins over a mark. */
export function isOwnHeader(name: string, value: unknown): boolean {
  return value !== undefined && !FILLED_IN_BY_FETCH.has(`${name}: ${value}`)
}

/** What came of a call's latest attempt at an address. `dropped` is a connection that was lost, not for the first time. */
export type Fate = 'pending' | 'failed' | 'dropped' | 'unreachable'

export interface HedgeWish {
  /** Only the instances that pass will do. */
  test(instance: ServiceInstance): boolean
  /** Whether to prefer those outside our zone and subnet. */
  readonly far: boolean
}

/** The engine's own request. Everything is read lazily, so a pick pays only for what its rules look at. */
export class PickRequest implements LoadBalancerRequest {
  readonly scope: Scope | undefined
  hashKey: string | undefined

  /** The call's own request: this one, unless it came from `with`. It holds what all of them have in common. */
  #original: PickRequest = this
  #tried = NO_INSTANCES
  #lane = NO_INSTANCES
  #trail: Map<string, Fate> | undefined
  #hedge: HedgeWish | undefined
  #keepsSession = false
  readonly #home: RequestHome
  readonly #method: string | undefined
  readonly #target: string | undefined
  #headers: HeadersInput | null | undefined
  #route: string | undefined
  #seed: number | undefined
  #bucket: number | undefined
  #keyedBucket: number | undefined

  constructor(home: RequestHome, facts: RequestFacts, scope: Scope | undefined, route?: string, hashKey?: string) {
    this.#home = home
    this.#method = facts.method
    this.#target = facts.path
    this.#headers = facts.headers
    this.scope = scope
    this.#route = route ?? facts.route
    this.hashKey = hashKey
  }

  get serviceId(): string {
    return this.#home.serviceId
  }

  get tried(): InstanceList {
    return this.#original.#tried
  }

  /** How the attempts so far have fared, by `addressOf` their instances. `undefined` until one is `tried`. */
  get trail(): ReadonlyMap<string, Fate> | undefined {
    return this.#original.#trail
  }

  /** The list as it was before unhealthy instances were dropped. */
  get lane(): InstanceList {
    return this.#original.#lane
  }

  set lane(lane: InstanceList) {
    this.#original.#lane = lane
  }

  /** Set while an instance is sought for a hedge, an attempt that runs beside another. */
  get hedge(): HedgeWish | undefined {
    return this.#original.#hedge
  }

  set hedge(hedge: HedgeWish | undefined) {
    this.#original.#hedge = hedge
  }

  /** Set once it has been moved from its session's instance for a pause only, which must not end the session. */
  get keepsSession(): boolean {
    return this.#original.#keepsSession
  }

  set keepsSession(keeps: boolean) {
    this.#original.#keepsSession = keeps
  }

  get method(): string | undefined {
    return this.#method?.toUpperCase()
  }

  get path(): string | undefined {
    const mark = this.#target?.indexOf('?') ?? -1
    return mark === -1 ? this.#target : this.#target?.slice(0, mark)
  }

  get route(): string | undefined {
    // Breakers and scores are kept for the route that is really called.
    if (this.#original !== this) return this.#original.route
    if (this.#target !== undefined) this.#route ??= this.#home.routeOf(this.path as string)
    return this.#route
  }

  get headers(): Readonly<Record<string, string>> {
    const marked = Object.keys(this.scope?.marks ?? {}).map((name) => [name, this.lowerCaseHeader(name)])
    return { ...joinHeaders(toHeaderRecord(this.#headers)), ...Object.fromEntries(marked) }
  }

  header(name: string): string | undefined {
    return this.lowerCaseHeader(name.toLowerCase())
  }

  lowerCaseHeader(name: string): string | undefined {
    const own = findHeader(this.#headers, name)
    const mark = this.scope?.marks[name]
    return mark === undefined || isOwnHeader(name, own) ? own : mark
  }

  with(changes: RequestChanges): PickRequest {
    checkChanges(changes)
    const headers = toHeaderRecord(this.#headers)
    const marks: Record<string, string> = Object.assign(Object.create(null), this.scope?.marks)
    for (const [name, value] of Object.entries(changes.headers ?? {})) {
      delete marks[name.toLowerCase()]
      if (value === undefined) delete headers[name.toLowerCase()]
      else headers[name.toLowerCase()] = String(value)
    }
    const facts = { method: this.#method, path: changes.path ?? this.#target, headers }
    const scope = this.scope && { ...this.scope, marks }
    const changed = new PickRequest(this.#home, facts, scope, undefined, changes.hashKey?.toString() ?? this.hashKey)
    changed.#original = this.#original
    return changed
  }

  markTried(instance: ServiceInstance, fate: Fate): void {
    this.#trail ??= new Map()
    this.#trail.set(addressOf(instance), fate)
    if (!this.#tried.includes(instance)) this.#tried = Object.freeze([...this.#tried, instance])
  }

  /** `undefined` if the call has not tried the instance's address. */
  fateAt(instance: ServiceInstance): Fate | undefined {
    return this.trail?.get(addressOf(instance))
  }

  /** For a pick that has to wait, as the caller may go on to change its headers. */
  keepHeaders(): void {
    this.#headers = copyHeaders(this.#headers)
  }

  cookie(name: string): string | undefined {
    const cookies = [...parseCookies(findHeader(this.#headers, 'cookie')), ...parseCookies(this.scope?.marks.cookie)]
    return cookies.find(([key]) => key === name)?.[1]
  }

  query(name: string): string | undefined {
    const mark = this.#target?.indexOf('?') ?? -1
    return mark === -1 ? undefined : (new URLSearchParams(this.#target?.slice(mark)).get(name) ?? undefined)
  }

  /** A number in [0, 1) that is fixed for this request and `salt`, so retries and `explain` see the same choice. */
  draw(salt: number): number {
    if (this.#original !== this) return this.#original.draw(salt)
    this.#seed ??= this.hashKey === undefined ? Math.floor(this.#home.random() * 2 ** 32) : hashText(this.hashKey)
    return mix(this.#seed + mix(salt)) / 2 ** 32
  }

  /** The request's place from 0 to `BUCKETS`: that of `key`, else an earlier hop's stamp, else drawn once. */
  bucket(key: string | undefined): number {
    if (this.#original !== this) return this.#original.bucket(key)
    if (key !== undefined) this.#keyedBucket = bucketOf(key)
    else this.#bucket ??= this.#inheritedBucket() ?? this.#keyedBucket ?? Math.floor(this.#home.random() * BUCKETS)
    const bucket = (key === undefined ? this.#bucket : this.#keyedBucket) as number
    if (this.scope) this.scope.place.bucket ??= bucket
    return bucket
  }

  /** The place to tell the next hop, which may not see the key. */
  get stamp(): number {
    return this.#keyedBucket ?? this.bucket(undefined)
  }

  #inheritedBucket(): number | undefined {
    const stamp = this.lowerCaseHeader(BUCKET_HEADER)
    return stamp !== undefined && /^\d{1,4}$/.test(stamp) ? Number(stamp) : this.scope?.place.bucket
  }
}

const CHANGEABLE = ['headers', 'path', 'hashKey']

/** By hand, since a supplier may call `with` for every pick. */
function checkChanges(changes: RequestChanges): void {
  const refuse = (says: string) => new EvenkeelError('INVALID_ARGUMENT', `request.with() ${says}.`)
  if (!isRecord(changes as unknown)) throw refuse('needs an object such as { headers }')
  const unknown = Object.keys(changes).find((key) => !CHANGEABLE.includes(key))
  if (unknown) throw refuse(`cannot change ${quote(unknown)}, only ${CHANGEABLE.join(', ')}`)
  const { headers = {}, path = '' } = changes
  if (!isRecord(headers) || Symbol.iterator in headers) throw refuse('needs its headers as a plain object')
  if (typeof path !== 'string') throw refuse('needs its path as text')
}

/** Not `instanceof`: the package may be loaded twice, by `import` and by `require`. */
export const isPickRequest = (request: unknown): request is PickRequest =>
  typeof (request as Partial<PickRequest> | undefined)?.lowerCaseHeader === 'function'
