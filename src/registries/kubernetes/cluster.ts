import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import type { InstanceList } from '../../core/instance.js'
import { pause, sharedAbortController } from '../../discovery/with-deadline.js'
import { Observable, ReplaySubject } from '../../support/rx.js'
import { inBackground } from '../../support/time/clock.js'
import { byServiceName } from '../adapter/options.js'
import type { ApiAccess } from './access.js'
import { KubernetesApi } from './api.js'
import { instancesInUse } from './instances.js'
import { type Mirrored, mirror } from './mirror.js'
import { SERVICE_NAME_LABEL, selectorOf } from './objects.js'
import { ALL_NAMESPACES, type KubernetesSettings } from './options.js'
import { findOwnZone } from './own-zone.js'
import { keepPod, LABEL_WAIT, type Pod } from './pod-labels.js'
import { type ServiceState, watchService } from './service-watch.js'

const MAX_WARNINGS = 1000
/** A new pod is in no slice until it has an address. */
const ZONE_SEARCHES = 6
const ZONE_SEARCH_PAUSE = 10_000
/** Many pods are slow to list, and no call waits for that. */
const PATIENCE_WITH_PODS = 60_000

type PodMirror = { readonly pods: ReplaySubject<Mirrored<Pod>>; watchers: number; stop(): void }

/** What the watches of one cluster share: the API, the pods' labels, and our own zone. */
export class Cluster {
  readonly #api: KubernetesApi
  readonly #settings: KubernetesSettings
  readonly #environment: Environment
  readonly #namespaces: readonly string[]
  readonly #optionsOf: (name: string) => KubernetesSettings['services'][string] | undefined
  readonly #closing = sharedAbortController()
  readonly #podMirrors = new Map<string, PodMirror>()
  readonly #warned = new Set<string>()
  /** Emits after each search. */
  readonly #zone = new ReplaySubject<string | undefined>(1)

  constructor(access: ApiAccess, settings: KubernetesSettings, environment: Environment) {
    const { namespace = [access.namespace] } = settings
    this.#api = new KubernetesApi(access, settings, environment.clock)
    this.#settings = settings
    this.#environment = environment
    this.#namespaces = namespace.includes(ALL_NAMESPACES) ? [ALL_NAMESPACES] : [...new Set(namespace)]
    this.#optionsOf = byServiceName(settings.services)
    this.#searchZone().catch(() => {})
  }

