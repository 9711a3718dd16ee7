// What is read of Kubernetes' objects. The server leaves out, or gives as null, whatever is empty.
export type ObjectLabels = Readonly<Record<string, string>>

export interface ApiObject {
  readonly metadata: {
    readonly name: string
    readonly namespace?: string
    readonly uid?: string
    readonly resourceVersion: string
    readonly labels?: ObjectLabels | null
    readonly annotations?: ObjectLabels | null
  }
  /** Of a Service, and of a pod. */
  readonly spec?: {
    readonly selector?: ObjectLabels | null
    readonly ports?: readonly SlicePort[] | null
    readonly nodeName?: string
  }
  /** The rest is an EndpointSlice's. */
  readonly addressType?: string
  readonly endpoints?: readonly SliceEndpoint[] | null
  readonly ports?: readonly SlicePort[] | null
}

export interface SliceEndpoint {
  readonly addresses?: readonly string[] | null
  readonly conditions?: {
    readonly ready?: boolean | null
    readonly serving?: boolean | null
    readonly terminating?: boolean | null
  }
  readonly targetRef?: {
    readonly kind?: string
    readonly name?: string
    readonly namespace?: string
    readonly uid?: string
  }
  readonly nodeName?: string
  readonly zone?: string
}

export interface SlicePort {
  readonly name?: string | null
  readonly port?: number | null
  readonly protocol?: string | null
  readonly appProtocol?: string | null
}

export const SERVICE_NAME_LABEL = 'kubernetes.io/service-name'
export const ZONE_LABEL = 'topology.kubernetes.io/zone'

export const keyOf = (namespace: string | undefined, name: string | undefined) => `${namespace}/${name}`

export const selectorOf = (labels: ObjectLabels) =>
  Object.entries(labels)
    .map(([key, value]) => `${key}=${value}`)
    .join(',')
