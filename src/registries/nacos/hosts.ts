// Instances to and from the shape that Nacos gives them, which is the same over gRPC and HTTP.
import type { InstanceDescription, ServiceInstance } from '../../core/instance.js'
import type { EntryStatus } from '../registration/entry.js'

export interface NacosHost {
  readonly instanceId?: string
  readonly ip: string
  readonly port: number
  readonly weight: number
  readonly healthy: boolean
  readonly enabled: boolean
  readonly ephemeral: boolean
  readonly clusterName: string
  readonly metadata?: Readonly<Record<string, string>>
}

/** r-nacos takes a weight of exactly 1 for "leave it as it is". This is 1 to every reader, and it is taken. */
const NEARLY_ONE = 1.000001
/** Rounds that away, and with it the noise of a weight that was stored as a 32-bit float. */
const WEIGHT_DIGITS = 4

export function describeHost(host: NacosHost, clusters: readonly string[]): InstanceDescription | undefined {
  if (host.healthy === false || host.enabled === false) return undefined
  if (clusters.length > 0 && !clusters.includes(host.clusterName)) return undefined
  const weight = Number(Number(host.weight ?? 1).toFixed(WEIGHT_DIGITS))
  return {
    instanceId: host.instanceId || undefined,
    host: host.ip,
    port: host.port ?? 0,
    secure: String(host.metadata?.secure).toLowerCase() === 'true',
    // An operator's change is to Nacos's own weight, so that one counts, unless it is still the default.
    weight: weight === 1 ? undefined : weight,
    metadata: { ...host.metadata, 'nacos.cluster': host.clusterName },
  }
}

/** Makes the converter for one registration. */
export function hostWriter(clusterName: string): (instance: ServiceInstance, status?: EntryStatus) => NacosHost {
  let reweighted = false
  return ({ host, port, secure, weight, metadata }, status = 'up') => {
    reweighted ||= weight !== 1
    return {
      ip: host,
      port,
      weight: weight === 1 && reweighted ? NEARLY_ONE : weight,
      healthy: true,
      enabled: status === 'up',
      ephemeral: true,
      clusterName,
      metadata: { ...metadata, secure: String(secure) },
    }
  }
}