  /** The instances in all of the namespaces. The first list waits for our zone, so that the first calls stay in it. */
  watch(
    serviceId: string,
    name: string,
    namespace: string | undefined,
    context: WatchContext,
  ): Observable<InstanceList> {
    const namespaces = namespace === undefined ? this.#namespaces : [namespace]
    return new Observable((subscriber) => {
      const lists: (ServiceState | undefined)[] = namespaces.map(() => undefined)
      let isLocated = false
      let published: InstanceList | undefined
      const publish = () => {
        if (!isLocated || lists.includes(undefined)) return
        const instances = instancesInUse(lists as ServiceState[])
        const trouble = lists.find((list) => list?.trouble)?.trouble
        // A list counts as confirmed, so repeating it during an outage would end the outage and restart `maxStale`.
        const isSame = published?.length === instances.length && published.every((each, at) => each === instances[at])
        published = instances
        if (!trouble || !isSame) subscriber.next(instances)
        if (trouble) context.stale(trouble)
      }
      const locate = (zone: string | undefined) => {
        if (zone) context.locate?.(zone)
        if (isLocated) return
        isLocated = true
        publish()
      }
      subscriber.add(this.#zone.subscribe(locate))
      for (const [index, each] of namespaces.entries()) {
        const next = (state: ServiceState) => {
          lists[index] = state
          publish()
        }
        subscriber.add(
          this.#watchIn(serviceId, name, each, context).subscribe({ next, error: (error) => subscriber.error(error) }),
        )
      }
    })
  }

  async services(): Promise<readonly string[]> {
    const names = new Set<string>()
    const labelSelector = [SERVICE_NAME_LABEL, selectorOf(this.#settings.serviceLabels)].filter(Boolean).join(',')
    for (const namespace of this.#namespaces) {
      const query = { resource: 'endpointslices', namespace, labelSelector, metadataOnly: true } as const
      await this.#api.list(query, this.#closing.signal, ({ metadata }) =>
        names.add(metadata.labels?.[SERVICE_NAME_LABEL] as string),
      )
    }
    return [...names]
  }

  close(): Promise<void> {
    this.#closing.abort()
    return this.#api.close()
  }

  #watchIn(serviceId: string, name: string, namespace: string, context: WatchContext): Observable<ServiceState> {
    const { port: usualPort, securePorts, includeNotReady, family, podLabels, serviceLabels: labels } = this.#settings
    const { port: ownPort, secure } = this.#optionsOf(serviceId) ?? this.#optionsOf(name) ?? {}
    // In a pod, the API server's address is of the cluster's first family.
    const usualFamily = this.#api.access.url.hostname.startsWith('[') ? 6 : 4
    const rules = {
      ownPort,
      usualPort,
      secure,
      securePorts,
      includeNotReady,
      family: family ?? usualFamily,
      eitherFamily: !family,
    }
    const podsOf = podLabels ? (selector: string) => this.#pods(namespace, selector) : undefined
    const warn = (message: string) => {
      if (this.#warned.has(message)) return
      if (this.#warned.size >= MAX_WARNINGS) this.#warned.clear()
      this.#warned.add(message)
      context.log.warn(message, { serviceId })
    }
    return watchService(this.#api, { serviceId, name, namespace, labels, rules, podsOf, warn }, context)
  }

  /** One watch for all the services that want the same pods. */
  #pods(namespace: string, labelSelector: string): Observable<Mirrored<Pod>> {
    const key = `${namespace} ${labelSelector}`
    const open = (): PodMirror => {
      const pods = new ReplaySubject<Mirrored<Pod>>(1)
      const plan = {
        resource: 'pods',
        namespace,
        labelSelector,
        metadataOnly: true,
        keep: keepPod,
        patience: PATIENCE_WITH_PODS,
        bears: () => true,
      } as const
      const subscription = mirror(this.#api, plan, this.#environment).subscribe(pods)
      return { pods, watchers: 0, stop: () => subscription.unsubscribe() }
    }
    return new Observable((subscriber) => {
      const shared = this.#podMirrors.get(key) ?? open()
      this.#podMirrors.set(key, shared)
      shared.watchers++
      shared.pods.subscribe(subscriber)
      return () => {
        if (--shared.watchers > 0) return
        this.#podMirrors.delete(key)
        shared.stop()
      }
    })
  }

  async #searchZone(): Promise<void> {
    const { pod, namespace, url } = this.#api.access
    const { clock, log } = this.#environment
    const { signal } = this.#closing
    if (!pod) return this.#zone.next(undefined)
    // With `url`, nothing but the options says where our pod is.
    const home = this.#settings.url ? (this.#namespaces[0] as string) : namespace
    // The first lists wait for the zone, but no longer than for labels.
    const impatience = clock.background(LABEL_WAIT, () => this.#zone.next(undefined))
    for (let searches = 0; searches < ZONE_SEARCHES; ) {
      // A search that has failed says nothing, and does not count.
      const zone = await findOwnZone(this.#api, pod, home, signal).then(
        (found) => ++searches && found,
        () => undefined,
      )
      impatience.cancel()
      this.#zone.next(zone || undefined)
      if (zone) return log.info(`this pod is in the zone ${zone}`)
      await pause(inBackground(clock), ZONE_SEARCH_PAUSE, signal)
    }
    log.info(
      `the zone of the pod ${pod} cannot be found at ${url.host}, so none is preferred unless the option zone names it`,
    )
  }
}
