import type { Metric } from 'prom-client'
import type { Observer } from '../../call/reporter.js'
import type { LoadBalancerRequest } from '../../core/request.js'
import type { Engine } from '../../engine/engine.js'
import { errorType } from '../error-type.js'
import { INSTANCE_LABELS, instanceLabels, outcomeOf, RequestLabels, UNKNOWN } from './labels.js'
import { boundedCounter, boundedTimer, type SeriesLimits } from './series.js'

interface Settings {
  readonly buckets: readonly number[]
  readonly maxRoutes: number
}

/** The metrics of calls and attempts, and the observer that feeds them. */
export function requestMetrics(
  { services, environment: { clock } }: Engine,
  { buckets, maxRoutes }: Settings,
  limits: SeriesLimits,
): { metrics: Metric[]; observer: Observer } {
  const timer = (name: string, help: string, labelNames: string[]) =>
    boundedTimer({ name, help, labelNames }, buckets, limits)
  const counter = (name: string, help: string, labelNames: string[]) =>
    boundedCounter({ name, help, labelNames }, limits)
  const perInstance = [...INSTANCE_LABELS, 'method', 'uri']
  const perService = ['serviceId', 'method', 'uri']

  const success = timer('loadbalancer_requests_success_seconds', 'Attempts that got a response of any status', [
    ...perInstance,
    'status',
    'outcome',
  ])
  const failed = timer('loadbalancer_requests_failed_seconds', 'Attempts that ended in an error', [
    ...perInstance,
    'exception',
  ])
  const discard = counter('loadbalancer_requests_discard_total', 'Attempts that got no instance', perService)
  const calls = timer('evenkeel_calls_seconds', 'Calls as the caller saw them, over all attempts', [
    ...perService,
    'status',
    'exception',
  ])
  const lanes = timer('evenkeel_lane_requests_seconds', 'Attempts by the lane of their instance', [
    'serviceId',
    'lane',
    'outcome',
  ])
  const retries = counter('evenkeel_retries_total', 'Attempts that followed a failed one', ['serviceId'])
  const hedges = counter('evenkeel_hedges_total', 'Attempts that raced a slow one', ['serviceId'])

  const requestLabels = new RequestLabels(maxRoutes, () => services.contexts())
  const startOf = new WeakMap<LoadBalancerRequest, number>()
  const observer: Observer = {
    onCallStart({ request }) {
      startOf.set(request, clock.now())
    },

    onChosen({ request: { serviceId }, attempt, hedge }) {
      if (hedge) hedges.count({ serviceId })
      else if (attempt > 1) retries.count({ serviceId })
    },

    onComplete({ request, status, instance, statusCode, error, duration, hedge, lane = UNKNOWN, blamed }) {
      const { serviceId } = request
      // A hedge that found no room, and the loser of a race, cost the caller nothing.
      if (status === 'discarded' && (instance || hedge)) return
      const what = requestLabels.of(request, statusCode)
      if (!instance) return discard.count({ serviceId, ...what })
      const outcome = blamed
        ? 'FAILURE'
        : status === 'failed'
          ? 'ABANDONED'
          : (statusCode ?? 0) >= 400
            ? 'CLIENT_ERROR'
            : 'SUCCESS'
      lanes.record({ serviceId, lane, outcome }, duration)
      const labels = Object.assign(instanceLabels(serviceId, instance), what)
      if (status === 'failed') return failed.record({ ...labels, exception: errorType(error) }, duration)
      success.record({ ...labels, status: String(statusCode ?? UNKNOWN), outcome: outcomeOf(statusCode) }, duration)
    },

    onCallEnd({ request, statusCode, error }) {
      const labels = {
        serviceId: request.serviceId,
        ...requestLabels.of(request, statusCode),
        status: String(statusCode ?? UNKNOWN),
        exception: error === undefined ? 'none' : errorType(error),
      }
      calls.record(labels, clock.now() - (startOf.get(request) as number))
    },
  }
  return { metrics: [success, failed, discard, calls, lanes, retries, hedges].map(({ metric }) => metric), observer }
}
