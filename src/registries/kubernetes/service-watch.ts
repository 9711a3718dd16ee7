import type { WatchContext } from '../../core/discovery.js'
import { createInstance, type InstanceDescription } from '../../core/instance.js'
import { Observable, type Subscription } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import { type KubernetesApi, MissingRight } from './api.js'
import {
  type InstanceRules,
  instanceMaker,
  keepService,
  keepSlice,
  type Service,
  type Slice,
  type SliceInstances,
} from './instances.js'
import { type Mirrored, mirror } from './mirror.js'
import { keyOf, type ObjectLabels, SERVICE_NAME_LABEL, selectorOf } from './objects.js'
import { ALL_NAMESPACES } from './options.js'
import { hasPod, type Pod, PodLabels } from './pod-labels.js'

const UNLABELLED: ObjectLabels = Object.freeze({})

/** `trouble` is why they may be out of date. */
export type ServiceState = SliceInstances & { readonly trouble: unknown }

export interface ServicePlan {
  readonly serviceId: string
  /** The Service's name, and its namespace or all. */
  readonly name: string
  readonly namespace: string
  readonly labels: ObjectLabels
  readonly rules: InstanceRules
  /** The pods that a selector picks, or all. Absent if their labels are not wanted. */
  readonly podsOf: ((selector: string) => Observable<Mirrored<Pod>>) | undefined
  /** Says each thing once. */
  warn(message: string): void
}

/** Joins three watches: the Service's slices, the Service, and the pods that it selects. Only the first is a must. */
export function watchService(api: KubernetesApi, plan: ServicePlan, context: WatchContext): Observable<ServiceState> {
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
    let services: Mirrored<Service> | undefined
    let pods: Mirrored<Pod> | undefined
    let podWatch: { readonly selector: string; subscription?: Subscription } | undefined

    const follow = <T>(source: Observable<T>, take: (value: T) => void) =>
      source.subscribe({
        next(value) {
          take(value)
          publish()
        },
        error: (error) => subscriber.error(error),
      })

    const followPods = (selector: string, source: Observable<Mirrored<Pod>>) => {
      podWatch?.subscription?.unsubscribe()
      pods = undefined
      podWatch = { selector }
      podWatch.subscription = follow(source, (value) => (pods = value))
    }

    const podLabels = new PodLabels(context.clock, publish)

    function readLabels(all: readonly Slice[]): ReturnType<PodLabels['read']>['labelsOf'] {
      const trouble = pods?.trouble
      const isRefused = trouble instanceof MissingRight
      const mayCome = (where: string | undefined) => !isRefused && (namespace === ALL_NAMESPACES || where === namespace)
      const { labelsOf, isLacking } = podLabels.read(all, pods?.items, mayCome)
      if (isRefused) plan.warn(`lanes cannot go by pod labels, as this account may not ${trouble.right}`)
      else if (isLacking)
        plan.warn(
          `the Service ${serviceId} has pods whose labels are not known, so they count as having none${trouble ? `: ${messageOf(trouble)}` : ''}`,
        )
      return labelsOf
    }

    function publish(): void {
      if (!slices || !services) return
      const [all, known] = [[...slices.items.values()], services.items]
      const needsPods = podsOf && (podWatch || all.some(({ endpoints }) => endpoints.some(hasPod)))
      if (needsPods) {
        // Without the one Service to read it from there is no selector, and all pods are watched.
        const [only, another] = known.values()
        const selector = only && !another ? only.selector : ''
        if (podWatch?.selector !== selector) followPods(selector, podsOf(selector))
      }
      const labelsOf = needsPods ? readLabels(all) : () => UNLABELLED
      const endpoints = toInstances({ slices: all, labelsOf, serviceIn: (where) => known.get(keyOf(where, name)) })
      if (endpoints) subscriber.next({ ...endpoints, trouble: slices.trouble })
    }

    const labelSelector = selectorOf({ ...plan.labels, [SERVICE_NAME_LABEL]: name })
    const ofSlices = { resource: 'endpointslices', namespace, labelSelector, keep: keepSlice } as const
    const ofService = {
      resource: 'services',
      namespace,
      fieldSelector: `metadata.name=${name}`,
      keep: keepService,
    } as const
    // The Service says which port to call and how, so without it only a missing right lets the first list out.
    const bears = (error: unknown) => error instanceof MissingRight || services !== undefined
    subscriber.add(follow(mirror(api, ofSlices, context), (value) => (slices = value)))
    subscriber.add(follow(mirror(api, { ...ofService, bears }, context), (value) => (services = value)))
    return () => {
      podLabels.stop()
      podWatch?.subscription?.unsubscribe()
    }
  })
}
