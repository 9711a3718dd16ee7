import { describeVerdict } from '../core/events.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import type { LaneGuard, LaneGuards, Witness } from '../resilience/guard/lane-guard.js'
import { quote } from '../support/text/quote.js'
import type { CanaryOptions, Selector } from './canary-options.js'
import { compileRules } from './canary-rules.js'
import { laneChoice } from './lane-choice.js'
import type { StageContext } from './stage-context.js'

/** The guards of the canary's rules, and the way to tell them of a call. */
export interface Guarding {
  readonly guards: readonly LaneGuard[]
  witness(request: PickRequest, instance: ServiceInstance): Witness | undefined
}

/** Sends marked requests to their lane, and all others to the default lane. */
export function canary(
  delegate: ServiceInstanceListSupplier,
  options: CanaryOptions,
  laneGuards: LaneGuards,
  context: StageContext,
): ServiceInstanceListSupplier & { readonly guarding: Guarding | undefined } {
  const { lists, log, roster } = context
  const { header, metadataKey = 'version', rules = [] } = options
  const guards = rules.map((rule) =>
    rule.guard ? laneGuards.for({ rule, name: describeLane(rule.to), contains: selects(rule.to) }) : undefined,
  )
  const tests = compileRules(rules, guards, log)
  const lanes = rules.map(({ to }) => lists.selector(selects(to)))
  const laneNamed = lists.index(({ metadata }) => metadata[metadataKey])
  const inDefaultLane = defaultLaneTest(options)
  const unmarked = lists.selector(inDefaultLane)
  const choose = laneChoice(context)
  const defaultLane = (instances: InstanceList, request: PickRequest) =>
    options.default ? unmarked(instances) : choose(unmarked(instances), instances, request)

  const ruleIndexOf = (request: PickRequest) => {
    for (let index = 0; index < tests.length; index++) if (tests[index]?.(request)) return index
    return -1
  }

  /** Only calls that chance has sent one way or the other can be compared. One that asks for a lane is left out. */
  const witness = (request: PickRequest, instance: ServiceInstance): Witness | undefined => {
    const fits = tests.map((test) => test(request))
    const first = fits.indexOf(true)
    const unguardedRuleApplies = fits.some(
      (fit, index) => fit && !guards[index] && (index === first || rules[index]?.percent === undefined),
    )
    if (unguardedRuleApplies || (header && request.lowerCaseHeader(header))) return undefined
    const witnesses =
      first === -1
        ? guards.map((guard) => guard?.witness(request, instance, false))
        : [guards[first]?.witness(request, instance, true)]
    return (result, latency) => {
      for (const each of witnesses) each?.(result, latency)
    }
  }

  return {
    guarding: guards.some(Boolean) ? { guards: guards.filter((guard) => guard !== undefined), witness } : undefined,

    name: 'canary',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      const index = ruleIndexOf(request)
      const mark = index === -1 && header && request.lowerCaseHeader(header)
      const lane = mark ? laneNamed(instances, mark) : index === -1 ? undefined : lanes[index]?.(instances)
      if (!lane) return defaultLane(instances, request)
      if (index !== -1 && rules[index]?.fallback === false) return lane
      return choose(lane, defaultLane(instances, request), request)
    },

    whyDropped(instance, request: PickRequest) {
      const index = ruleIndexOf(request)
      const rule = rules[index]
      const mark = header && request.lowerCaseHeader(header)
      const fallback = `the default lane${options.default ? ` (${describeLane(options.default)})` : ''}`
      const withdrawn = guards.find((guard) => guard?.share === 0 && guard.lane.contains(instance))
      if (withdrawn && !rule && !mark) return `its lane ${describeVerdict(withdrawn.verdict)}`
      if (!rule && !mark) return `no rule picks the request, so it goes to ${fallback}`
      const target = rule?.to ?? { [metadataKey]: mark as string }
      const asked = `${rule ? `rule ${index + 1}` : `header ${header}`} sends the request to ${quote(describeLane(target))}`
      const lane = roster.serving.filter(selects(target))
      // An instance is dropped from the very lane that was asked for only if that lane was passed over.
      if (rule?.fallback === false || (lane.length > 0 && !lane.includes(instance))) return asked
      return `${asked}, which ${lane.length > 0 ? 'cannot be reached' : 'has no instance'}, so it goes to ${fallback}`
    },
  }
}

/** Names the lane that an instance serves, for status output. */
export function laneNamer(options: CanaryOptions): (instance: ServiceInstance) => string {
  const { header, metadataKey = 'version', rules = [] } = options
  const inDefaultLane = defaultLaneTest(options)
  const lanes = rules.map(({ to }) => ({ name: describeLane(to), contains: selects(to) }))
  return (instance) => {
    const lane = lanes.find(({ contains }) => contains(instance))
    if (lane) return lane.name
    if (inDefaultLane(instance)) return 'default'
    const mark = header && instance.metadata[metadataKey]
    return mark ? describeLane({ [metadataKey]: mark }) : 'none'
  }
}

function defaultLaneTest(options: CanaryOptions): (instance: ServiceInstance) => boolean {
  if (options.default) return selects(options.default)
  const named = (options.rules ?? []).map(({ to }) => selects(to))
  return (instance) => !named.some((isNamed) => isNamed(instance))
}

export function selects(selector: Selector): (instance: ServiceInstance) => boolean {
  const wanted = Object.entries(selector).map(([key, value]) => ({ key, value: value ?? '' }))
  return ({ metadata }) => wanted.every(({ key, value }) => (metadata[key] ?? '') === value)
}

export function describeLane(selector: Selector): string {
  return Object.entries(selector)
    .map(([key, value]) => (value ? `${key}=${value}` : `no ${key}`))
    .join(', ')
}
