import type { WatchContext } from '../../core/discovery.js'
import { createInstance, type InstanceDescription, type InstanceList } from '../../core/instance.js'
import { Observable, type Subscription } from '../../support/rx.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import { messageOf } from '../../support/thrown.js'
import type { KubernetesApi } from './api.js'
import { hasPod, type InstanceRules, instanceMaker, keepSlice, type PodLabels, type Slice } from './instances.js'
import { type Mirrored, mirror } from './mirror.js'
import { type ApiObject, keyOf, type ObjectLabels, SERVICE_NAME_LABEL, selectorOf } from './objects.js'

export interface ServicePlan {
  readonly serviceId: string
  /** The Service's name, and its namespace or all. */
  readonly name: string
  readonly namespace: string
  readonly labels: ObjectLabels
  readonly rules: InstanceRules
  /** The pods that a selector picks, or all. Absent if their labels are not wanted. */
  readonly podsOf: ((selector: string) => Observable<Mirrored<PodLabels>>) | undefined
  /** Says each thing once. */
  warn(message: string): void
}

const keepService = ({ metadata, spec }: ApiObject) => ({
  selector: selectorOf(spec?.selector ?? {}),
  isSecured: parseFlag(metadata.annotations?.secured ?? '') === true,
})

/** Joins three watches: the Service's slices, the Service, and the pods that it selects. Only the first is a must. */
export function watchService(api: KubernetesApi, plan: ServicePlan, context: WatchContext): Observable<InstanceList> {
  const { serviceId, name, namespace, podsOf } = plan
  const create = (description: InstanceDescription) => {
    try {
      return createInstance(serviceId, description)
    } catch (error) {
      return void plan.warn(`skipped a malformed instance of ${serviceId}. ${messageOf(error)}`)
    }
  }

  return new Observable((subscriber) => {
    const toInstances = instanceMaker(plan.rules, create, (message) => plan.warn(`the Service ${serviceId} ${message}`))
    let slices: Mirrored<Slice> | undefined
    let services: Mirrored<ReturnType<typeof keepService>> | undefined
    let pods: Mirrored<PodLabels> | undefined
    let podWatch: { readonly selector: string; subscription?: Subscription } | undefined

    const follow = <T>(source: Observable<T>, take: (value: T) => void) =>
      source.subscribe({
        next(value) {
          take(value)
          publish()
        },
        error: (error) => subscriber.error(error),
      })

    const followPods = (selector: string, source: Observable<Mirrored<PodLabels>>) => {
      podWatch?.subscription?.unsubscribe()
      pods = undefined
      podWatch = { selector }
      podWatch.subscription = follow(source, (value) => (pods = value))
    }

    function publish(): void {
      if (!slices || !services) return
      const needsPods =
        podsOf && (podWatch || [...slices.items.values()].some(({ endpoints }) => endpoints.some(hasPod)))
      if (needsPods) {
        // Without the one Service to read it from there is no selector, and all pods are watched.
        const [only, another] = services.items.values()
        const selector = only && !another ? only.selector : ''
        if (podWatch?.selector !== selector) return followPods(selector, podsOf(selector))
        if (!pods) return
      }
      if (pods?.refusal) plan.warn(`lanes cannot go by pod labels, as this account may not ${pods.refusal.right}`)
      const known = services.items
      const isSecured = (where: string | undefined) => known.get(keyOf(where, name))?.isSecured === true
      subscriber.next(Object.freeze(toInstances({ slices: slices.items.values(), pods, isSecured })))
    }

    const labelSelector = selectorOf({ ...plan.labels, [SERVICE_NAME_LABEL]: name })
    const ofSlices = { resource: 'endpointslices', namespace, labelSelector, keep: keepSlice } as const
    const ofService = {
      resource: 'services',
      namespace,
      fieldSelector: `metadata.name=${name}`,
      keep: keepService,
    } as const
    subscriber.add(follow(mirror(api, ofSlices, context), (value) => (slices = value)))
    subscriber.add(follow(mirror(api, { ...ofService, optional: true }, context), (value) => (services = value)))
    return () => podWatch?.subscription?.unsubscribe()
  })
}
