import { type InstanceList, instanceKey } from '../core/instance.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

/** Avoids every instance that the call has tried. Once all were tried, any will do. */
export function retryAware({ lists }: StageContext, mayUseEjected: boolean): Stage {
  return {
    narrow(instances, request) {
      if (request.tried.length === 0) return instances
      const tried = request.tried.map(instanceKey)
      const untried = (list: InstanceList) => lists.filter(list, (instance) => !tried.includes(instanceKey(instance)))
      const fresh = untried(instances)
      if (fresh.length > 0) return fresh
      // An instance that was ejected a while ago is a better bet than one that refused a moment ago.
      return request.unreachable && mayUseEjected ? orElse(untried(request.lane), instances) : instances
    },
    whyDropped: () => 'this call has tried it',
  }
}
