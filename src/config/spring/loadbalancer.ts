// spring.cloud.loadbalancer.*
import { hintFor } from '../../support/text/nearest.js'
import type { PropertyTree } from '../properties/property-tree.js'
import type { OptionWriter } from './option-writer.js'

/** The settings of one service: its own under `clients`, or else the global ones. */
type Settings = Pick<PropertyTree, 'at'>

interface Preset {
  /** The option that it turns on, and that option's values for on and off. */
  readonly option: readonly [name: string, on: string | boolean, off: string | boolean]
  /** The Spring keys that count only under this preset. */
  readonly keys?: string
  readonly carry?: (settings: Settings, feature: OptionWriter, serviceId: string) => void
}

const ALL_METHODS = ['GET', 'HEAD', 'OPTIONS', 'POST', 'PUT', 'PATCH', 'DELETE']

const PRESETS: Readonly<Record<string, Preset | undefined>> = {
  default: undefined,
  'zone-preference': undefined,
  weighted: { option: ['strategy', 'weighted', 'round-robin'] },
  'same-instance-preference': { option: ['sameInstance', true, false] },
  'health-check': { option: ['healthCheck', true, false], keys: 'health-check', carry: healthCheck },
  'request-based-sticky-session': { option: ['sticky', true, false], keys: 'sticky-session', carry: stickySession },
  'api-version': { option: ['apiVersion.metadataKey', 'API_VERSION', false], keys: 'api-version', carry: apiVersion },
  subset: {
    option: ['subset', true, false],
    keys: 'subset',
    carry: (settings, feature) => feature.copy(settings, { 'subset.size': 'size', 'subset.instance-id': 'clientId' }),
  },
}

export function carryLoadBalancer(root: PropertyTree, options: OptionWriter): void {
  const global = root.at('spring.cloud.loadbalancer')
  const clients = global.at('clients')
  global.at('enabled').acceptIf(true)
  global.at('ribbon.enabled').acceptIf(false)
  global.at('cache').explain('lists follow the registry, and the last one stands while it is down')
  global.at('stats').explain('metrics come from evenkeel/prometheus')
  options.copy(global, { 'service-discovery.timeout': 'defaults.timeout.discovery' })
  carryService(global, global, 'default', options.at('defaults'))

  const named = [clients, global.at('hint'), global.at('health-check.path')].flatMap((map) => map.entries())
  const serviceIds = new Map(named.reverse().map(([key]) => [String(key).toLowerCase(), String(key)]))
  serviceIds.delete('default')
  for (const serviceId of [...serviceIds.values()].reverse()) {
    carryService(global, clients.child(serviceId), serviceId, options.at('services').child(serviceId))
  }
  carryZone(root, options)
}

function carryService(global: PropertyTree, own: PropertyTree, serviceId: string, service: OptionWriter): void {
  const settings: Settings = { at: (name) => own.at(name).or(global.at(name)) }
  const chosenBy = settings.at('configurations')
  const preset = PRESETS[presetOf(chosenBy)]
  const inherited = PRESETS[presetOf(global.at('configurations'))]
  for (const [name, other] of Object.entries(PRESETS)) {
    if (other?.keys && other !== preset) own.at(other.keys).explain(`it counts only with "configurations: ${name}"`)
  }
  if (inherited && inherited !== preset) service.at(featureOf(inherited)).set(inherited.option[2], chosenBy)
  if (preset) {
    const path = settings.at(`health-check.path[${serviceId}]`)
    const skipsProbes = preset.carry === healthCheck && path.exists && path.text() === undefined
    service.at(preset.option[0]).set(skipsProbes ? false : preset.option[1], chosenBy)
    if (!skipsProbes) preset.carry?.(settings, service.at(featureOf(preset)), serviceId)
  }

  const hint = settings.at(`hint[${serviceId}]`).or(settings.at('hint.default'))
  service.at('hint.value').set(hint.text(), hint)
  service.copy(settings, { 'hint-header-name': 'hint.header' })
  retry(settings, service.at('retry'))
  own.at('call-get-with-request-on-delegates').acceptIf(true)
  own.at('x-forwarded.enabled').acceptIf(false)
  own.at('retry.avoid-previous-instance').acceptIf(true)
  own.at('retry.retry-on-all-exceptions').acceptIf(false)
}

