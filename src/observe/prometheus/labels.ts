// The label names are Spring Cloud LoadBalancer's, as Micrometer spells them for Prometheus.
import { METHODS } from 'node:http'
import type { ServiceContext } from '../../context/service-context.js'
import type { ServiceInstance } from '../../core/instance.js'
import type { LoadBalancerRequest } from '../../core/request.js'
import { type Labels, OTHER } from './series.js'

export const UNKNOWN = 'UNKNOWN'
export const INSTANCE_LABELS = [
  'serviceId',
  'serviceInstance_instanceId',
  'serviceInstance_host',
  'serviceInstance_port',
] as const

const KNOWN_METHODS = new Set(METHODS)
const OUTCOMES = [UNKNOWN, 'INFORMATIONAL', 'SUCCESS', 'REDIRECTION', 'CLIENT_ERROR', 'SERVER_ERROR']
const MAX_ROUTE_LENGTH = 200

export function instanceLabels(serviceId: string, { instanceId, host, port }: ServiceInstance): Labels {
  return {
    serviceId,
    serviceInstance_instanceId: instanceId,
    serviceInstance_host: host,
    serviceInstance_port: String(port),
  }
}

export function outcomeOf(statusCode: number | undefined): string {
  return OUTCOMES[Math.floor((statusCode ?? 0) / 100)] ?? UNKNOWN
}

/** Tests whether the service of a series is still in use, and its instance, if it has one, still listed. */
export function currentTest(services: readonly ServiceContext[]): (labels: Labels) => boolean {
  const keyOf = (labels: Labels) => INSTANCE_LABELS.map((name) => labels[name]).join('\0')
  const current = new Set<string>()
  for (const { serviceId, roster } of services) {
    current.add(keyOf({ serviceId }))
    for (const instance of roster.known) current.add(keyOf(instanceLabels(serviceId, instance)))
  }
  return (labels) => current.has(keyOf(labels))
}

/** Gives the `method` and `uri` of requests, with a limited number of routes for each service. */
export class RequestLabels {
  readonly #routes = new Map<string, Set<string>>()
  readonly #maxRoutes: number
  readonly #services: () => readonly ServiceContext[]

  constructor(maxRoutes: number, services: () => readonly ServiceContext[]) {
    this.#maxRoutes = maxRoutes
    this.#services = services
  }

  of(request: LoadBalancerRequest, statusCode: number | undefined): Labels {
    const { method } = request
    return {
      method: method === undefined ? UNKNOWN : KNOWN_METHODS.has(method) ? method : OTHER,
      uri: this.#maxRoutes === 0 ? UNKNOWN : this.#uriOf(request, statusCode),
    }
  }

  #uriOf({ serviceId, route }: LoadBalancerRequest, statusCode: number | undefined): string {
    if (route === undefined) return UNKNOWN
    const routes = this.#routes.get(serviceId) ?? this.#addService(serviceId)
    if (routes.has(route)) return route
    // Or a scan for paths that do not exist would use up the places of those that do.
    if (statusCode === 404) return 'NOT_FOUND'
    if (routes.size >= this.#maxRoutes || route.length > MAX_ROUTE_LENGTH) return OTHER
    routes.add(route)
    return route
  }

  #addService(serviceId: string): Set<string> {
    const inUse = new Set(this.#services().map((service) => service.serviceId))
    for (const known of this.#routes.keys()) if (!inUse.has(known)) this.#routes.delete(known)
    const routes = new Set<string>()
    this.#routes.set(serviceId, routes)
    return routes
  }
}
