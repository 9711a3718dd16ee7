// The built-in suppliers, each made from its service's options.

import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { enabled } from '../options/layers.js'
import { LANE_STAGES, type ServiceSettings, STAGE_NAMES, type StageName } from '../options/options.js'
import type { Bulkhead } from '../resilience/bulkhead/bulkhead.js'
import type { LaneGuards } from '../resilience/guard/lane-guard.js'
import { apiVersion } from '../suppliers/api-version.js'
import { canary, type Guarding } from '../suppliers/canary.js'
import { capacity } from '../suppliers/capacity.js'
import { health } from '../suppliers/health.js'
import { hint } from '../suppliers/hint.js'
import { retryAware } from '../suppliers/retry-aware.js'
import { sameInstance } from '../suppliers/same-instance.js'
import { slowStart } from '../suppliers/slow-start.js'
import type { StageContext } from '../suppliers/stage-context.js'
import { type StickyCookie, sticky } from '../suppliers/sticky.js'
import { subnet } from '../suppliers/subnet.js'
import { subset } from '../suppliers/subset.js'
import { zone } from '../suppliers/zone.js'

export interface ServiceParts extends StageContext {
  readonly serviceId: string
  readonly clientId: string
  readonly bulkhead: Bulkhead
  readonly laneGuards: LaneGuards
  readonly stickyCookie: StickyCookie | undefined
}

type Supplier = ServiceInstanceListSupplier

const levelsOf = ({ locality }: ServiceSettings) => {
  const { zone: ours, metadataKey = 'zone', levels: wider = [] } = locality || {}
  return ours ? [{ key: metadataKey, value: ours }, ...wider] : wider
}

const limitsEachInstance = ({ bulkhead }: ServiceSettings) =>
  enabled(bulkhead)?.maxConcurrentPerInstance || enabled(bulkhead)?.adaptive

/** For each stage, the option that asks for it, if that is set. */
const ASKED_BY: Record<StageName, (settings: ServiceSettings) => Record<string, unknown>> = {
  canary: ({ canary }) => ({ canary }),
  hint: ({ hint }) => ({ hint }),
  'api-version': ({ apiVersion }) => ({ apiVersion }),
  health: ({ healthCheck, circuitBreaker }) => ({ healthCheck, circuitBreaker }),
  capacity: (settings) => ({ bulkhead: limitsEachInstance(settings) }),
  'retry-aware': ({ retry, hedge }) => ({ retry, hedge }),
  zone: (settings) => ({ zone: levelsOf(settings).length }),
  subnet: ({ locality }) => ({ 'locality.subnet': enabled(locality)?.subnet }),
  subset: ({ subset }) => ({ subset }),
  'slow-start': ({ slowStart }) => ({ slowStart }),
  sticky: ({ sticky }) => ({ sticky }),
  'same-instance': ({ sameInstance }) => ({ sameInstance }),
}

const when = <T>(options: T | undefined | false, make: (options: T) => Supplier) =>
  options ? make(options) : undefined

/** Makes the built-in suppliers of one chain, and knows them even where a user's supplier has wrapped them. */
export class Stages {
  readonly made: Supplier[] = []
  guarding: Guarding | undefined

  readonly #settings: ServiceSettings
  readonly #parts: ServiceParts
  /** Those that stand on `health` with no lane or user's supplier between, whose choice a retry must not undo. */
  readonly #onHealth = new Set<Supplier>()
  readonly #idle: StageName[] = []

  constructor(settings: ServiceSettings, parts: ServiceParts) {
    this.#settings = settings
    this.#parts = parts
  }

  /** `undefined` if the stage's option is off. */
  make(name: StageName, delegate: Supplier): Supplier | undefined {
    const supplier = this.#make(name, delegate)
    if (!supplier) return undefined
    this.made.push(supplier)
    const isLane = LANE_STAGES.some((lane) => lane === name)
    if (name === 'health' || (!isLane && this.#onHealth.has(delegate))) this.#onHealth.add(supplier)
    return supplier
  }

  /** As `make`, for a user who asks for this very supplier, and so must hear if it does nothing. */
  request(name: StageName, delegate: Supplier): Supplier {
    const supplier = this.make(name, delegate)
    // Our zone may yet be found by discovery.
    if (!supplier && name !== 'zone') this.#idle.push(name)
    return supplier ?? delegate
  }

  /** Where the options and the chain disagree. */
  warnings(): string[] {
    const chain = `the supplier chain of ${this.#parts.serviceId}`
    const optionsOf = (stage: StageName) => Object.entries(ASKED_BY[stage](this.#settings))
    const missing = STAGE_NAMES.filter((stage) => !this.made.some(({ name }) => name === stage))
    return missing.flatMap((stage) =>
      optionsOf(stage).flatMap(([option, isSet]) => {
        if (isSet)
          return `${chain} has no ${stage} stage, so its option ${option} does not steer any call. Add the stage, or turn the option off.`
        return this.#idle.includes(stage)
          ? `${chain} has the ${stage} supplier, which does nothing until the option ${option} is set.`
          : []
      }),
    )
  }

  #make(name: StageName, delegate: Supplier): Supplier | undefined {
    const [settings, parts] = [this.#settings, this.#parts]
    const spillover = enabled(enabled(settings.locality)?.spillover ?? true)
    switch (name) {
      case 'canary':
        return when(settings.canary, (options) => {
          const supplier = canary(delegate, options, parts.laneGuards, parts)
          this.guarding ??= supplier.guarding
          return supplier
        })
      case 'hint':
        return when(enabled(settings.hint), (options) => hint(delegate, options, parts))
      case 'api-version':
        return when(settings.apiVersion, (options) => apiVersion(delegate, options, parts))
      case 'health':
        return health(delegate, parts)
      case 'capacity':
        return when(limitsEachInstance(settings), () => capacity(delegate, parts.bulkhead, parts))
      case 'retry-aware':
        return retryAware(delegate, parts, this.#onHealth.has(delegate) && !enabled(settings.circuitBreaker)?.failFast)
      case 'zone':
        return when(levelsOf(settings).length, () => zone(delegate, levelsOf(settings), spillover, parts))
      case 'subnet':
        return when(enabled(enabled(settings.locality)?.subnet), (options) =>
          subnet(delegate, options, spillover, parts),
        )
      case 'subset':
        return when(enabled(settings.subset), (options) => subset(delegate, options, parts.clientId, parts))
      case 'slow-start':
        return when(enabled(settings.slowStart), (options) => slowStart(delegate, options, parts))
      case 'sticky':
        return when(parts.stickyCookie, (cookie) => sticky(delegate, cookie, parts))
      case 'same-instance':
        return when(settings.sameInstance, () => sameInstance(delegate, parts))
    }
  }
}
