// Gateway MVC's routes, which differ from those of the WebFlux gateway in a few names.
import { type Key, type Property, relaxedKey, wholeStep } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { move } from './move.js'

const SETTINGS = {
  enabled: ['enabled'],
  'trusted-proxies': ['trustedProxies'],
  'http-client.connect-timeout': ['httpclient', 'connectTimeout'],
  'http-client.read-timeout': ['httpclient', 'responseTimeout'],
  'x-forwarded-request-headers-filter': ['xForwarded'],
  'forwarded-request-headers-filter': ['forwarded'],
}

/** By the filter and MVC's name for the argument, both in relaxed form. */
const ARGUMENTS: Readonly<Record<string, string>> = {
  'circuitbreaker.id': 'name',
  'circuitbreaker.fallbackpath': 'fallbackUri',
  'setstatus.statuscode': 'status',
  'redirectto.uri': 'url',
  'setpath.path': 'template',
  'addrequestheader.values': 'value',
  'addrequestparameter.values': 'value',
  'addresponseheader.values': 'value',
}
const RETRY_SHORTCUT = ['retries', 'series', 'methods']

/** A layer for each of its prefixes, the newer last. */
export function moveMvcGateway(gateway: PropertyTree): Property[][] {
  return [gateway.at('mvc'), gateway.at('server.webmvc')].map((mvc) => {
    const named = mvc.at('routes-map').entries()
    const routes = [
      ...mvc
        .at('routes')
        .items()
        .map((route) => [undefined, route] as const),
      ...named,
    ]
    const moved = [
      ...routes.flatMap(([id, route], index) => moveRoute(route, index, id)),
      ...Object.entries(SETTINGS).flatMap(([from, to]) => move(mvc.at(from), ['gateway', ...to], undefined, 0)),
    ]
    // The caller accepts those that stay.
    mvc.decline('it has no counterpart here')
    return moved
  })
}

function moveRoute(route: PropertyTree, index: number, id: Key | undefined): Property[] {
  const at = ['gateway', 'routes', index]
  // MVC tries its routes as they are written.
  const skipped = new Set([...route.at('order').properties, ...route.at('filters').properties])
  const kept = move(
    route,
    at,
    route.properties.filter((property) => !skipped.has(property)),
    0,
  )
  const filters = route
    .at('filters')
    .items()
    .flatMap((each, position) => moveFilter(each, [...at, 'filters', position]))
  const named = id === undefined || route.at('id').exists ? [] : [made([...at, 'id'], String(id), route.source)]
  return [...named, ...kept, ...filters]
}

function moveFilter(filter: PropertyTree, at: readonly Key[]): Property[] {
  const written = filter.at('name').or(filter).properties[0] as Property
  const [, given = '', shortcut = ''] = /^\s*([^=\s]*)\s*(=.*)?$/s.exec(String(written.value)) ?? []
  const name = given.replace(/^./, (letter) => letter.toUpperCase()).replace(/^PreserveHost$/, 'PreserveHostHeader')
  if (name === 'Retry' && shortcut) {
    const args = shortcut
      .slice(1)
      .split(',')
      .map((value, position) =>
        made([...at, 'args', RETRY_SHORTCUT[position] ?? `_genkey_${position}`], value.trim(), written),
      )
    return [made([...at, 'name'], name, written), ...args]
  }
  return move(filter, at, undefined, 0).map((property) => {
    if (property.origin === written) return { ...property, value: name + shortcut }
    const key = relaxedKey(property.steps[at.length + 1]?.key ?? '')
    const ours = ARGUMENTS[`${relaxedKey(name)}.${key}`]
    if (!ours) return property
    const value = key === 'fallbackpath' ? `forward:${String(property.value)}` : property.value
    return { ...property, steps: property.steps.with(at.length + 1, wholeStep(ours)), value }
  })
}

function made(keys: readonly Key[], value: string, origin: Property): Property {
  return { file: origin.file, steps: keys.map((key) => wholeStep(key, origin.steps.at(-1)?.line)), value, origin }
}
