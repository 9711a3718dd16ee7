import type { DiscoveryClient } from '../../core/discovery.js'
import { closedError, listingFailure } from '../../discovery/errors.js'
import { Observable } from '../../support/rx.js'
import { closableWatches } from '../adapter/closable.js'
import { type AdapterOptions, byServiceName, parseAdapterOptions } from '../adapter/options.js'
import { Cluster } from './cluster.js'
import { findAccess } from './find-access.js'
import { DNS_LABEL, kubernetesOptionsSchema } from './options.js'

export type KubernetesOptions = AdapterOptions<typeof kubernetesOptionsSchema>

/** `orders` or `orders.shop`, the latter also as the cluster's DNS has it. */
function parseName(serviceId: string): { name: string; namespace: string | undefined } | undefined {
  const labels = serviceId
    .toLowerCase()
    .replace(/(?<=\..+)\.svc(?:\.cluster\.local)?$/, '')
    .split('.')
  const [name = '', namespace] = labels
  return labels.length <= 2 && labels.every((label) => DNS_LABEL.test(label)) ? { name, namespace } : undefined
}

/** Finds a Service's pods in its EndpointSlices. Nothing is read or connected until it is first used. */
export function kubernetesDiscovery(options: KubernetesOptions = {}): Required<DiscoveryClient> {
  const { settings, environment } = parseAdapterOptions(kubernetesOptionsSchema, options, 'kubernetesDiscovery')
  const optionsOf = byServiceName(settings.services)
  let opening: Promise<Cluster> | undefined
  let closed = false

  const open = () => {
    if (closed) throw closedError('Kubernetes')
    opening ??= findAccess(settings).then(
      (access) => new Cluster(access, settings, environment),
      (error) => {
        opening = undefined
        throw error
      },
    )
    return opening
  }

  const watches = closableWatches(
    'Kubernetes',
    environment,
    (serviceId, context) =>
      new Observable((subscriber) => {
        const parsed = parseName(serviceId)
        if (!parsed) return subscriber.next([])
        open().then(
          (cluster) =>
            subscriber.closed || cluster.watch(serviceId, parsed.name, parsed.namespace, context).subscribe(subscriber),
          (error) => subscriber.error(error),
        )
      }),
  )

  return {
    watch: watches.watch,
    services: async () => (await open()).services().catch(listingFailure),
    knows: (serviceId) =>
      optionsOf(serviceId) !== undefined || settings.otherNamespaces.includes(parseName(serviceId)?.namespace ?? ''),
    async close() {
      closed = true
      watches.close()
      await opening?.then(
        (cluster) => cluster.close(),
        () => {},
      )
    },
  }
}
