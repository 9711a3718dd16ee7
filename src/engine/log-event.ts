import { describeVerdict, EJECTION_TEXTS, type LoadBalancerEvent, type OptionChange } from '../core/events.js'
import { authorityOf, type ServiceInstance } from '../core/instance.js'
import type { Log } from '../core/logger.js'
import { messageOf } from '../support/thrown.js'

type Namer = (instance: ServiceInstance) => string

const MAX_LISTED = 20

function some<Item>(items: readonly Item[], textOf: (item: Item) => string): string {
  const more = items.length > MAX_LISTED ? ` and ${items.length - MAX_LISTED} more` : ''
  return items.slice(0, MAX_LISTED).map(textOf).join(', ') + more
}

const describeChange = ({ key, from = 'not set', to = 'not set' }: OptionChange) => `${key} ${from} → ${to}`

export function logEvent(log: Log, event: LoadBalancerEvent, nameOf: Namer = authorityOf): void {
  if (event.type === 'options-updated' && event.changes.length === 0) return
  const [level, message] = describe(event, nameOf)
  log[level](message, {
    event: event.type,
    serviceId: 'serviceId' in event ? event.serviceId : undefined,
    instance: 'instance' in event ? authorityOf(event.instance) : undefined,
    err: 'error' in event ? event.error : undefined,
  })
}

function describe(event: LoadBalancerEvent, nameOf: Namer): [keyof Log, string] {
  switch (event.type) {
    case 'instances': {
      const { serviceId, instances, joined = [], left = [] } = event
      const moves = [
        joined.length > 0 && `${some(joined, nameOf)} joined`,
        left.length > 0 && `${some(left, nameOf)} left`,
      ].filter(Boolean)
      const count = `${serviceId} has ${instances.length} instance(s)`
      return moves.length > 0 ? ['info', `${count}: ${moves.join('; ')}`] : ['debug', count]
    }
    case 'discovery-failed':
      return [
        'warn',
        `discovery of ${event.serviceId} is failing; its last list, if any, stands: ${messageOf(event.error)}`,
      ]
    case 'discovery-recovered':
      return ['info', `discovery of ${event.serviceId} works again`]
    case 'breaker': {
      const subject = [event.serviceId, 'at', nameOf(event.instance), event.route].join(' ').trim()
      const why =
        event.state === 'open' && event.reason && event.reason !== 'failing'
          ? `: it ${EJECTION_TEXTS[event.reason]}`
          : ''
      return [event.state === 'open' ? 'warn' : 'info', `the circuit breaker of ${subject} is ${event.state}${why}`]
    }
    case 'health':
      return [
        event.healthy ? 'info' : 'warn',
        `${event.serviceId} at ${nameOf(event.instance)} ${event.healthy ? 'passes' : 'fails'} its health check`,
      ]
    case 'lane-guard':
      return [
        event.state === 'withdrawn' ? 'warn' : 'info',
        `the lane ${event.lane} of ${event.serviceId} ${describeVerdict(event)}`,
      ]
    case 'options-updated':
      return [
        'info',
        `new options are in force, version ${event.version} from ${event.source}: ${some(event.changes, describeChange)}`,
      ]
    case 'options-unavailable':
      return ['warn', `the source of options is failing, and those in force stay: ${messageOf(event.error)}`]
    case 'options-refused':
      return ['error', `new options were refused, and the last good ones stay: ${messageOf(event.error)}`]
  }
}
