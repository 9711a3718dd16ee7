// Instances to and from the JSON of Curator's service discovery, with Spring Cloud ZooKeeper's payload.

import type { InstanceDescription, ServiceInstance } from '../../core/instance.js'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'

interface CuratorInstance {
  readonly id?: string
  readonly address?: string
  readonly port?: number | null
  readonly sslPort?: number | null
  readonly enabled?: boolean
  readonly payload?: { readonly metadata?: Readonly<Record<string, string>> | null } | null
}

/** Java's lookup of a whole service fails on one node whose payload names another class, or none. */
const PAYLOAD_CLASS = 'org.springframework.cloud.zookeeper.discovery.ZookeeperInstance'
const URI_PARTS = ['scheme', '://', 'address', ':', 'port'].map((value) => ({ value, variable: /\w/.test(value) }))

export function describeNode([path, data]: readonly [string, Buffer]): InstanceDescription | undefined {
  const { id, address, port, sslPort, enabled, payload } = parseNode(path, data)
  const metadata = payload?.metadata ?? {}
  if (enabled === false || (metadata.instance_status || 'UP').toUpperCase() !== 'UP') return undefined
  return {
    instanceId: id ?? undefined,
    host: address,
    port: sslPort || triplePortIn(metadata) || port || 0,
    secure: typeof sslPort === 'number',
    metadata,
  }
}

/** A Dubbo provider with several protocols may give the port of one that speaks no HTTP, and lists them all here. */
function triplePortIn({ 'dubbo.endpoints': listed }: Readonly<Record<string, string>>): number | undefined {
  try {
    const endpoints: { protocol?: string; port?: number }[] = JSON.parse(listed ?? '[]')
    return endpoints.find(({ protocol }) => protocol === 'tri' || protocol === 'triple')?.port
  } catch {
    return undefined
  }
}

export function toNode(
  { serviceId, instanceId, host, port, secure, metadata }: ServiceInstance,
  isUp: boolean,
  since: number,
): Buffer {
  const node = {
    name: serviceId,
    id: instanceId,
    address: host,
    // Java takes the scheme from `sslPort`, but builds the URI with `port`.
    port,
    sslPort: secure ? port : null,
    payload: {
      '@class': PAYLOAD_CLASS,
      id: instanceId,
      name: serviceId,
      metadata: { instance_status: 'UP', ...metadata, ...(!isUp && { instance_status: 'OUT_OF_SERVICE' }) },
    },
    registrationTimeUTC: since,
    serviceType: 'DYNAMIC',
    uriSpec: { parts: URI_PARTS },
  }
  return Buffer.from(JSON.stringify(node))
}

function parseNode(path: string, data: Buffer): CuratorInstance {
  try {
    const node: unknown = JSON.parse(new TextDecoder().decode(data))
    if (isRecord(node)) return node
  } catch {
    // The parser's own message would quote the data, and not say where it is.
  }
  throw new Error(`The node ${quote(path)} does not hold a JSON object`)
}
