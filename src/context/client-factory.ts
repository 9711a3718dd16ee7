import type { DiscoveryClient } from '../core/discovery.js'
import { EvenkeelError, serviceError } from '../core/errors.js'
import { guarded } from '../core/logger.js'
import { LastLists } from '../discovery/last-lists.js'
import { staticDiscovery } from '../discovery/static.js'
import { ownDiscoveryOf, withChainOptions } from '../options/chain-builder.js'
import { enabled, overlay } from '../options/layers.js'
import type { ServiceSettings, Settings } from '../options/options.js'
import { sharesCookie } from '../suppliers/sticky.js'
import { quote } from '../support/text/quote.js'
import type { Timer } from '../support/time/clock.js'
import { ServiceContext, type Shared } from './service-context.js'

const MAX_NAME_LENGTH = 253
/** Names can come from outside, and each costs a watch. Those that lead to no instance get this many between them. */
const MAX_EMPTY_SERVICES = 100
const NOT_FOR_A_FIXED_URL = {
  canary: false,
  hint: false,
  apiVersion: false,
  locality: false,
  suppliers: [],
} satisfies ServiceSettings

/** Makes each service's context on first use, and releases the ones that are no longer used. */
export class LoadBalancerClientFactory {
  readonly #shared: Shared
  readonly #contexts = new Map<string, ServiceContext>()
  /** The keys of contexts that had no instance when last looked at, oldest first. */
  readonly #maybeEmpty = new Set<string>()
  readonly #lastLists: LastLists
  #settings: Settings
  #spellings: Map<string, string>
  /** Where discovery says that this process runs. */
  #foundZone: string | undefined
  #sweep: Timer | undefined
  #closed = false

  constructor(settings: Settings, shared: Shared) {
    this.#shared = shared
    this.#lastLists = new LastLists(shared.clock)
    this.#settings = settings
    this.#spellings = spellingsOf(settings)
  }

  get zone(): string | undefined {
    return this.#settings.zone ?? this.#foundZone
  }

