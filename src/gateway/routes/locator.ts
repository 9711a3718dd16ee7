// The discovery locator: a route for each service of the registry.

import { ConfigError } from '../../core/parse-options.js'
import { withoutSecrets } from '../../core/secrets.js'
import { firstList } from '../../engine/choose.js'
import type { Engine } from '../../engine/engine.js'
import { escapeRegex } from '../../support/patterns/glob.js'
import { messageOf } from '../../support/thrown.js'
import type { GatewaySettings } from '../settings/settings.js'
import type { RouteDefinition } from '../types.js'
import { type LocatedService, parseCondition, parseText } from './expression.js'
import { toNamed } from './route.js'

/** Any other character would mean something in a pattern. */
const PLAIN_NAME = /^[\w.-]+$/

/** The services that have instances, each with the metadata of one. One that cannot be looked up stays as it was. */
export async function listServices(engine: Engine, known: readonly LocatedService[]): Promise<LocatedService[]> {
  const { discovery } = engine.settings
  if (!discovery.services) throw new Error('The locator needs a discovery that can list its services.')
  const names = (await discovery.services()).filter((name) => PLAIN_NAME.test(name)).sort()
  const lookUp = async (serviceId: string): Promise<LocatedService[]> => {
    const service = engine.services.get(serviceId)
    await firstList(service, service.plan.policyFor(undefined).timeout.discovery, undefined)
    const [instance] = service.roster.all
    return instance ? [{ serviceId, metadata: withoutSecrets(instance).metadata }] : []
  }
  const asBefore = (name: string) => known.filter(({ serviceId }) => serviceId === name)
  return (await Promise.all(names.map((name) => lookUp(name).catch(() => asBefore(name))))).flat()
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
  const expressions = Object.entries(args).map(([key, value]) => [key, parseText(String(value))] as const)
  return (subject: LocatedService) => ({
    name,
    args: Object.fromEntries(expressions.map(([key, expression]) => [key, expression(subject)])),
  })
}
