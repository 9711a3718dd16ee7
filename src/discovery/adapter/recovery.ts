import { LRUCache } from 'lru-cache'
import type { Timer } from '../../core/clock.js'
import type { WatchContext } from '../../core/discovery.js'
import type { ServiceInstance } from '../../core/instance.js'
import { Observable } from '../../core/rx.js'

type Watch = Observable<readonly ServiceInstance[]>

const MAX_REMEMBERED_SERVICES = 10_000
/** The balancer comes back within seconds of a failure. A later watch is a new one, with no list to protect. */
const RESUMED_WITHIN = 30_000

/**
 * A registry that restarts without its data says "no instances" until they have registered again, although they never
 * stopped. So when a watch that had instances fails, the next one holds back an empty list for up to `grace`.
 */
export function recoveryGuard(grace: number): (serviceId: string, watch: Watch, context: WatchContext) => Watch {
  const failedAt = new LRUCache<string, number>({ max: MAX_REMEMBERED_SERVICES })

  return (serviceId, watch, { clock, stale }) =>
    new Observable((subscriber) => {
      const name = serviceId.toLowerCase()
      let recovering = grace > 0 && clock.now() - (failedAt.get(name) ?? Number.NEGATIVE_INFINITY) < RESUMED_WITHIN
      let hadInstances = recovering
      let timer: Timer | undefined
      failedAt.delete(name)

      const pass = (instances: readonly ServiceInstance[]) => {
        timer?.cancel()
        recovering = false
        hadInstances = instances.length > 0
        subscriber.next(instances)
      }
      const subscription = watch.subscribe({
        next(instances) {
          if (!recovering || instances.length > 0) return pass(instances)
          if (timer) return
          timer = clock.background(grace, () => pass(instances))
          stale(new Error('the registry is back, but no instance has registered again yet'))
        },
        error(error) {
          if (hadInstances) failedAt.set(name, clock.now())
          subscriber.error(error)
        },
      })
      return () => {
        timer?.cancel()
        subscription.unsubscribe()
      }
    })
}
