import { Counter, Gauge, type Metric } from 'prom-client'
import type { ServiceContext } from '../../context/service-context.js'
import type { Emit, LaneFigures } from '../../core/events.js'
import type { Engine } from '../../engine/engine.js'
import type { Member } from '../../resilience/member.js'
import { INSTANCE_LABELS, instanceLabels } from './labels.js'
import { boundedCounter, type Labels, type SeriesLimits } from './series.js'

const BREAKER_LEVELS = { closed: 0, 'half-open': 1, open: 2 }
const GUARD_LEVELS = { active: 0, trial: 1, withdrawn: 2 }

/** Two rules may guard one lane, and then the first speaks for it. */
const verdictsOf = ({ laneGuards }: ServiceContext) =>
  laneGuards.inForce
    .map(({ verdict }) => verdict)
    .filter(({ lane }, index, all) => all.findIndex((each) => each.lane === lane) === index)

/** Gauges, which are read from the balancer on each scrape and so cost a request nothing, and counts of its events. */
export function stateMetrics({ services }: Engine, limits: SeriesLimits): { metrics: Metric[]; onEvent: Emit } {
  type Reading = readonly [Labels, number | undefined]
  const gauge = (
    name: string,
    help: string,
    labelNames: readonly string[],
    read: (service: ServiceContext) => Reading[],
  ) =>
    new Gauge({
      name,
      help,
      labelNames,
      registers: [],
      collect() {
        this.reset()
        // Added up, because a fixed address shares the name of its service.
        for (const [labels, value] of services.contexts().flatMap(read).slice(0, limits.maxSeries))
          if (value !== undefined) this.inc(labels, value)
      },
    })
  const perService = (name: string, help: string, read: (service: ServiceContext) => number | undefined) =>
    gauge(name, help, ['serviceId'], (service) => [[{ serviceId: service.serviceId }, read(service)]])
  const perInstance = (
    name: string,
    help: string,
    read: (member: Member, service: ServiceContext) => number | undefined,
  ) =>
    gauge(name, help, INSTANCE_LABELS, (service) =>
      [...service.roster.members()].map((member) => [
        instanceLabels(service.serviceId, member.instance),
        read(member, service),
      ]),
    )
  const perGuardedSide = (name: string, help: string, read: (figures: LaneFigures) => number | undefined) =>
    gauge(name, help, ['serviceId', 'lane', 'side'], (service) =>
      verdictsOf(service).flatMap(({ lane, figures, defaultLane }): Reading[] => [
        [{ serviceId: service.serviceId, lane, side: 'lane' }, read(figures)],
        [{ serviceId: service.serviceId, lane, side: 'default' }, read(defaultLane)],
      ]),
    )
  const ifDiscovered = ({ url }: ServiceContext, value: number | undefined) => (url === undefined ? value : undefined)

  const gauges = [
    perInstance('loadbalancer_requests_active', 'Attempts in flight', ({ load }) => load.inFlight),
    perInstance('evenkeel_instance_healthy', '0 while it fails its health check', ({ healthy }, service) =>
      ifDiscovered(service, Number(healthy)),
    ),
    perInstance('evenkeel_instance_breaker', '0 closed, 1 half-open, 2 open', ({ ejection }, service) =>
      ifDiscovered(service, BREAKER_LEVELS[ejection.state]),
    ),
    perService('evenkeel_instances', 'Instances that discovery lists', (service) =>
      ifDiscovered(service, service.roster.all.length),
    ),
    perService('evenkeel_calls_queued', 'Calls that wait for room in the bulkhead', ({ bulkhead }) => bulkhead.queued),
    perService(
      'evenkeel_adaptive_limit',
      'The limit of an adaptive bulkhead, while it has one',
      ({ bulkhead }) => bulkhead.adaptiveLimit,
    ),
    gauge('evenkeel_lane_guard', '0 active, 1 on trial, 2 withdrawn', ['serviceId', 'lane'], (service) =>
      verdictsOf(service).map(({ lane, state }) => [{ serviceId: service.serviceId, lane }, GUARD_LEVELS[state]]),
    ),
    perGuardedSide('evenkeel_lane_guard_calls', 'Calls that the guard has compared', ({ calls }) => calls),
    perGuardedSide('evenkeel_lane_guard_failures', 'Those of them that failed', ({ failures }) => failures),
    perGuardedSide(
      'evenkeel_lane_guard_latency_seconds',
      'The mean latency of the others',
      ({ latency }) => latency && latency / 1000,
    ),
    perService('evenkeel_discovery_up', '0 while discovery is failing', (service) =>
      ifDiscovered(service, service.cache.outage ? 0 : 1),
    ),
    perService('evenkeel_list_age_seconds', 'Time since discovery last gave the list', (service) => {
      const { age } = service.cache
      return ifDiscovered(service, age && age / 1000)
    }),
  ]

  const trips = boundedCounter(
    { name: 'evenkeel_breaker_trips_total', help: 'Breakers that opened', labelNames: ['serviceId', 'scope'] },
    limits,
  )
  const updates = new Counter({
    name: 'evenkeel_updates_total',
    help: 'Live changes of the options',
    labelNames: ['result'],
    registers: [],
  })
  // An alert on the first refusal needs a zero to rise from.
  for (const result of ['applied', 'refused']) updates.inc({ result }, 0)

  return {
    metrics: [...gauges, trips.metric, updates],
    onEvent(event) {
      if (event.type === 'options-updated' && event.changes.length > 0) updates.inc({ result: 'applied' })
      if (event.type === 'options-refused') updates.inc({ result: 'refused' })
      if (event.type === 'breaker' && event.state === 'open')
        trips.count({ serviceId: event.serviceId, scope: event.route === undefined ? 'instance' : 'route' })
    },
  }
}