  contexts(): ServiceContext[] {
    return [...this.#contexts.values()]
  }

  /** Whether `services` names it. `name` is in lower case. */
  declares(name: string): boolean {
    return this.#spellings.has(name)
  }

  /** Unlike `get`, it makes none. */
  find(serviceId: string): ServiceContext | undefined {
    return this.#contexts.get(serviceId.toLowerCase())
  }

  /** With `url`, the context has the service's options and that one address. */
  get(serviceId: string, url?: string): ServiceContext {
    if (this.#closed) throw closedError(serviceId)
    const context = (url === undefined && this.#contexts.get(serviceId)) || this.#findOrCreate(serviceId, url)
    context.used = true
    return context
  }

  /** As `ServiceContext.prepare`, for all services at once. */
  prepare(settings: Settings): () => void {
    const spellings = spellingsOf(settings)
    const commits = this.contexts().map((context) =>
      context.prepare(settingsFor(context, settings, spellings, this.#foundZone)),
    )
    return () => {
      const [before, after] = [[...sourcesOf(this.#settings)], [...sourcesOf(settings)]]
      this.#settings = settings
      this.#spellings = spellings
      for (const commit of commits) commit()
      if (before.length !== after.length || before.some((source, index) => source !== after[index]))
        this.#lastLists.clear()
      for (const context of this.contexts()) {
        const source = this.#sourceOf(context)
        if (context.url === undefined && !context.cache.watches(source)) context.cache.watch(source)
      }
    }
  }

  /** No call can start after this. Those under way go on until `close`. */
  seal(): void {
    this.#closed = true
    this.#sweep?.cancel()
  }

  close(): void {
    for (const key of this.#contexts.keys()) this.#release(key)
  }

  #findOrCreate(given: string, url: string | undefined): ServiceContext {
    if (typeof given !== 'string' || !given || given.length > MAX_NAME_LENGTH) {
      throw new EvenkeelError('INVALID_ARGUMENT', `A service name must be text of 1 to ${MAX_NAME_LENGTH} characters.`)
    }
    const name = given.toLowerCase()
    const key = url === undefined ? name : `${name} ${url}`
    const known = this.#contexts.get(key)
    if (known) return known

    const serviceId = this.#spellings.get(name) ?? given
    const fixed = url === undefined ? undefined : staticDiscovery({ [serviceId]: [url] })
    this.#makeRoom(serviceId)
    const context = new ServiceContext(
      serviceId,
      url,
      settingsFor({ serviceId, url }, this.#settings, this.#spellings, this.#foundZone),
      this.#shared,
      (zone) => this.#locate(zone),
    )
    this.#contexts.set(key, context)
    this.#maybeEmpty.add(key)
    this.#shared.detached(() => {
      context.cache.watch(fixed ?? this.#sourceOf(context), this.#lastLists.find(key))
      this.#sweep ??= this.#scheduleSweep()
    })
    return context
  }

  #sourceOf({ plan }: ServiceContext): DiscoveryClient {
    return ownDiscoveryOf(plan.settings) ?? this.#settings.discovery
  }

  #locate(zone: string): void {
    if (zone === this.#foundZone || this.#closed) return
    this.#foundZone = zone
    const plans = this.contexts().map((context) => [context, context.plan] as const)
    guarded(this.#shared.log, `preferring the zone ${quote(zone)}`, () => this.prepare(this.#settings)())
    for (const [context, earlier] of plans) earlier.adoptChainOf(context.plan)
  }

  #makeRoom(serviceId: string): void {
    const { maxServices = 1000 } = this.#settings.limits ?? {}
    const isFull = () => this.#contexts.size >= maxServices
    for (const key of this.#maybeEmpty) {
      if (this.#maybeEmpty.size < MAX_EMPTY_SERVICES && !isFull()) return
      const { roster, busy } = this.#contexts.get(key) as ServiceContext
      if (roster.all.length > 0) this.#maybeEmpty.delete(key)
      else if (!busy) this.#release(key)
    }
    for (const spareUsed of [true, false]) {
      for (const [key, { busy, used }] of this.#contexts) {
        if (!isFull()) return
        if (!busy && !(spareUsed && used)) this.#release(key)
      }
    }
    if (!isFull()) return
    const message = `Cannot watch service ${quote(serviceId)}: ${maxServices} services are in use. Check where the names come from, or raise limits.maxServices.`
    throw new EvenkeelError('TOO_MANY_SERVICES', message, { serviceId })
  }

  #scheduleSweep(): Timer {
    return this.#shared.clock.background(this.#settings.limits?.idleTimeout ?? 600_000, () => {
      for (const [key, context] of this.#contexts) {
        if (!context.used && !context.busy) this.#release(key)
        context.used = context.busy
      }
      this.#sweep = this.#contexts.size > 0 ? this.#scheduleSweep() : undefined
    })
  }

  #release(key: string): void {
    const context = this.#contexts.get(key) as ServiceContext
    const { url, cache, roster } = context
    if (url === undefined && cache.answered && !this.#closed)
      this.#lastLists.keep(key, { instances: roster.all, confirmedAt: cache.confirmedAt })
    context.close()
    this.#contexts.delete(key)
    this.#maybeEmpty.delete(key)
  }
}

export function closedError(serviceId: string): EvenkeelError {
  const says = 'cannot be called: the load balancer is closed. Call close() after the last request.'
  return serviceError('CLOSED', serviceId, says)
}

/** The balancer's discovery, and the sources that chains name. */
export function sourcesOf({ discovery, defaults = {}, services = {} }: Settings): Set<DiscoveryClient> {
  return new Set([discovery, ...[defaults, ...Object.values(services)].flatMap((layer) => ownDiscoveryOf(layer) ?? [])])
}

function spellingsOf({ services = {} }: Settings): Map<string, string> {
  return new Map(Object.keys(services).map((name) => [name.toLowerCase(), name]))
}

/** Built-in defaults are applied later, by each feature. */
function settingsFor(
  { serviceId, url }: { serviceId: string; url: string | undefined },
  { zone, defaults = {}, services = {} }: Settings,
  spellings: Map<string, string>,
  foundZone: string | undefined,
): ServiceSettings {
  const spelling = spellings.get(serviceId.toLowerCase())
  const settingsOf = (own: ServiceSettings = {}) => {
    // What the default chain was given goes with it, if the service has a chain of its own.
    const base = own.suppliers ? defaults : withChainOptions(defaults)
    return overlay(overlay(undefined, base), withChainOptions(own))
  }
  const settings = settingsOf(spelling === undefined ? undefined : services[spelling])
  const sticky = enabled(settings.sticky)
  if (sticky) {
    const others = [undefined, ...Object.keys(services).flatMap((name) => (name === spelling ? [] : services[name]))]
    const perService = others.some((other) => sharesCookie(sticky, enabled(settingsOf(other).sticky)))
    settings.sticky = { perService, ...sticky }
  }
  if (url !== undefined) return { ...settings, ...NOT_FOR_A_FIXED_URL }
  return overlay<ServiceSettings>({ locality: { zone: zone ?? foundZone } }, settings)
}
