// From a Service's slices, and its pods' labels, to instances.
import type { InstanceDescription, ServiceInstance } from '../../core/instance.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { Mirrored } from './mirror.js'
import { type ApiObject, keyOf, type ObjectLabels, type SliceEndpoint, type SlicePort, ZONE_LABEL } from './objects.js'

/** A slice has its Service's labels. */
export const keepSlice = ({ metadata, addressType, endpoints, ports }: ApiObject) => ({
  namespace: metadata.namespace,
  labels: metadata.labels ?? {},
  addressType,
  endpoints: endpoints ?? [],
  ports: (ports ?? []).filter(({ port, protocol }) => port && (protocol ?? 'TCP') === 'TCP'),
})
export const keepPod = ({ metadata }: ApiObject) => ({ uid: metadata.uid, labels: metadata.labels ?? {} })

export type Slice = ReturnType<typeof keepSlice>
export type PodLabels = ReturnType<typeof keepPod>

export interface InstanceRules {
  /** The name of the port: this service's own option, and the one for all services. */
  readonly ownPort: string | undefined
  readonly usualPort: string | undefined
  readonly secure: boolean | undefined
  readonly securePorts: readonly number[]
  readonly family: 4 | 6
  /** Whether the other family is used where a Service has no slice of ours. */
  readonly eitherFamily: boolean
  readonly includeNotReady: boolean
}

export interface ServiceView {
  readonly slices: Iterable<Slice>
  /** `undefined` if labels are not asked for. */
  readonly pods: Mirrored<PodLabels> | undefined
  /** Whether the Service in a namespace has the annotation `secured`. */
  isSecured(namespace: string | undefined): boolean
}

export const hasPod = ({ targetRef }: SliceEndpoint) => targetRef?.kind === 'Pod'

/** What has been made of one slice. */
interface SliceReading {
  readonly isSecured: boolean
  /** The version of the pods against which it was last checked, and what each of its own was then. */
  pods: ServiceView['pods']
  readonly podsUsed: (readonly [key: string, pod: PodLabels | undefined])[]
  /** By address. */
  readonly ready: (readonly [string, ServiceInstance])[]
  readonly leaving: (readonly [string, ServiceInstance])[]
}

/** Makes the converter for one watch. It reads a slice again only if that, or the labels of one of its pods, has changed. */
export function instanceMaker(
  rules: InstanceRules,
  create: (description: InstanceDescription) => ServiceInstance | undefined,
  warn: (message: string) => void,
): (view: ServiceView) => ServiceInstance[] {
  const readings = new WeakMap<Slice, SliceReading>()

  function read(slice: Slice, pods: ServiceView['pods'], isSecured: boolean): SliceReading {
    const reading: SliceReading = { isSecured, pods, podsUsed: [], ready: [], leaving: [] }
    const port = choosePort(slice, rules, warn)
    if (!port) return reading
    const secure = rules.secure ?? (isSecured || looksSecure(slice, port, rules))
    for (const endpoint of slice.endpoints) {
      const { ready, serving, terminating } = endpoint.conditions ?? {}
      if (terminating ? serving === false : ready === false && !rules.includeNotReady) continue
      const podKey =
        hasPod(endpoint) && keyOf(endpoint.targetRef?.namespace ?? slice.namespace, endpoint.targetRef?.name)
      if (podKey) reading.podsUsed.push([podKey, pods?.items.get(podKey)])
      const pod = podKey ? samePod(pods?.items.get(podKey), endpoint) : undefined
      // Until its labels are known, a canary would pass for an ordinary instance.
      if (podKey && !pod && pods && !pods.refusal) continue
      const instance = create(describe(endpoint, slice, port, secure, pod?.labels))
      if (instance) reading[terminating ? 'leaving' : 'ready'].push([`${instance.host} ${instance.port}`, instance])
    }
    return reading
  }

  return ({ slices, pods, isSecured }) => {
    const current = ofOneFamily([...slices], rules).map((slice) => {
      const [known, secured] = [readings.get(slice), isSecured(slice.namespace)]
      const reading = known?.isSecured === secured && holdsFor(known, pods) ? known : read(slice, pods, secured)
      reading.pods = pods
      readings.set(slice, reading)
      return reading
    })
    // As kube-proxy does, pods that are shutting down are used only when there is no other.
    const kind = current.some(({ ready }) => ready.length > 0) ? 'ready' : 'leaving'
    const byAddress = new Map<string, ServiceInstance>()
    for (const reading of current) for (const entry of reading[kind]) byAddress.set(entry[0], entry[1])
    return [...byAddress.values()]
  }
}

function holdsFor({ pods: before, podsUsed }: SliceReading, pods: ServiceView['pods']): boolean {
  if (before === pods) return true
  const isAlike = !before === !pods && !before?.refusal === !pods?.refusal
  return isAlike && podsUsed.every(([key, pod]) => pods?.items.get(key) === pod)
}

/** A StatefulSet's new pod has the name of the old one, and may have other labels. */
function samePod(pod: PodLabels | undefined, { targetRef }: SliceEndpoint): PodLabels | undefined {
  return !targetRef?.uid || targetRef.uid === pod?.uid ? pod : undefined
}

/** A dual-stack Service lists each pod twice. */
function ofOneFamily(slices: readonly Slice[], { family, eitherFamily }: InstanceRules): readonly Slice[] {
  const isOurs = ({ addressType }: Slice) => addressType === `IPv${family}`
  const hasOurs = slices.some((slice) => isOurs(slice) && slice.endpoints.length > 0)
  return hasOurs || !eitherFamily ? slices.filter((slice) => isOurs(slice) || slice.addressType === 'FQDN') : slices
}

/** As Spring Cloud Kubernetes chooses, except that a port which this very service's option names must be there. */
function choosePort(
  { ports, labels, endpoints }: Slice,
  { ownPort, usualPort }: InstanceRules,
  warn: (message: string) => void,
): SlicePort | undefined {
  const names = ownPort ? [ownPort] : [labels['primary-port-name'] ?? usualPort, 'https', 'http']
  const named = names.map((wanted) => ports.find(({ name }) => name && name === wanted)).find(Boolean)
  if (named || endpoints.length === 0 || (!ownPort && ports.length === 1)) return named ?? ports[0]
  const known = ports.map(({ name }) => name).join(', ') || 'none'
  if (ownPort || ports.length === 0) return void warn(`has no TCP port ${ownPort ?? 'at all'}; its ports are ${known}`)
  warn(`has the ports ${known}, and the first is used. Name one with the option port`)
  return ports[0]
}

function looksSecure({ labels }: Slice, { name, port }: SlicePort, { securePorts }: InstanceRules): boolean {
  return parseFlag(labels.secured ?? '') === true || name === 'https' || securePorts.includes(port as number)
}

function describe(
  { addresses, targetRef, zone, nodeName }: SliceEndpoint,
  { ports, namespace }: Slice,
  { port }: SlicePort,
  secure: boolean,
  labels: ObjectLabels = {},
): InstanceDescription {
  const numbers = Object.fromEntries(ports.flatMap((each) => (each.name ? [[`port.${each.name}`, each.port]] : [])))
  return {
    instanceId: targetRef?.name,
    host: addresses?.[0],
    port: port as number,
    secure,
    metadata: {
      gRPC_port: numbers['port.grpc'],
      ...labels,
      ...numbers,
      zone: zone ?? labels[ZONE_LABEL] ?? labels.zone,
      k8s_namespace: namespace,
      k8s_node: nodeName,
    },
  }
}
