import { createInstance, type InstanceInput, type ServiceInstance } from '../core/instance.js'
import type { Log } from '../core/logger.js'
import { messageOf } from '../support/thrown.js'

const MAX_REPORTS_PER_LIST = 20

/**
 * Makes the converter for one watch. It turns raw entries into instances, skipping any for which `describe` returns
 * `undefined` or throws, or whose description is invalid. A fault is logged when it appears, not on every update.
 */
export function validInstances<Entry = InstanceInput>(
  serviceId: string,
  log: Log,
  describe: (entry: Entry) => InstanceInput | undefined = (entry) => entry as InstanceInput,
): (entries: readonly Entry[]) => readonly ServiceInstance[] {
  let reported = new Set<string>()
  return (entries) => {
    if (!Array.isArray(entries)) throw new TypeError('the answer is not a list of instances')
    const instances: ServiceInstance[] = []
    const faults = new Set<string>()
    for (const entry of entries) {
      try {
        const description = describe(entry)
        if (description !== undefined) instances.push(createInstance(serviceId, description))
      } catch (error) {
        if (faults.size < MAX_REPORTS_PER_LIST) faults.add(messageOf(error))
      }
    }
    for (const fault of faults) {
      if (!reported.has(fault)) log.warn(`skipped a malformed instance of ${serviceId}. ${fault}`, { serviceId })
    }
    reported = faults
    return Object.freeze(instances)
  }
}
