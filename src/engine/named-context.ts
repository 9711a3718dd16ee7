import type { ServiceContext } from '../context/service-context.js'
import type { ReactorLoadBalancer } from '../core/balancer.js'
import type { InstanceList } from '../core/instance.js'
import { isPickRequest, type LoadBalancerRequest, type RequestFacts } from '../core/request.js'
import { optionsInForce } from '../options/in-force.js'
import type { ServiceOptions } from '../options/options.js'
import { Lists } from '../suppliers/lists.js'
import { Observable, type Subscription } from '../support/rx.js'
import type { Engine } from './engine.js'

/** A request that a supplier or a hook was given, or what `lb.choose` takes. */
type RequestOrFacts = LoadBalancerRequest | (Omit<RequestFacts, 'route'> & { readonly hashKey?: string | number })

/** One service as the balancer runs it. It follows each update of the options. */
export interface NamedContext {
  readonly serviceId: string
  /** A frozen copy. Durations are milliseconds. */
  readonly options: ServiceOptions
  /** The whole chain. Until the first list has come, `get` gives an empty one. */
  readonly supplier: {
    readonly changes: Observable<InstanceList>
    get(request?: RequestOrFacts): InstanceList
  }
  /** The strategy. A choice takes a turn, as that of a call does. */
  readonly loadBalancer: {
    choose(instances: InstanceList, request?: RequestOrFacts): ReturnType<ReactorLoadBalancer['choose']>
  }
}

export function namedContext(engine: Engine, name: string): NamedContext {
  // Looked up each time, since an idle service is released and then made anew.
  const service = () => engine.services.get(name)
  const requestOf = (given: RequestOrFacts = {}) =>
    isPickRequest(given)
      ? given
      : service().plan.request(given, engine.marks.scope, undefined, given.hashKey?.toString())
  const lists = new Lists()
  return Object.freeze({
    serviceId: service().serviceId,
    get options() {
      return optionsInForce(service().plan.settings)
    },
    supplier: Object.freeze({
      changes: changesOf(service),
      get: (request?: RequestOrFacts) => service().plan.candidates(requestOf(request)),
    }),
    loadBalancer: Object.freeze({
      choose(given: InstanceList, request?: RequestOrFacts) {
        const instances = lists.serving(given)
        return instances.length === 0 ? undefined : service().plan.balancer.choose(instances, requestOf(request))
      },
    }),
  })
}

/** Moves on to the next plan's chain whenever the options change. */
function changesOf(find: () => ServiceContext): Observable<InstanceList> {
  return new Observable((subscriber) => {
    const service = find()
    let subscriptions: Subscription[] = []
    const stop = () => {
      for (const subscription of subscriptions) subscription.unsubscribe()
    }
    const follow = () => {
      const { plan } = service
      stop()
      subscriptions = [
        plan.chain.outermost.changes.subscribe({
          next: (instances) => subscriber.next(instances),
          error: (error) => subscriber.error(error),
        }),
        plan.changes.subscribe({ complete: () => (service.plan === plan ? subscriber.complete() : follow()) }),
      ]
    }
    service.watchers += 1
    follow()
    return () => {
      service.watchers -= 1
      stop()
    }
  })
}
