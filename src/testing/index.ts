import { parseOptions } from '../core/parse-options.js'
import { staticDiscovery } from '../discovery/static.js'
import { assemble, type LoadBalancer } from '../load-balancer.js'
import type { LoadBalancerOptions } from '../options/options.js'
import { callback, dictionary } from '../support/schema.js'
import { answerFrom, type ServiceHandler } from './answer.js'

export type { ServiceHandler }

/**
 * A real balancer whose HTTP calls are answered by `handlers`, by the service's name, and which opens no socket. Each
 * service has one instance, unless `options.discovery` lists others.
 */
export function createTestBalancer(
  handlers: Readonly<Record<string, ServiceHandler>>,
  options: Partial<LoadBalancerOptions> = {},
): LoadBalancer {
  const checked = Object.entries(parseOptions(dictionary(callback<ServiceHandler>()), handlers, 'handlers'))
  const discovery =
    options.discovery ?? staticDiscovery(Object.fromEntries(checked.map(([name]) => [name, ['instance.invalid']])))
  const byName = new Map(checked.map(([name, handler]) => [name.toLowerCase(), handler]))
  return assemble({ ...options, discovery }, answerFrom(byName))
}
