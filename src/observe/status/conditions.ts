import type { InstanceSnapshot, ServiceSnapshot } from '../../engine/snapshot.js'
import { type InstanceTraffic, instanceKey, type ServiceTraffic } from './traffic.js'

export type Condition = 'Unhealthy' | 'Ejected' | 'On trial' | 'Withdrawn' | 'Degraded' | 'Drained' | 'Healthy'

export interface InstanceStatus extends InstanceTraffic {
  readonly condition: Condition
  /** For how many milliseconds it has been in it. Between `Ejected` and `On trial` the count goes on. */
  readonly conditionAge: number
  /** Whether it was in it already when it was first seen, and so may have been for longer. */
  readonly conditionIsOlder: boolean
}

export interface ServiceStatus extends ServiceTraffic {
  readonly instances: readonly InstanceStatus[]
}

function conditionOf(instance: InstanceSnapshot, { guards = [] }: ServiceSnapshot): Condition {
  const { healthy, breaker, weight, routeBreakers, shareReason, lane } = instance
  if (!healthy) return 'Unhealthy'
  if (breaker !== 'closed') return breaker === 'open' ? 'Ejected' : 'On trial'
  if (guards.some((guard) => guard.lane === lane && guard.state === 'withdrawn')) return 'Withdrawn'
  if (weight === 0) return 'Drained'
  return routeBreakers.length > 0 || shareReason ? 'Degraded' : 'Healthy'
}

interface Stretch {
  readonly condition: Condition
  readonly since: number
  readonly isOlder: boolean
}

/** Remembers since when each listed instance has been as it is. A lost share makes no event, so it has to look. */
export class ConditionLog {
  #stretches = new Map<string, Stretch>()

  note(services: readonly ServiceSnapshot[], now: number): void {
    const before = this.#stretches
    this.#stretches = new Map()
    for (const service of services)
      for (const instance of service.instances) {
        const key = instanceKey(service.serviceId, instance)
        const exact = conditionOf(instance, service)
        const condition = exact === 'On trial' ? 'Ejected' : exact
        const last = before.get(key)
        this.#stretches.set(key, last?.condition === condition ? last : { condition, since: now, isOlder: !last })
      }
  }

  read(services: readonly ServiceTraffic[], now: number): ServiceStatus[] {
    this.note(services, now)
    return services.map((service) => ({
      ...service,
      instances: service.instances.map((instance) => {
        const { since, isOlder } = this.#stretches.get(instanceKey(service.serviceId, instance)) as Stretch
        return {
          ...instance,
          condition: conditionOf(instance, service),
          conditionAge: now - since,
          conditionIsOlder: isOlder,
        }
      }),
    }))
  }
}
