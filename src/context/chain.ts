import type { InstanceList } from '../core/instance.js'
import { guarded } from '../core/logger.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier, SupplierDecorator } from '../core/supplier.js'
import { enabled } from '../options/layers.js'
import { LANE_STAGES, LATER_STAGES, type ServiceSettings, type StageName } from '../options/options.js'
import type { Bulkhead } from '../resilience/bulkhead/bulkhead.js'
import type { LaneGuards } from '../resilience/guard/lane-guard.js'
import { apiVersion } from '../suppliers/api-version.js'
import { canary } from '../suppliers/canary.js'
import { capacity } from '../suppliers/capacity.js'
import { health } from '../suppliers/health.js'
import { hint } from '../suppliers/hint.js'
import { retryAware } from '../suppliers/retry-aware.js'
import { sameInstance } from '../suppliers/same-instance.js'
import { slowStart } from '../suppliers/slow-start.js'
import type { Stage, StageContext } from '../suppliers/stage.js'
import { type StickyCookie, sticky } from '../suppliers/sticky.js'
import { subnet } from '../suppliers/subnet.js'
import { subset } from '../suppliers/subset.js'
import { zone } from '../suppliers/zone.js'

export interface ChainContext extends StageContext {
  readonly serviceId: string
  readonly clientId: string
  readonly bulkhead: Bulkhead
  readonly laneGuards: LaneGuards
  readonly stickyCookie: StickyCookie | undefined
}

export type ChainLink = ServiceInstanceListSupplier & Pick<Stage, 'guarding'>

/** Makes a stage if its feature is on. */
const when = <T>(settings: T | undefined | false, make: (settings: T) => Stage) =>
  settings ? make(settings) : undefined

const STAGES: Record<StageName, (settings: ServiceSettings, context: ChainContext) => Stage | undefined> = {
  canary: (settings, context) => when(settings.canary, (options) => canary(options, context.laneGuards, context)),
  hint: (settings, context) => when(enabled(settings.hint), (options) => hint(options, context)),
  'api-version': (settings, context) => when(settings.apiVersion, (options) => apiVersion(options, context)),
  health: (_, context) => health(context),
  capacity: ({ bulkhead }, context) =>
    when(enabled(bulkhead)?.maxConcurrentPerInstance || enabled(bulkhead)?.adaptive, () =>
      capacity(context.bulkhead, context),
    ),
  'retry-aware': (settings, context) => retryAware(context, mayUseEjected(settings)),
  zone({ locality }, context) {
    const { zone: ours, metadataKey = 'zone', levels: wider = [], spillover = true } = locality || {}
    const levels = ours ? [{ key: metadataKey, value: ours }, ...wider] : wider
    return when(levels.length, () => zone(levels, enabled(spillover), context))
  },
  subnet({ locality }, context) {
    const { subnet: feature, spillover = true } = locality || {}
    return when(enabled(feature), (options) => subnet(options, enabled(spillover), context))
  },
  subset: (settings, context) =>
    when(enabled(settings.subset), (options) => subset(options, context.clientId, context)),
  'slow-start': (settings, context) => when(enabled(settings.slowStart), (options) => slowStart(options, context)),
  sticky: (_, context) => when(context.stickyCookie, (cookie) => sticky(cookie, context)),
  'same-instance': (settings, context) => when(settings.sameInstance, () => sameInstance(context)),
}

/** Going back to the list from before `health` must not undo a supplier of the user's that stands after it. */
function mayUseEjected({ circuitBreaker, suppliers = [] }: ServiceSettings): boolean {
  const steps = Array.isArray(suppliers) ? [] : suppliers.chain
  const between = steps.slice(steps.indexOf('health'), steps.indexOf('retry-aware'))
  return !enabled(circuitBreaker)?.failFast && between.every((step) => typeof step !== 'function')
}

/** Every link, from `source` outwards. The last one answers for the whole chain. */
export function buildChain(
  source: ServiceInstanceListSupplier,
  settings: ServiceSettings,
  context: ChainContext,
): ChainLink[] {
  const { suppliers = [] } = settings
  const steps = Array.isArray(suppliers) ? [...LANE_STAGES, ...suppliers, ...LATER_STAGES] : suppliers.chain
  const links: ChainLink[] = [source]
  // Built-in stages that stand side by side run in one loop, which costs less than each calling the one before.
  let run = { delegate: source, stages: [] as readonly Stage[] }
  for (const step of steps) {
    if (typeof step === 'function') {
      run = { delegate: usersLink(step, links.at(-1) as ServiceInstanceListSupplier, context), stages: [] }
      links.push(run.delegate)
      continue
    }
    const stage = STAGES[step](settings, context)
    if (!stage) continue
    run = { ...run, stages: [...run.stages, stage] }
    links.push(builtInLink(step, run.delegate, run.stages))
  }
  return links
}

/** The link of the last of `stages`. */
function builtInLink(name: StageName, delegate: ServiceInstanceListSupplier, stages: readonly Stage[]): ChainLink {
  const { whyDropped, chosen, guarding } = stages.at(-1) as Stage
  const narrowings = stages.map(({ narrow }) => narrow)
  return {
    name,
    changes: delegate.changes,
    get(request: PickRequest) {
      let instances = delegate.get(request)
      for (const narrow of narrowings) instances = narrow(instances, request)
      return instances
    },
    whyDropped,
    chosen,
    guarding,
  }
}

/** A supplier that fails is skipped for that request: the links below it, the lanes among them, still hold. */
function usersLink(
  decorate: SupplierDecorator,
  delegate: ServiceInstanceListSupplier,
  { serviceId, log }: ChainContext,
): ServiceInstanceListSupplier {
  const supplier = decorate(delegate, { serviceId })
  if (typeof supplier?.get !== 'function') throw new TypeError('a supplier must return { changes, get }')
  const name = supplier.name || decorate.name || 'custom'
  const subject = `supplier ${name} of ${serviceId}`
  return {
    name,
    changes: supplier.changes ?? delegate.changes,
    get(request): InstanceList {
      const instances = guarded(log, subject, () => supplier.get(request))
      if (Array.isArray(instances)) return instances
      if (instances !== undefined) log.error(`${subject} failed: get() must return a list at once`)
      return delegate.get(request)
    },
    whyDropped: (instance, request) =>
      guarded(log, subject, () => supplier.whyDropped?.(instance, request)) ?? 'it was dropped',
    chosen: supplier.chosen?.bind(supplier),
  }
}
