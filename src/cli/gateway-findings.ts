// What is wrong with a gateway that could be built: what would fail its start or its requests, and what has no effect.

import type { Configuration } from '../config/binding/interpret.js'
import type { Findings } from '../config/problems.js'
import { ConfigError, type ConfigIssue } from '../core/parse-options.js'
import type { Runtime } from '../gateway/factories/factory.js'
import { type GatewayPlan, readSettings } from '../gateway/routes/loader.js'
import { peersFor } from '../gateway/security/security.js'
import { createListener } from '../gateway/server/listener.js'
import { unusedKeys } from '../gateway/settings/unused-keys.js'
import { quote } from '../support/text/quote.js'
import { needs } from './missing-peers.js'
import { unservedForwards } from './unserved-forwards.js'

const NO_DISCOVERY =
  "but the configuration has no source of discovery. Give its registry's address, such as spring.cloud.nacos.discovery.server-addr or eureka.client.service-url.defaultZone"

/** `hasDiscovery` is whether a plugin has given the balancer one. */
export function gatewayFindings(
  configuration: Configuration,
  plan: GatewayPlan,
  runtime: Runtime,
  hasDiscovery: boolean,
): Findings {
  const { options, place } = configuration
  const remarks = plan.table.routes.flatMap((route) => route.remarks)
  const ofRoutes = (broken: boolean) =>
    remarks
      .filter((each) => each.broken === broken)
      .map(({ path, routeId, message }) => ({ path, message: `(route ${quote(routeId)}) ${message}` }))
  const unused = unusedKeys(options.gateway, readSettings(options.gateway, {}))
  const { security, enabled, discovery, redisRouteDefinitionRepository, admin } = plan.settings
  const hasAllRoutes = !configuration.isPartial && !redisRouteDefinitionRepository.enabled
  const isEmpty =
    enabled && hasAllRoutes && !discovery.locator.enabled && plan.table.routes.length === 0 && !admin?.token
  const forwards = unservedForwards(configuration, plan, runtime)
  const needsRedis = runtime.redis?.needed && !runtime.extensions.redisClient
  return {
    fatal: [
      ...ofRoutes(true),
      ...(hasAllRoutes ? forwards : []),
      ...(isEmpty
        ? [
            {
              path: ['gateway'],
              message: 'has no routes, so there is nothing to serve. If code adds them, name its module with --code',
            },
          ]
        : []),
      ...listenerIssues(plan),
      ...(needsRedis ? needs(['gateway', 'redis'], 'ioredis') : []),
      ...(security ? peersFor(security) : []).flatMap((name) => needs(['gateway', 'security'], name)),
      ...(hasDiscovery ? [] : undiscoverable(configuration, plan)),
    ].map(place),
    unsupported: [
      ...ofRoutes(false),
      ...(hasAllRoutes ? [] : forwards),
      ...unused.map((path) => ({ path: ['gateway', ...path], message: 'has no effect' })),
    ].map(place),
  }
}

function listenerIssues({ settings }: GatewayPlan): readonly ConfigIssue[] {
  try {
    createListener(settings, () => {})
    return []
  } catch (error) {
    if (error instanceof ConfigError) return error.issues
    throw error
  }
}

/** The first thing that needs a registry, if there is none. A remote entry that was not read may name one. */
export function undiscoverable(
  { discovery = {}, isPartial }: Configuration,
  { settings, table }: GatewayPlan,
): ConfigIssue[] {
  if (isPartial || Object.keys(discovery).length > 0) return []
  if (settings.discovery.locator.enabled)
    return [
      {
        path: ['gateway', 'discovery', 'locator', 'enabled'],
        message: `asks for a route to each service, ${NO_DISCOVERY}`,
      },
    ]
  const route = table.routes.find(({ uri }) => uri.kind === 'service' && uri.target.url === undefined)
  return route ? [{ path: [...route.path, 'uri'], message: `names a service, ${NO_DISCOVERY}` }] : []
}
