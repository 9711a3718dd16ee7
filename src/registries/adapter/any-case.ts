import type { ServiceInstance } from '../../core/instance.js'
import { Observable, type Subscription } from '../../support/rx.js'

type Instances = readonly ServiceInstance[]

const NONE: Instances = Object.freeze([])

/**
 * Watches a service in a registry that tells `Orders` from `orders`. The spelling given is watched first. Only while
 * no spelling has instances are the registry's `names` followed, to find others; the first with instances answers.
 */
export function watchInAnyCase(
  serviceId: string,
  watchExactly: (name: string) => Observable<Instances>,
  names: Observable<readonly string[]>,
): Observable<Instances> {
  return new Observable((subscriber) => {
    const lists = new Map<string, Instances | undefined>()
    const error = (cause: unknown) => subscriber.error(cause)
    let search: Subscription | undefined
    let searched = false
    let published: Instances | undefined

    const publish = (instances: Instances) => {
      if (instances === published) return
      published = instances
      subscriber.next(instances)
    }

    const settle = () => {
      const answers = [...lists.values()]
      const found = answers.find((instances) => instances?.length)
      if (found) {
        search?.unsubscribe()
        search = undefined
        publish(found)
      } else if (!answers.includes(undefined)) {
        search ??= names.subscribe({ next: followSpellings, error })
        if (searched || published) publish(NONE)
      }
    }

    const follow = (name: string) => {
      const next = (instances: Instances) => {
        lists.set(name, instances)
        settle()
      }
      lists.set(name, undefined)
      subscriber.add(watchExactly(name).subscribe({ next, error }))
    }

    const followSpellings = (all: readonly string[]) => {
      searched = true
      const wanted = serviceId.toLowerCase()
      for (const name of all) if (name.toLowerCase() === wanted && !lists.has(name)) follow(name)
      settle()
    }

    follow(serviceId)
    return () => search?.unsubscribe()
  })
}
