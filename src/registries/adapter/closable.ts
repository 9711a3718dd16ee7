import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import type { ServiceInstance } from '../../core/instance.js'
import { closedError } from '../../discovery/errors.js'
import { Observable, type Subscriber } from '../../support/rx.js'

type Watch = Observable<readonly ServiceInstance[]>

/** No service has such a name, and in a path it would mean something else. */
const IMPOSSIBLE_NAME = /^\.*$|[/\\\p{Cc}]/u

/** Gives an adapter's watches a context where the caller has none, and completes them all on `close()`. */
export function closableWatches(
  registry: string,
  environment: Environment,
  open: (serviceId: string, context: WatchContext) => Watch,
) {
  const subscribers = new Set<Subscriber<readonly ServiceInstance[]>>()
  let closed = false

  return {
    watch: (serviceId: string, context: WatchContext = { ...environment, stale() {} }): Watch =>
      new Observable((subscriber) => {
        if (closed) throw closedError(registry)
        subscribers.add(subscriber)
        subscriber.add(() => subscribers.delete(subscriber))
        if (IMPOSSIBLE_NAME.test(serviceId)) subscriber.next([])
        else open(serviceId, context).subscribe(subscriber)
      }),
    close() {
      closed = true
      for (const subscriber of subscribers) subscriber.complete()
    },
  }
}
