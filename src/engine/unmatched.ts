// Options that are valid, yet match nothing that discovery lists. Most are a slip in a name or a value.
import type { LoadBalancerClientFactory } from '../context/client-factory.js'
import type { ServiceContext } from '../context/service-context.js'
import type { LoadBalancerEvent } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import type { Log } from '../core/logger.js'
import type { ConfigIssue } from '../core/parse-options.js'
import { isSecretName } from '../core/secrets.js'
import { ownDiscoveryOf, withChainOptions } from '../options/chain-builder.js'
import type { Settings } from '../options/options.js'
import { describeLane, selects } from '../suppliers/canary.js'
import type { Selector } from '../suppliers/canary-options.js'
import { nearest } from '../support/text/nearest.js'
import { quote } from '../support/text/quote.js'

const MAX_WARNINGS = 1000
const MAX_CANDIDATES = 1000

/** `message` reads on from the option's `path`. */
const textOf = ({ path, message }: ConfigIssue) =>
  `${path
    .map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`))
    .join('')
    .slice(1)} ${message}`

/** Finds such options, and warns of each once. It asks discovery nothing before the first call has. */
export class Unmatched {
  readonly #services: LoadBalancerClientFactory
  readonly #settings: () => Settings
  readonly #log: Log
  readonly #warned = new Set<string>()
  /** What discovery last said that it has, for these configured names. */
  #listing: { readonly asked: string; names: readonly string[] | undefined } | undefined

  constructor(services: LoadBalancerClientFactory, settings: () => Settings, log: Log) {
    this.#services = services
    this.#settings = settings
    this.#log = log
  }

  get issues(): ConfigIssue[] {
    return [...this.#services.contexts().flatMap((service) => this.#emptyLanes(service)), ...this.#unknownServices()]
  }

  get messages(): string[] {
    return this.issues.map(textOf)
  }

  onEvent(event: LoadBalancerEvent): void {
    if (event.type !== 'instances' && event.type !== 'options-updated') return
    const services =
      event.type === 'instances' ? [this.#services.find(event.serviceId) ?? []].flat() : this.#services.contexts()
    this.#warn(services.flatMap((service) => this.#emptyLanes(service)))
    const isFirstList = event.type === 'instances' && !event.joined
    if (isFirstList || (event.type === 'options-updated' && services.length > 0))
      void this.listServices().then(
        () => this.#warn(this.#unknownServices()),
        () => {},
      )
  }

  /** Asks discovery for its services, if a configured one is not in use and it has not been asked about that. */
  async listServices(): Promise<void> {
    const { discovery, services = {} } = this.#settings()
    const asked = Object.keys(services).join()
    if (this.#listing?.asked === asked || this.#unusedServices().length === 0) return
    const listing: { asked: string; names: readonly string[] | undefined } = { asked, names: undefined }
    this.#listing = listing
    listing.names = await discovery.services?.()
  }

  #warn(issues: readonly ConfigIssue[]): void {
    for (const issue of issues) {
      // The hint may change with the list, and it is still the same slip.
      const key = textOf(issue).split(' (')[0] as string
      if (this.#warned.has(key) || this.#warned.size >= MAX_WARNINGS) continue
      this.#warned.add(key)
      this.#log.warn(textOf(issue))
    }
  }

  #emptyLanes({ serviceId, plan, roster }: ServiceContext): ConfigIssue[] {
    const { rules = [] } = plan.settings.canary || {}
    if (rules.length === 0 || roster.all.length === 0) return []
    const { services = {} } = this.#settings()
    const own = Object.hasOwn(services, serviceId) ? services[serviceId] : undefined
    const isOwn = (withChainOptions(own ?? {}).canary || undefined)?.rules !== undefined
    return rules.flatMap(({ to }, index) => {
      if (roster.all.some(selects(to))) return []
      const near = nearestLane(to, roster.all)
      // A rule for all services rightly finds no lane in most. There it takes one that looks like the lane that was meant.
      if (!isOwn && !(near && (isRespelling(near, to) || !roster.all.every(selects(near))))) return []
      const hint = near ? ` (the nearest is ${quote(describeLane(near))})` : ''
      const path = [...(isOwn ? ['services', serviceId] : ['defaults']), 'canary', 'rules', index, 'to']
      return { path, message: `is ${quote(describeLane(to))}, which no instance of ${serviceId} has${hint}` }
    })
  }

  #servicesInUse(): string[] {
    return this.#services.contexts().flatMap(({ serviceId, roster }) => (roster.all.length > 0 ? serviceId : []))
  }

  /** A client may call a fixed address under a service's name, and a chain may have a source of its own. */
  #unusedServices(): string[] {
    const { services = {}, clients = {}, discovery } = this.#settings()
    const known = new Set(
      [...this.#servicesInUse(), ...Object.keys(clients).filter((name) => Object(clients[name]).url)].map((name) =>
        name.toLowerCase(),
      ),
    )
    return Object.entries(services).flatMap(([name, settings]) =>
      known.has(name.toLowerCase()) || ownDiscoveryOf(settings) || discovery.knows?.(name.toLowerCase()) ? [] : name,
    )
  }

  /** Where discovery gives no names, only one that is close to a service in use is taken for a slip. */
  #unknownServices(): ConfigIssue[] {
    const listed = this.#listing?.names
    const real = [...this.#servicesInUse(), ...(listed ?? [])]
    const lowerCase = new Set(real.map((name) => name.toLowerCase()))
    const candidates = real.filter((name) => !this.#services.declares(name.toLowerCase())).slice(0, MAX_CANDIDATES)
    return this.#unusedServices().flatMap((name) => {
      const near = nearest(name, candidates)
      if (lowerCase.has(name.toLowerCase()) || (!listed && !near)) return []
      const hint = near ? ` (the nearest is ${quote(near)})` : ''
      const message = `${listed ? 'names a service that discovery does not list' : 'has not been called'}, so its options are not in use${hint}`
      return { path: ['services', name], message }
    })
  }
}

const isRespelling = (a: Selector, b: Selector) => describeLane(a).toLowerCase() === describeLane(b).toLowerCase()

/** The selector with each key and value as the instances spell it, if one of them fits that. */
function nearestLane(wanted: Selector, instances: InstanceList): Selector | undefined {
  const distinct = (texts: (string | undefined)[]) =>
    [...new Set(texts)].filter((text) => text !== undefined).slice(0, MAX_CANDIDATES)
  const keys = distinct(instances.flatMap(({ metadata }) => Object.keys(metadata))).filter((key) => !isSecretName(key))
  const entries = Object.entries(wanted).map(([given, value]) => {
    const key = nearest(given, keys)
    if (key === undefined || !value) return [given, value]
    return [key, nearest(value, distinct(instances.map(({ metadata }) => metadata[key]))) ?? value]
  })
  const near: Selector = Object.fromEntries(entries)
  return instances.some(selects(near)) ? near : undefined
}
