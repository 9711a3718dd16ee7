import type { ConfigIssue } from '../core/parse-options.js'
import type { Runtime } from '../gateway/factories/factory.js'
import type { GatewayPlan } from '../gateway/routes/loader.js'
import type { Route } from '../gateway/routes/route.js'
import { toNamed } from '../gateway/routes/route.js'
import { splitPath } from '../support/patterns/path-pattern.js'
import { quote } from '../support/text/quote.js'

/** In Spring such a path leads to a controller, which has not come along. */
export function unservedForwards({ table }: GatewayPlan, { extensions }: Runtime): ConfigIssue[] {
  const { handlers = [], filters: own = {} } = extensions
  const isServed = (path: string, from: Route) => {
    const segments = splitPath(path)
    const takes = (route: Route) =>
      route !== from && (route.predicate.paths?.some(({ match }) => match(segments)) ?? true)
    // What a capture will be is not known yet.
    return path.includes('{') || handlers.some(({ pattern }) => pattern.match(segments)) || table.routes.some(takes)
  }
  const mayGoElsewhere = ({ written }: Route) =>
    written.combined.some(({ definition, filter }) => {
      if (filter.onlyRewrites || definition === filter) return true
      const { name } = toNamed(definition)
      return name === 'RedirectTo' || name.endsWith('RequestUri') || Object.hasOwn(own, name)
    })
  return table.routes.flatMap((route) => {
    const targets = [
      route.uri.kind === 'forward' && !mayGoElsewhere(route) ? route.uri.path : undefined,
      ...route.written.combined.map(({ filter }) => filter.forwardsTo),
    ]
    return targets
      .filter((path): path is string => path !== undefined && !isServed(path, route))
      .map((path) => ({
        path: route.path,
        message: `(route ${quote(route.id)}) forwards to ${quote(path)}, which no handler or route serves. Add a handler for it in a plugin`,
      }))
  })
}
