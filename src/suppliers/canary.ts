import { quote } from '../core/errors.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { PickRequest } from '../core/request.js'
import type { CanaryOptions, Selector } from './canary-options.js'
import { compileRules } from './canary-rules.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

/** Sends marked requests to their lane, and all others to the default lane. */
export function canary(options: CanaryOptions, { lists, log, roster }: StageContext): Stage {
  const { header, metadataKey = 'version', rules = [] } = options
  const tests = compileRules(rules, log)
  const lanes = rules.map(({ to }) => lists.selector(selects(to)))
  const laneNamed = lists.index(({ metadata }) => metadata[metadataKey])
  const inDefaultLane = defaultLaneTest(options)
  const defaultLane = perList((instances) => {
    const lane = lists.filter(instances, inDefaultLane)
    return options.default ? lane : orElse(lane, instances)
  })

  const ruleIndexOf = (request: PickRequest) => {
    for (let index = 0; index < tests.length; index++) if (tests[index]?.(request)) return index
    return -1
  }

  return {
    narrow(instances, request) {
      const index = ruleIndexOf(request)
      if (index !== -1) {
        const lane = lanes[index]?.(instances) as InstanceList
        return lane.length > 0 || rules[index]?.fallback === false ? lane : defaultLane(instances)
      }
      const mark = header && request.lowerCaseHeader(header)
      const lane = mark ? laneNamed(instances, mark) : undefined
      return lane?.length ? lane : defaultLane(instances)
    },

    whyDropped(_instance, request) {
      const index = ruleIndexOf(request)
      const rule = rules[index]
      const mark = header && request.lowerCaseHeader(header)
      const fallback = `the default lane${options.default ? ` (${describe(options.default)})` : ''}`
      if (!rule && !mark) return `no rule picks the request, so it goes to ${fallback}`
      const target = rule?.to ?? { [metadataKey]: mark as string }
      const asked = `${rule ? `rule ${index + 1}` : `header ${header}`} sends the request to ${quote(describe(target))}`
      if (rule?.fallback === false || roster.serving.some(selects(target))) return asked
      return `${asked}, which has no instance, so it goes to ${fallback}`
    },
  }
}

/** Names the lane that an instance serves, for status output. */
export function laneNamer(options: CanaryOptions): (instance: ServiceInstance) => string {
  const { header, metadataKey = 'version', rules = [] } = options
  const inDefaultLane = defaultLaneTest(options)
  return (instance) => {
    const rule = rules.find(({ to }) => selects(to)(instance))
    if (rule) return describe(rule.to)
    if (inDefaultLane(instance)) return 'default'
    const mark = header && instance.metadata[metadataKey]
    return mark ? describe({ [metadataKey]: mark }) : 'none'
  }
}

function defaultLaneTest(options: CanaryOptions): (instance: ServiceInstance) => boolean {
  if (options.default) return selects(options.default)
  const named = (options.rules ?? []).map(({ to }) => selects(to))
  return (instance) => !named.some((isNamed) => isNamed(instance))
}

function selects(selector: Selector): (instance: ServiceInstance) => boolean {
  const wanted = Object.entries(selector).map(([key, value]) => ({ key, value: value ?? '' }))
  return ({ metadata }) => wanted.every(({ key, value }) => (metadata[key] ?? '') === value)
}

function describe(selector: Selector): string {
  return Object.entries(selector)
    .map(([key, value]) => (value ? `${key}=${value}` : `no ${key}`))
    .join(', ')
}
