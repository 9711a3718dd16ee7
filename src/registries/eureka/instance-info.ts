// Instances to and from Eureka's JSON, which is XML in all but syntax.
import type { InstanceDescription, ServiceInstance } from '../../core/instance.js'
import { ConfigError } from '../../core/parse-options.js'
import { isRecord } from '../../support/schema.js'
import type { EurekaSettings } from './options.js'

interface Port {
  readonly $: number | string
  readonly '@enabled': string | boolean
}

export interface InstanceInfo {
  readonly instanceId?: string
  readonly hostName: string
  readonly ipAddr: string
  readonly status: string
  /** One name, or several with commas. */
  readonly vipAddress?: string
  readonly port?: Port
  readonly securePort?: Port
  readonly metadata?: Readonly<Record<string, string>>
  readonly dataCenterInfo?: { readonly metadata?: Readonly<Record<string, string>> }
}

export interface Application {
  readonly name: string
  readonly instance?: InstanceInfo | readonly InstanceInfo[]
}

/** Old servers give a list of one as the bare item. */
export function listOf<T>(items: T | readonly T[] | undefined): readonly T[] {
  return items === undefined ? [] : ([items].flat() as T[])
}

/** The applications in an answer about one, or about many. */
export function applicationsOf(body: unknown): readonly Application[] {
  if (isRecord(body) && isRecord(body.application)) return [body.application as unknown as Application]
  if (isRecord(body) && isRecord(body.applications)) return listOf(body.applications.application as Application)
  throw new Error("Eureka's answer holds no applications; check that the url is Eureka's")
}

export function describeInfo(info: InstanceInfo, preferIpAddress: boolean): InstanceDescription | undefined {
  if (info.status !== 'UP') return undefined
  const secure = String(info.securePort?.['@enabled']) === 'true'
  const { '@class': _javaType, ...metadata } = info.metadata ?? {}
  return {
    instanceId: info.instanceId,
    host: preferIpAddress ? info.ipAddr : info.hostName,
    port: Number((secure ? info.securePort : info.port)?.$),
    secure,
    metadata: { zone: info.dataCenterInfo?.metadata?.['availability-zone'], ...metadata },
  }
}

/** Eureka also serves its registry as XML, where one key that is no element name spoils the document for all. */
export function checkMetadataKeys({ metadata }: ServiceInstance): void {
  const message = 'must be a key that starts with a letter, and holds only letters, digits and . _ -'
  const issues = Object.keys(metadata)
    .filter((key) => !/^[a-z_][\w.-]*$/i.test(key))
    .map((key) => ({ path: ['metadata', key], message }))
  if (issues.length > 0) throw new ConfigError('registration for Eureka', issues)
}

export function toInfo(
  instance: ServiceInstance,
  status: string,
  { zone, heartbeat, lease }: EurekaSettings,
  changedAt: number,
): object {
  const { serviceId, instanceId, host, port, secure, metadata } = instance
  return {
    instanceId,
    app: serviceId.toUpperCase(),
    // Spring finds a service by these, not by `app`.
    vipAddress: serviceId,
    secureVipAddress: serviceId,
    hostName: host,
    ipAddr: host,
    status,
    port: { $: port, '@enabled': String(!secure) },
    securePort: { $: port, '@enabled': String(secure) },
    dataCenterInfo: { '@class': 'com.netflix.appinfo.InstanceInfo$DefaultDataCenterInfo', name: 'MyOwn' },
    leaseInfo: { renewalIntervalInSecs: Math.ceil(heartbeat / 1000), durationInSecs: Math.ceil(lease / 1000) },
    metadata: { zone, ...metadata },
    lastDirtyTimestamp: String(changedAt),
  }
}
