// From a Spring application's properties to evenkeel's own.

import type { ConfigProblem } from '../problems.js'
import { isAboutProfiles } from '../profiles/profiles.js'
import type { Placeholders } from '../properties/placeholders.js'
import { type Layer, mergeLayers, type Property, ROUTE_LIST, relaxedKey, stepsOf } from '../properties/property.js'
import { Reading } from '../properties/property-tree.js'
import { OWN_KEYS } from '../schema/schema.js'
import type { Shape } from '../schema/shape.js'
import { carryFeign } from './feign.js'
import { moveGateway } from './gateway.js'
import { leftovers, straySpaces } from './leftovers.js'
import { carryLoadBalancer } from './loadbalancer.js'
import { move } from './move.js'
import { OptionWriter } from './option-writer.js'
import { type OwnInstance, readOwnInstance } from './own-instance.js'
import { carryDiscovery } from './registries.js'
import { describesGateway, withVariables } from './variables.js'

const SURE_SIGNS = ['spring', 'eureka', 'feign', 'evenkeel']
const WEAK_SIGNS = ['server', 'management', 'logging', 'apollo', 'dubbo', 'zuul']

export interface Translation {
  /** What Spring's keys come to. Their placeholders are filled in. */
  readonly carried: Layer
  /** The gateway's keys, and all of evenkeel's own. Their placeholders are still to be filled in. */
  readonly moved: Layer
  readonly own?: OwnInstance
  readonly problems: readonly ConfigProblem[]
  readonly unsupported: readonly ConfigProblem[]
}

interface Setting {
  readonly placeholders: Placeholders
  /** Of evenkeel's own options. */
  readonly schema: Shape
  /** The keys that were acted on while the documents were gathered. */
  readonly followed: ReadonlySet<Property> | undefined
  readonly registers: boolean | undefined
}

export const isOwnKey = ({ steps }: Property) => OWN_KEYS.includes(String(steps[0]?.key))

export function isSpring(properties: readonly Property[]): boolean {
  const keys = new Set(
    properties.filter((each) => !isAboutProfiles(each)).map(({ steps }) => relaxedKey(steps[0]?.key ?? '')),
  )
  const hasAny = (names: readonly string[]) => names.some((name) => keys.has(name))
  return hasAny(SURE_SIGNS) || (hasAny(WEAK_SIGNS) && !hasAny(OWN_KEYS))
}

export function translate(
  layers: readonly Layer[],
  { placeholders, schema, followed, registers }: Setting,
): Translation {
  if (!isSpring(layers.flat())) {
    const moved = mergeLayers(withRoutesAt('gateway.routes', layers)).filter((each) => !isAboutProfiles(each))
    return { carried: [], moved, problems: [], unsupported: [] }
  }
  const properties = mergeLayers(withRoutesAt('spring.cloud.gateway.server.webflux.routes', layers))
  const reading = new Reading(properties, placeholders)
  const { root, problems } = reading
  const options = new OptionWriter()
  root.accept([...(followed ?? [])])
  const registries = carryDiscovery(root, options.at('discovery'))
  carryLoadBalancer(root, options)
  carryFeign(root, options.at('clients'))
  const gateway = moveGateway(root, options.at('gateway'), placeholders, registries)
  const moved = withVariables(mergeLayers([gateway, move(root.at('evenkeel'), [])]), placeholders, schema)

  const own = readOwnInstance(
    properties,
    placeholders,
    registries.find((kind) => kind !== 'kubernetes') ?? registries[0],
  )
  if (registers) root.accept(own.read)
  const spaces = straySpaces(properties)
  const hasGateway = moved.some(describesGateway)
  return {
    carried: options.properties,
    moved,
    own,
    problems: [...problems, ...spaces.harmful],
    unsupported: [...leftovers(reading, hasGateway), ...spaces.harmless, ...(registers ? own.skipped : [])],
  }
}

function withRoutesAt(key: string, layers: readonly Layer[]): Layer[] {
  const placed = (property: Property) => {
    const [first, ...rest] = property.steps
    return first?.key === ROUTE_LIST ? { ...property, steps: [...stepsOf(key, first.line), ...rest] } : property
  }
  return layers.map((layer) => layer.map(placed))
}