function featureOf({ option: [name] }: Preset): string {
  return name.replace(/\..*/, '')
}

function presetOf(configurations: PropertyTree): string {
  const given = configurations.text()?.toLowerCase() ?? 'default'
  if (Object.hasOwn(PRESETS, given)) return given
  configurations.decline(`there is no such preset${hintFor(given, Object.keys(PRESETS))}`)
  return 'default'
}

function carryZone(root: PropertyTree, options: OptionWriter): void {
  const global = root.at('spring.cloud.loadbalancer')
  const services = [
    global,
    ...global
      .at('clients')
      .entries()
      .map(([, client]) => client),
  ]
  let zone = global.at('zone')
  // Spring takes the zone that the application registers with, which by itself does not ask for any preference.
  if (services.some((service) => presetOf(service.at('configurations')) === 'zone-preference')) {
    zone = zone
      .or(root.at('eureka.instance.metadata-map.zone'))
      .or(root.at('spring.cloud.consul.discovery.instance-zone'))
  }
  options.at('zone').set(zone.text(), zone)

  const byNacos = global.at('nacos.enabled')
  if (!byNacos.flag()) return
  const cluster = root.at('spring.cloud.nacos.discovery.cluster-name')
  options.at('defaults.strategy').set('weighted-random', byNacos)
  if (cluster.text() === undefined) return
  options.at('defaults.locality.metadataKey').set('nacos.cluster', byNacos)
  options.at('defaults.locality.zone').set(cluster.text(), cluster)
}

function healthCheck(settings: Settings, feature: OptionWriter, serviceId: string): void {
  const path = settings.at(`health-check.path[${serviceId}]`).or(settings.at('health-check.path.default'))
  feature.at('path').set(path.text()?.replace(/^\/?/, '/'), path)
  feature.copy(settings, { 'health-check.interval': 'interval', 'health-check.port': 'port' })
  settings.at('health-check.refetch-instances').acceptIf(true)
  settings.at('health-check.repeat-health-check').acceptIf(true)
  settings.at('health-check.update-results-list').acceptIf(true)
}

function stickySession(settings: Settings, feature: OptionWriter): void {
  const addsCookie = settings.at('sticky-session.add-service-instance-cookie')
  feature.copy(settings, { 'sticky-session.instance-id-cookie-name': 'cookie' })
  feature.at('setCookie').set(addsCookie.flag() ?? false, addsCookie.or(settings.at('configurations')))
}

function apiVersion(settings: Settings, feature: OptionWriter): void {
  feature.copy(settings, {
    'api-version.header': 'header',
    'api-version.query-parameter': 'query',
    'api-version.path-segment': 'pathSegment',
    'api-version.default': 'default',
    'api-version.required': 'required',
    'api-version.fallback-to-available-instances': 'fallback',
  })
  const [, parameter] = settings.at('api-version.media-type-parameters').dottedEntries()[0] ?? []
  if (parameter) feature.at('mediaTypeParameter').set(parameter.text(), parameter)
}

function retry(settings: Settings, writer: OptionWriter): void {
  const at = (name: string) => settings.at(`retry.${name}`)
  if (at('enabled').flag() === false) {
    settings.at('retry').accept()
    return writer.set(false, at('enabled'))
  }
  writer.set(at('enabled').flag(), at('enabled'))

  const same = at('max-retries-on-same-service-instance')
  const next = at('max-retries-on-next-service-instance')
  const attempts = ((same.integer() ?? 0) + 1) * ((next.integer() ?? 1) + 1)
  if (next.or(same).exists) writer.at('maxAttempts').set(attempts, next.or(same))

  const everyMethod = at('retry-on-all-operations')
  if (everyMethod.flag() !== undefined)
    writer.at('methods').set(everyMethod.flag() ? ALL_METHODS : ['GET'], everyMethod)
  writer.at('statuses').copyList(at('retryable-status-codes'))

  if (at('backoff.enabled').flag() === false) {
    at('backoff').accept()
    writer.at('backoff').set(false, at('backoff.enabled'))
  } else {
    writer.copy(settings, {
      'retry.backoff.min-backoff': 'backoff.initial',
      'retry.backoff.max-backoff': 'backoff.max',
    })
  }
}
