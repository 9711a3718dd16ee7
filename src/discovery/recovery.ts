import { LRUCache } from 'lru-cache'
import type { Timer } from '../core/clock.js'
import type { WatchContext } from '../core/discovery.js'
import type { ServiceInstance } from '../core/instance.js'
import { Observable } from '../core/rx.js'

type Instances = readonly ServiceInstance[]
type Watch = Observable<Instances>

const MAX_REMEMBERED_SERVICES = 10_000
/** The balancer comes back within seconds of a failure. A later watch is a new one, with no list to protect. */
const RESUMED_WITHIN = 30_000

/**
 * A registry that restarts without its data says "no instances" until they have registered again, although they never
 * stopped. So an empty list that is offered while `recovering` is passed on only after `grace`, unless another comes.
 */
export function emptyListHold(grace: number, context: WatchContext, pass: (instances: Instances) => void) {
  let timer: Timer | undefined
  const cancel = () => {
    timer?.cancel()
    timer = undefined
  }
  const release = (instances: Instances) => {
    cancel()
    pass(instances)
  }
  return {
    cancel,
    offer(instances: Instances, recovering: boolean): void {
      if (!recovering || grace === 0 || instances.length > 0) release(instances)
      else if (!timer) {
        timer = context.clock.background(grace, () => release(instances))
        context.stale(new Error('the registry is back, but no instance has registered again yet'))
      }
    },
  }
}

/** When a watch that had instances fails, the next one holds back an empty list for up to `grace`. */
export function recoveryGuard(grace: number): (serviceId: string, watch: Watch, context: WatchContext) => Watch {
  const failedAt = new LRUCache<string, number>({ max: MAX_REMEMBERED_SERVICES })

  return (serviceId, watch, context) =>
    new Observable((subscriber) => {
      const { clock } = context
      const name = serviceId.toLowerCase()
      let recovering = clock.now() - (failedAt.get(name) ?? Number.NEGATIVE_INFINITY) < RESUMED_WITHIN
      let hadInstances = recovering
      failedAt.delete(name)

      const hold = emptyListHold(grace, context, (instances) => {
        recovering = false
        hadInstances = instances.length > 0
        subscriber.next(instances)
      })
      const subscription = watch.subscribe({
        next: (instances) => hold.offer(instances, recovering),
        error(error) {
          if (hadInstances) failedAt.set(name, clock.now())
          subscriber.error(error)
        },
      })
      return () => {
        hold.cancel()
        subscription.unsubscribe()
      }
    })
}
