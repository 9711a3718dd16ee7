import { LRUCache } from 'lru-cache'
import type { WatchContext } from '../core/discovery.js'
import { addressOf, type ServiceInstance, socketHostOf } from '../core/instance.js'
import { Observable, type Subscription } from '../support/rx.js'
import { inBackground, type Timer } from '../support/time/clock.js'
import { anyAccepts } from './accepts.js'
import { pollEvery } from './polling.js'
import { sharedAbortController } from './with-deadline.js'

type Instances = readonly ServiceInstance[]
type Watch = Observable<Instances>

const MAX_REMEMBERED_SERVICES = 10_000
const MAX_REMEMBERED_INSTANCES = 100_000
const PROBE_INTERVAL = 1000
const PROBES_AT_ONCE = 100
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

/**
 * The same registry then lists the instances one by one, and the first to return would take every call. So for `grace`,
 * those of the `earlier` list that have not returned are added, for as long as they take connections.
 */
function returningInstances(
  earlier: Instances,
  grace: number,
  context: WatchContext,
  pass: (instances: Instances) => void,
) {
  const stopped = sharedAbortController()
  let missing = earlier
  let listed: Instances = []
  let timer: Timer | undefined
  let probes: Subscription | undefined

  const stop = () => {
    stopped.abort()
    timer?.cancel()
    probes?.unsubscribe()
  }
  const publish = () => {
    if (missing.length === 0) stop()
    pass(missing.length === 0 ? listed : Object.freeze([...listed, ...missing]))
  }
  const giveUpOn = (gone: Instances) => {
    const dropped = new Set(gone)
    const { length } = missing
    missing = missing.filter((instance) => !dropped.has(instance))
    if (missing.length < length) publish()
  }
  const findSilent = async () => {
    const answers = (instance: ServiceInstance) =>
      anyAccepts([{ host: socketHostOf(instance), port: instance.port }], inBackground(context.clock), stopped.signal)
    const [all, silent] = [missing, [] as ServiceInstance[]]
    for (let start = 0; start < all.length; start += PROBES_AT_ONCE) {
      const batch = all.slice(start, start + PROBES_AT_ONCE)
      await Promise.all(batch.map(async (instance) => (await answers(instance)) || silent.push(instance)))
    }
    return silent
  }

  return {
    stop,
    offer(instances: Instances, isOverIfEmpty = false): void {
      listed = instances
      if (isOverIfEmpty && !timer && instances.length === 0) missing = []
      if (missing.length > 0) {
        const back = new Set(instances.map(addressOf))
        missing = missing.filter((instance) => !back.has(addressOf(instance)))
        timer ??= context.clock.background(grace, () => giveUpOn(missing))
        probes ??= pollEvery(PROBE_INTERVAL, context, findSilent).subscribe(giveUpOn)
      }
      publish()
    },
  }
}

/** For a registry that may say "no instances" by mistake on a watch that has not failed. */
export function emptyListDoubt(grace: number, context: WatchContext, pass: (instances: Instances) => void) {
  let listed: Instances = []
  let returning: ReturnType<typeof returningInstances> | undefined
  let passed: Instances = []
  const passOn = (instances: Instances) => {
    passed = instances
    pass(instances)
  }
  return {
    stop: () => returning?.stop(),
    offer(instances: Instances, isDoubtful: boolean): void {
      if (isDoubtful && grace > 0 && listed.length > 0) {
        returning?.stop()
        returning = returningInstances(passed, grace, context, passOn)
      }
      listed = instances
      if (returning) returning.offer(instances)
      else passOn(instances)
    },
  }
}

/** When a watch that had instances fails, the next one gives them `grace` to be listed again. */
export function recoveryGuard(grace: number): (serviceId: string, watch: Watch, context: WatchContext) => Watch {
  const failures = new LRUCache<string, { readonly at: number; readonly instances: Instances }>({
    max: MAX_REMEMBERED_SERVICES,
    maxSize: MAX_REMEMBERED_INSTANCES,
    sizeCalculation: ({ instances }) => instances.length,
  })

  return (serviceId, watch, context) =>
    new Observable((subscriber) => {
      const { clock } = context
      const name = serviceId.toLowerCase()
      const failure = failures.get(name)
      let latest = failure && clock.now() - failure.at < RESUMED_WITHIN ? failure.instances : []
      let recovering = latest.length > 0
      failures.delete(name)

      const returning = returningInstances(grace > 0 ? latest : [], grace, context, (instances) => {
        latest = instances
        subscriber.next(instances)
      })
      const hold = emptyListHold(grace, context, (instances) => {
        recovering = false
        // After an empty list has been held back in vain, the grace is over.
        returning.offer(instances, true)
      })
      const subscription = watch.subscribe({
        next: (instances) => hold.offer(instances, recovering),
        error(error) {
          if (latest.length > 0) failures.set(name, { at: clock.now(), instances: latest })
          subscriber.error(error)
        },
      })
      return () => {
        hold.cancel()
        returning.stop()
        subscription.unsubscribe()
      }
    })
}
