import type { Configuration } from '../config/binding/interpret.js'
import { groupBy } from '../config/properties/property.js'
import type { ConfigIssue } from '../core/parse-options.js'
import type { Runtime } from '../gateway/factories/factory.js'
import type { GatewayPlan } from '../gateway/routes/loader.js'
import { type Route, toNamed } from '../gateway/routes/route.js'
import { splitPath } from '../support/patterns/path-pattern.js'
import { quote } from '../support/text/quote.js'

/** In Spring such a path leads to a controller, which has not come along. */
export function unservedForwards(
  { discovery }: Configuration,
  { table, settings }: GatewayPlan,
  { extensions }: Runtime,
): ConfigIssue[] {
  // The registry is not asked, so only the services that the configuration names count as located.
  const named = [
    ...Object.keys(discovery?.static ?? {}),
    ...table.routes.flatMap(({ uri }) => (uri.kind === 'service' ? uri.target.serviceId : [])),
  ]
  const located = new Set(settings.discovery.locator.enabled ? named.map((name) => name.toLowerCase()) : [])
  const { handlers = [], filters: own = {} } = extensions
  const isServed = (path: string, from: Route) => {
    const segments = splitPath(path)
    const takes = (route: Route) =>
      route !== from && (route.predicate.paths?.some(({ match }) => match(segments)) ?? true)
    if (located.has(segments[0]?.toLowerCase() ?? '')) return true
    // What a capture will be is not known yet.
    return path.includes('{') || handlers.some(({ pattern }) => pattern.match(segments)) || table.routes.some(takes)
  }
  const mayGoElsewhere = ({ written }: Route) =>
    written.combined.some(({ definition, filter }) => {
      if (filter.onlyRewrites || definition === filter) return true
      const { name } = toNamed(definition)
      return name === 'RedirectTo' || name.endsWith('RequestUri') || Object.hasOwn(own, name)
    })
  const unserved = table.routes.flatMap((route) => {
    const targets = [
      route.uri.kind === 'forward' && !mayGoElsewhere(route) ? route.uri.path : undefined,
      ...route.written.combined.map(({ filter }) => filter.forwardsTo),
    ]
    return [...new Set(targets)].flatMap((path) => (path === undefined || isServed(path, route) ? [] : { path, route }))
  })
  // A default filter gives every route the same fallback.
  return [...groupBy(unserved, ({ path }) => path)].flatMap(([path, [first, ...more]]) => {
    if (!first) return []
    const who = `route ${quote(first.route.id)}${more.length > 0 ? ` and ${more.length} more` : ''}`
    const message = `(${who}) forwards to ${quote(path)}, which no handler or route serves. Add a handler for it in a plugin`
    return { path: first.route.path, message }
  })
}
