// Spring Cloud Gateway's keys. They are moved as they are, and the gateway checks them.

import { settingsSchema } from '../../gateway/settings/settings.js'
import { hintFor } from '../../support/text/nearest.js'
import type { Placeholders } from '../properties/placeholders.js'
import { mergeLayers, type Property, relaxedName } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { firstUnknown } from '../schema/shape.js'
import { moveMvcGateway } from './gateway-mvc.js'
import { move } from './move.js'
import type { OptionWriter } from './option-writer.js'
import { carryResilience4j } from './resilience4j.js'
import { moveSecurity } from './security.js'

/** Spring has such a switch for each of its beans, and the gateway knows what to make of them. */
const BEAN_SWITCH = /^gateway\.(?:filter|predicate|globalfilter)\.[^.]+\.enabled$/

/** `registries` are the kinds of discovery that the file uses. */
export function moveGateway(
  root: PropertyTree,
  writer: OptionWriter,
  placeholders: Placeholders,
  registries: readonly string[],
): Property[] {
  const old = root.at('spring.cloud.gateway')
  const notOld = new Set([...old.at('server').properties, ...old.at('mvc').properties])
  const webflux = [
    move(
      old,
      ['gateway'],
      old.properties.filter((property) => !notOld.has(property)),
    ),
    move(old.at('server.webflux'), ['gateway']),
  ]
  const hasRoutes = old.at('routes').or(old.at('server.webflux.routes')).exists
  old.decline(hasRoutes ? 'the newer of the prefixes wins, and WebFlux over MVC' : 'the newer of the prefixes wins')
  const merged = mergeLayers([...webflux, ...(hasRoutes ? [] : moveMvcGateway(old))])
  const known = merged.filter((property) => isKnown(property, old))
  old.accept(known.map(({ origin }) => origin as Property))
  const isElsewhere =
    root.at('evenkeel.gateway').exists || placeholders.variablesUnder('spring.cloud.gateway').length > 0
  // Also in a file without routes, since a program may give those in code.
  const security = moveSecurity(root)
  if (known.length === 0 && !isElsewhere) return security

  const base = root.at('spring.webflux.base-path')
  writer.at('basePath').set(base.text(), base)
  const locator = old.at('server.webflux.discovery.locator').or(old.at('discovery.locator'))
  if (registries.includes('eureka') && locator.exists) writer.at('discovery.locator.upperCasePaths').set(true, locator)
  carryResilience4j(root, writer.at('circuitBreakers'), known)
  const server = root.at('server')
  const redis = root.at('spring.data.redis').or(root.at('spring.redis'))
  return [
    ...known,
    ...security,
    ...apiVersion(root, old),
    ...move(
      server,
      ['gateway', 'server'],
      server.properties.filter((each) => !security.some(({ origin }) => origin === each)),
    ),
    ...move(redis, ['gateway', 'redis']),
  ]
}

/** Spring passes over a key that it does not know, and applications keep their own there. */
function isKnown({ steps, origin }: Property, section: PropertyTree): boolean {
  const keys = steps.slice(1).map(({ key }) => key)
  const unknown = firstUnknown(settingsSchema, keys)
  if (!unknown || BEAN_SWITCH.test(relaxedName(steps))) return true
  const hint = hintFor(String(keys[unknown.at]).replaceAll('-', ''), unknown.options)
  section.explain(`the gateway has no such key${hint}`, [origin as Property])
  return false
}

const API_VERSION_KEYS = {
  'use.header': 'header-name',
  'use.query-parameter': 'request-param-name',
  'use.path-segment': 'path-segment',
  default: 'default-version',
  required: 'required',
  supported: 'supported-versions',
}

/** Spring's `Version` predicate reads WebFlux's own settings. They count unless the gateway has a `version` section. */
function apiVersion(root: PropertyTree, gateway: PropertyTree): Property[] {
  if (gateway.at('server.webflux.version').or(gateway.at('version')).properties.length > 0) return []
  return Object.entries(API_VERSION_KEYS).flatMap(([from, to]) =>
    move(root.at(`spring.webflux.apiversion.${from}`), ['gateway', 'version', to], undefined, 0),
  )
}
