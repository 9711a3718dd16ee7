import type { DiscoveryClient } from '../core/discovery.js'
import { createInstance, type InstanceInput, NO_INSTANCES, type ServiceInstance } from '../core/instance.js'
import { ConfigError, type ConfigIssue } from '../core/parse-options.js'
import { Observable, Subject } from '../support/rx.js'
import { messageOf } from '../support/thrown.js'

export interface StaticDiscovery extends DiscoveryClient {
  /** Replaces the service's instances. An invalid list throws `INVALID_CONFIG` and changes nothing. */
  set(serviceId: string, instances: readonly InstanceInput[]): void
  services(): Promise<readonly string[]>
}

/** Instances listed in code. */
export function staticDiscovery(services: Readonly<Record<string, readonly InstanceInput[]>> = {}): StaticDiscovery {
  const byName = new Map<string, { serviceId: string; instances: readonly ServiceInstance[] }>()
  const changed = new Subject<string>()

  const discovery: StaticDiscovery = {
    set(serviceId, inputs) {
      const name = serviceId.toLowerCase()
      byName.set(name, { serviceId, instances: toInstances(serviceId, inputs) })
      changed.next(name)
    },
    watch: (serviceId) =>
      new Observable((subscriber) => {
        const name = serviceId.toLowerCase()
        const emit = () => subscriber.next(byName.get(name)?.instances ?? NO_INSTANCES)
        subscriber.add(changed.subscribe((changedName) => changedName === name && emit()))
        emit()
      }),
    services: async () => [...byName.values()].map(({ serviceId }) => serviceId),
    knows: (serviceId) => byName.has(serviceId.toLowerCase()),
  }

  for (const [serviceId, inputs] of Object.entries(services)) {
    if (byName.has(serviceId.toLowerCase())) {
      throw new ConfigError('static discovery', [{ path: [serviceId], message: 'is listed twice; names ignore case' }])
    }
    discovery.set(serviceId, inputs)
  }
  return discovery
}

// A registry's bad entry is skipped, but this one is a typing mistake that its author can mend at once.
function toInstances(serviceId: string, inputs: readonly InstanceInput[]): readonly ServiceInstance[] {
  if (!Array.isArray(inputs))
    throw new ConfigError('static discovery', [{ path: [serviceId], message: 'must be a list' }])
  const instances: ServiceInstance[] = []
  const issues: ConfigIssue[] = []
  for (const [index, input] of inputs.entries()) {
    try {
      instances.push(createInstance(serviceId, input))
    } catch (error) {
      issues.push({ path: [serviceId, index], message: `is not usable. ${messageOf(error)}` })
    }
  }
  if (issues.length > 0) throw new ConfigError('static discovery', issues)
  return Object.freeze(instances)
}
