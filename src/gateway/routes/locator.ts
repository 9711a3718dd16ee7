// The discovery locator: a route for each service of the registry.

import { ConfigError } from '../../core/parse-options.js'
import { withoutSecrets } from '../../core/secrets.js'
import { firstList } from '../../engine/choose.js'
import type { Engine } from '../../engine/engine.js'
import { escapeRegex } from '../../support/patterns/glob.js'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import type { GatewaySettings } from '../settings/settings.js'
import type { RouteDefinition } from '../types.js'
import { type Expression, type LocatedService, parseCondition, parseText } from './expression.js'
import { toNamed } from './route.js'

/** Any other character would mean something in a pattern. */
const PLAIN_NAME = /^[\w.-]+$/

const MAX_NAMED = 5

export interface Listing {
  /** Those that have instances, each with the metadata of one. One that cannot be looked up stays as it was. */
  readonly services: readonly LocatedService[]
  /** For each reason, a line that says which others get no route. */
  readonly omissions: ReadonlyMap<string, string>
}

export async function listServices(engine: Engine, known: readonly LocatedService[]): Promise<Listing> {
  const { discovery } = engine.settings
  if (!discovery.services) throw new Error('The locator needs a discovery that can list its services.')
  const omitted = new Map<string, string[]>()
  const omit = (name: string, why: string) => void (omitted.get(why)?.push(name) ?? omitted.set(why, [name]))
  const lookUp = async (serviceId: string): Promise<LocatedService[]> => {
    const service = engine.services.get(serviceId)
    await firstList(service, service.plan.policyFor(undefined).timeout.discovery, undefined)
    const [instance] = service.roster.all
    return instance ? [{ serviceId, metadata: withoutSecrets(instance).metadata }] : []
  }
  const asBefore = (name: string, error: unknown) => {
    const before = known.filter(({ serviceId }) => serviceId === name)
    const why =
      codeOf(error) === 'TOO_MANY_SERVICES' ? 'raise limits.maxServices' : 'their instances cannot be looked up'
    if (before.length === 0) omit(name, why)
    return before
  }
  const names = (await discovery.services()).toSorted()
  const plain = names.filter(
    (name) => PLAIN_NAME.test(name) || omit(name, 'a name may hold only letters, digits and . _ -'),
  )
  const services = (await Promise.all(plain.map((name) => lookUp(name).catch((error) => asBefore(name, error))))).flat()
  const omissions = [...omitted].map(([why, all]) => {
    const some = all
      .sort()
      .slice(0, MAX_NAMED)
      .map((name) => quote(name))
      .join(', ')
    return [why, `the locator gives ${all.length} service(s) no route, such as ${some}: ${why}`] as const
  })
  return { services, omissions: new Map(omissions) }
}

/** Throws a `ConfigError` for an expression that is beyond the few forms we read. */
export function locator({
  discovery: { locator: settings },
  basePath,
}: GatewaySettings): (service: LocatedService) => RouteDefinition[] {
  const read = <T>(key: string, parse: () => T): T => {
    try {
      return parse()
    } catch (error) {
      const path = ['gateway', 'discovery', 'locator', key]
      throw new ConfigError('gateway options', [{ path, message: `is not usable: ${messageOf(error)}` }])
    }
  }
  const includes = read('include-expression', () => parseCondition(settings.includeExpression))
  const uri = read('url-expression', () => parseText(settings.urlExpression))
  const predicates = read('predicates', () => settings.predicates.map(template))
  const filters = read('filters', () => settings.filters.map(template))

  const routeTo = (service: LocatedService, name: string, id: string): RouteDefinition => {
    const subject = { ...service, serviceId: name }
    const fill = (templates: typeof filters, usual: string) =>
      templates.length > 0 ? templates.map((each) => each(subject)) : [usual]
    return {
      id: settings.routeIdPrefix + id,
      uri: uri(service),
      predicates: fill(predicates, `Path=/${name}/**`),
      filters: fill(filters, `RewritePath=^${escapeRegex(`${basePath}/${name}`)}/?(?<remaining>.*), /\${remaining}`),
      metadata: service.metadata,
    }
  }

  return (service) => {
    const { serviceId } = service
    const { lowerCaseServiceId, upperCasePaths, includeExpression } = settings
    const upper = upperCasePaths ? serviceId.toUpperCase() : serviceId
    if (!includes({ ...service, serviceId: includeExpression.includes(upper) ? upper : serviceId })) return []
    if (lowerCaseServiceId) return [routeTo(service, serviceId.toLowerCase(), serviceId)]
    return [...new Set([serviceId, upper])].map((name) => routeTo(service, name, name))
  }
}

function template(definition: unknown) {
  const { name, args } = toNamed(definition)
  const expressions = Object.entries(args).map(([key, value]) => [key, parseArgument(value)] as const)
  return (subject: LocatedService) => ({
    name,
    args: Object.fromEntries(expressions.map(([key, expression]) => [key, expression(subject)])),
  })
}

/** Each item of a list is an expression of its own. */
function parseArgument(value: unknown): Expression<unknown> {
  if (!isRecord(value) && !Array.isArray(value)) return parseText(String(value))
  const items = Object.entries(value).map(([key, item]) => [key, parseArgument(item)] as const)
  if (Array.isArray(value)) return (subject) => items.map(([, item]) => item(subject))
  return (subject) => Object.fromEntries(items.map(([key, item]) => [key, item(subject)]))
}
