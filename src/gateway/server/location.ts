import type { Engine } from '../../engine/engine.js'
import { pathAtInstance } from '../../http/transport/redirects.js'
import type { Exchange } from '../exchange/exchange.js'
import { removedPrefix } from '../exchange/forwarded.js'
import type { Reply } from '../exchange/reply.js'

/**
 * A client cannot reach an instance, and should not learn its address. So a Location that names one becomes a path on
 * the gateway, under the prefix that the route took off. It runs after the filters, which may have rewritten it already.
 */
export function hideInstanceAddress(engine: Engine, { target, routedPath, path }: Exchange, { headers }: Reply): void {
  const { location } = headers
  if (typeof location !== 'string' || !target || target.url !== undefined) return
  const instances = engine.services.find(target.serviceId)?.roster.known ?? []
  const local = pathAtInstance(location, instances, target.secure)
  // A browser would read a path that starts with two slashes as another host.
  if (local) headers.location = (removedPrefix(routedPath, path) + local).replace(/^[/\\\t]+/, '/')
}
