// From a Service's slices, and its pods' labels, to instances.
import type { InstanceDescription, ServiceInstance } from '../../core/instance.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import { type ApiObject, type ObjectLabels, type SliceEndpoint, selectorOf, ZONE_LABEL } from './objects.js'
import { choosePortName, speaksTls, type TcpPort, tcpPorts } from './ports.js'

const PRIMARY_PORT_LABEL = 'primary-port-name'

/** A slice has its Service's labels. */
export const keepSlice = ({ metadata, addressType, endpoints, ports }: ApiObject) => ({
  namespace: metadata.namespace,
  labels: metadata.labels ?? {},
  addressType,
  endpoints: endpoints ?? [],
  ports: tcpPorts(ports),
})

export const keepService = ({ metadata, spec }: ApiObject) => ({
  selector: selectorOf(spec?.selector ?? {}),
  ports: tcpPorts(spec?.ports),
  primaryPort: metadata.labels?.[PRIMARY_PORT_LABEL],
  isSecured: parseFlag(metadata.annotations?.secured ?? '') === true,
})

export type Slice = ReturnType<typeof keepSlice>
export type Service = ReturnType<typeof keepService>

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
  readonly slices: readonly Slice[]
  /** `undefined` while the endpoint is held back for them. */
  labelsOf(endpoint: SliceEndpoint): ObjectLabels | undefined
  serviceIn(namespace: string | undefined): Service | undefined
}

/** A Service's instances by the state of their pods. Those that are not ready are listed only if the options ask. */
export type SliceInstances = Readonly<Record<'ready' | 'notReady' | 'leaving', readonly ServiceInstance[]>>

/** As kube-proxy does, pods that are shutting down are used only when none is ready. */
export function instancesInUse(all: readonly SliceInstances[]): readonly ServiceInstance[] {
  const hasReady = all.some(({ ready }) => ready.length > 0)
  const usable = all.flatMap(({ ready, notReady, leaving }) => [...notReady, ...(hasReady ? ready : leaving)])
  // A pod that moves to another slice is in both for a moment.
  return Object.freeze([...new Map(usable.map((instance) => [`${instance.host} ${instance.port}`, instance])).values()])
}

/**
 * Makes the converter for one watch. An instance stays the same object while its endpoint and its labels do. It gives
 * `undefined` while all the pods that are ready are held back, as the list that was in use is better than none.
 */
export function instanceMaker(
  rules: InstanceRules,
  create: (description: InstanceDescription) => ServiceInstance | undefined,
  warn: (message: string) => void,
): (view: ServiceView) => SliceInstances | undefined {
  const made = new WeakMap<
    SliceEndpoint,
    { port: TcpPort; secure: boolean; labels: ObjectLabels; instance: ServiceInstance | undefined }
  >()

  function instanceOf(endpoint: SliceEndpoint, slice: Slice, port: TcpPort, secure: boolean, labels: ObjectLabels) {
    const known = made.get(endpoint)
    if (known?.port === port && known.secure === secure && known.labels === labels) return known.instance
    const instance = create(describe(endpoint, slice, port, secure, labels))
    made.set(endpoint, { port, secure, labels, instance })
    return instance
  }

  function portNameIn(slices: readonly Slice[], service: Service | undefined): string | undefined {
    const preferred = service?.primaryPort ?? slices[0]?.labels[PRIMARY_PORT_LABEL] ?? rules.usualPort
    const inSlices = slices.flatMap(({ ports }) => ports)
    const chosen = choosePortName(service?.ports ?? [], inSlices, { ownPort: rules.ownPort, preferred }, warn)
    if (chosen && !inSlices.some(({ name }) => name === chosen))
      warn(`has no pod with the port ${chosen}. Check its targetPort`)
    return chosen
  }

  return ({ slices, labelsOf, serviceIn }) => {
    const found: Record<keyof SliceInstances, ServiceInstance[]> = { ready: [], notReady: [], leaving: [] }
    const filled = ofOneFamily(slices, rules).filter(({ endpoints }) => endpoints.length > 0)
    let isHeldBack = false
    for (const namespace of new Set(filled.map((slice) => slice.namespace))) {
      const [service, own] = [serviceIn(namespace), filled.filter((slice) => slice.namespace === namespace)]
      const portName = portNameIn(own, service)
      for (const slice of own) {
        const port = slice.ports.find(({ name }) => name === portName)
        if (!port) continue
        const secure = rules.secure ?? (service?.isSecured || looksSecure(slice, port, rules))
        for (const endpoint of slice.endpoints) {
          const state = stateOf(endpoint, rules)
          const labels = state && labelsOf(endpoint)
          const instance = labels && instanceOf(endpoint, slice, port, secure, labels)
          if (instance) found[state].push(instance)
          else isHeldBack ||= state !== undefined && !labels
        }
      }
    }
    return isHeldBack && found.ready.length === 0 ? undefined : found
  }
}

function stateOf({ conditions }: SliceEndpoint, { includeNotReady }: InstanceRules): keyof SliceInstances | undefined {
  const { ready, serving, terminating } = conditions ?? {}
  if (terminating) return serving === false ? undefined : 'leaving'
  return ready !== false ? 'ready' : includeNotReady ? 'notReady' : undefined
}

/** A dual-stack Service lists each pod twice. */
function ofOneFamily(slices: readonly Slice[], { family, eitherFamily }: InstanceRules): readonly Slice[] {
  const isOurs = ({ addressType }: Slice) => addressType === `IPv${family}`
  const hasOurs = slices.some((slice) => isOurs(slice) && slice.endpoints.length > 0)
  return hasOurs || !eitherFamily ? slices.filter((slice) => isOurs(slice) || slice.addressType === 'FQDN') : slices
}

function looksSecure({ labels }: Slice, port: TcpPort, { securePorts }: InstanceRules): boolean {
  return parseFlag(labels.secured ?? '') === true || speaksTls(port) || securePorts.includes(port.port)
}

function describe(
  { addresses, targetRef, zone, nodeName }: SliceEndpoint,
  { ports, namespace }: Slice,
  { port }: TcpPort,
  secure: boolean,
  labels: ObjectLabels,
): InstanceDescription {
  const numbers = Object.fromEntries(ports.flatMap((each) => (each.name ? [[`port.${each.name}`, each.port]] : [])))
  return {
    instanceId: targetRef?.name,
    host: addresses?.[0],
    port,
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
