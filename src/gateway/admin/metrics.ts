import { METHODS, STATUS_CODES } from 'node:http'
import { collectDefaultMetrics } from 'prom-client'
import type { LoadBalancer } from '../../load-balancer.js'
import { type PrometheusMetrics, prometheusMetrics } from '../../observe/prometheus/index.js'
import { outcomeOf } from '../../observe/prometheus/labels.js'
import { boundedTimer, OTHER } from '../../observe/prometheus/series.js'
import { statusOf } from '../errors.js'
import type { RouteLoader } from '../routes/loader.js'
import type { Route } from '../routes/route.js'
import type { Acceptor } from '../server/acceptor.js'

const BUCKETS = [0.005, 0.025, 0.1, 0.5, 2.5, 10]
const MAX_SERIES = 10_000
const TIMER = {
  name: 'spring_cloud_gateway_requests_seconds',
  help: 'Requests that matched a route, from their head to the end of the response',
  labelNames: ['routeId', 'routeUri', 'outcome', 'status', 'httpStatusCode', 'httpMethod'],
}

/** The balancer's metrics, and Spring Cloud Gateway's timer under its own name and labels. */
export function gatewayMetrics(parts: {
  lb: LoadBalancer
  loader: RouteLoader
  acceptor: Acceptor
  ownsProcess: boolean
}): PrometheusMetrics {
  const metrics = prometheusMetrics(parts.lb)
  const { metric, record } = boundedTimer(TIMER, BUCKETS, {
    maxSeries: MAX_SERIES,
    currentTest() {
      const ids = new Set(parts.loader.current.table.routes.map(({ id }) => id))
      return ({ routeId = '' }) => ids.has(routeId)
    },
  })
  metrics.registry.registerMetric(metric)
  if (parts.ownsProcess) collectDefaultMetrics({ register: metrics.registry })
  parts.acceptor.listeners.push(({ route, downstream, incoming: { method = '' } }, sentStatus, elapsed) => {
    if (!route) return
    // A response that was cut off counts with the status that it would have got, had its head not been out.
    const status = downstream.cutOffBy === undefined ? sentStatus : statusOf(downstream.cutOffBy)
    const labels = {
      routeId: route.id,
      routeUri: (route as Route).written.uri,
      outcome: outcomeOf(status),
      status: STATUS_CODES[status]?.toUpperCase().replace(/\W+/g, '_') ?? String(status),
      httpStatusCode: String(status),
      httpMethod: METHODS.includes(method) ? method : OTHER,
    }
    record(labels, elapsed)
  })
  return metrics
}
