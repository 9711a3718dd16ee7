// From a Spring application's properties to evenkeel's own.
import { serviceOptionsSchema } from '../../options/options.js'
import type { Placeholders } from '../placeholders.js'
import type { ConfigProblem } from '../problems.js'
import { isAboutProfiles } from '../profiles.js'
import { type Layer, mergeLayers, type Property, placeOf, relaxedKey, wholeStep } from '../property.js'
import { type PropertyTree, Reading } from '../property-tree.js'
import { DISCOVERY_SCHEMAS, OWN_KEYS } from '../schema.js'
import { carryFeign } from './feign.js'
import { carryLoadBalancer } from './loadbalancer.js'
import { OptionWriter } from './option-writer.js'
import { carryDiscovery } from './registries.js'

/** Every key under these is either honoured or reported. The rest of a file is none of our business. */
const FAMILIES = [
  'spring.cloud.loadbalancer',
  'spring.cloud.discovery',
  'spring.cloud.nacos',
  'spring.cloud.consul',
  'spring.cloud.zookeeper',
  'spring.cloud.openfeign',
  'spring.cloud.gateway',
  'spring.config.import',
  'eureka.client',
  'eureka.instance',
  'feign',
]
const SURE_SIGNS = ['spring', 'eureka', 'feign', 'evenkeel']
const WEAK_SIGNS = ['server', 'management', 'logging']

export interface Translation {
  /** What Spring's keys come to. Their placeholders are filled in. */
  readonly carried: Layer
  /** The gateway's keys, and all under `evenkeel`. Their placeholders are still to be filled in. */
  readonly moved: Layer
  readonly problems: readonly ConfigProblem[]
  readonly unsupported: readonly ConfigProblem[]
}

export function isSpring(properties: readonly Property[]): boolean {
  const keys = new Set(
    properties.filter((each) => !isAboutProfiles(each)).map(({ steps }) => relaxedKey(steps[0]?.key ?? '')),
  )
  const hasAny = (names: readonly string[]) => names.some((name) => keys.has(name))
  return hasAny(SURE_SIGNS) || (hasAny(WEAK_SIGNS) && !hasAny(OWN_KEYS))
}

export function translate(properties: readonly Property[], placeholders: Placeholders): Translation {
  const reading = new Reading(properties, placeholders)
  const { root, honoured, reasons, problems } = reading
  const options = new OptionWriter()
  carryDiscovery(root, options.at('discovery'))
  carryLoadBalancer(root, options)
  carryFeign(root, options.at('clients'))
  const moved = mergeLayers([gateway(root), move(root.at('evenkeel'), [])])

  root.at('spring.config.import').explain('give loadConfig every file, and follow a remote source with lb.follow()')
  const misplaced = misplacedOptions(root)
  for (const tree of misplaced) tree.explain('in a Spring file, evenkeel\'s own options go under "evenkeel"')
  const unsupported = [...FAMILIES.map((name) => root.at(name)), ...misplaced]
    .flatMap((tree) => tree.properties)
    .filter((property) => !honoured.has(property) && typeof property.value === 'string')
    .map((property) => ({
      ...placeOf(property),
      message: ['is not used', reasons.get(property) ?? []].flat().join(': '),
    }))
  return { carried: options.properties, moved, problems, unsupported }
}

function move(tree: PropertyTree, to: readonly string[], properties = tree.properties, minDepth = 1): Property[] {
  tree.accept(properties)
  return properties.flatMap((origin) => {
    const below = tree.stepsBelow(origin)
    const steps = [...to.map((key) => wholeStep(key, placeOf(origin).line)), ...below]
    return below.length >= minDepth ? [{ ...origin, steps, origin }] : []
  })
}

/** The gateway checks its keys itself. Where its old and its new prefix have the same key, the new one counts. */
function gateway(root: PropertyTree): Property[] {
  const old = root.at('spring.cloud.gateway')
  const notOld = new Set([...old.at('server').properties, ...old.at('mvc').properties])
  const layers = [
    move(
      old,
      ['gateway'],
      old.properties.filter((property) => !notOld.has(property)),
    ),
    move(old.at('server.webflux'), ['gateway']),
  ]
  const merged = new Set(mergeLayers(layers))
  old.decline('only the WebFlux gateway is read, and its new prefix wins over the old')
  old.accept([...merged].map(({ origin }) => origin as Property))
  if (merged.size === 0) return []
  const redis = root.at('spring.data.redis').or(root.at('spring.redis'))
  return [
    ...merged,
    ...apiVersion(root, old),
    ...move(root.at('server'), ['gateway', 'server']),
    ...move(redis, ['gateway', 'redis']),
  ]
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

/** An application may have a `services` key of its own, so only what looks just like our options is picked out. */
function misplacedOptions(root: PropertyTree): PropertyTree[] {
  const serviceKeys = Object.keys(serviceOptionsSchema.entries).filter(
    (key) => !['timeout', 'retry', 'connection'].includes(key),
  )
  const services = [
    root.at('defaults'),
    ...root
      .at('services')
      .entries()
      .map(([, service]) => service),
  ]
  return [
    ...Object.keys(DISCOVERY_SCHEMAS).map((kind) => root.at('discovery').child(kind)),
    ...services.flatMap((service) => serviceKeys.map((key) => service.child(key))),
  ]
}
