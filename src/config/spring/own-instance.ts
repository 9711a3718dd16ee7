// How a Spring application describes itself to its registry.

import type { Registration } from '../../core/registry.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { ConfigProblem } from '../problems.js'
import type { Placeholders } from '../properties/placeholders.js'
import type { Property } from '../properties/property.js'
import { type PropertyTree, Reading } from '../properties/property-tree.js'

export interface OwnInstance {
  readonly enabled: boolean
  readonly fields: Partial<Registration>
  /** Why a field could not be read. That matters only to someone who registers without giving it. */
  readonly problems: Readonly<Record<string, readonly ConfigProblem[]>>
  /** Values that only Java can fill in, and that a registration can do without. */
  readonly skipped: readonly ConfigProblem[]
  readonly read: readonly Property[]
}

type Field = 'enabled' | 'serviceId' | 'host' | 'port' | 'secure' | 'weight' | 'instanceId' | 'metadata' | 'zone'

/** For each registry, its prefix and the keys below it. Of several, the first that is set counts. */
const KEYS: Readonly<Record<string, readonly [string, Partial<Record<Field, string>>]>> = {
  nacos: [
    'spring.cloud.nacos.discovery',
    {
      enabled: 'register-enabled',
      serviceId: 'service',
      host: 'ip',
      port: 'port',
      secure: 'secure',
      weight: 'weight',
      metadata: 'metadata',
    },
  ],
  consul: [
    'spring.cloud.consul.discovery',
    {
      enabled: 'register',
      serviceId: 'service-name',
      host: 'hostname ip-address',
      port: 'port',
      secure: 'scheme',
      instanceId: 'instance-id',
      metadata: 'metadata',
      zone: 'instance-zone',
    },
  ],
  zookeeper: [
    'spring.cloud.zookeeper.discovery',
    {
      enabled: 'register',
      host: 'instance-host',
      port: 'instance-ssl-port instance-port',
      secure: 'instance-ssl-port',
      instanceId: 'instance-id',
      metadata: 'metadata',
    },
  ],
  eureka: [
    'eureka',
    {
      enabled: 'client.register-with-eureka',
      serviceId: 'instance.appname',
      host: 'instance.hostname instance.ip-address',
      port: 'instance.non-secure-port',
      secure: 'instance.secure-port-enabled',
      instanceId: 'instance.instance-id',
      metadata: 'instance.metadata-map',
    },
  ],
}

/** `kind` is the registry that it registers with. */
export function readOwnInstance(properties: readonly Property[], placeholders: Placeholders, kind = ''): OwnInstance {
  const reading = new Reading(properties, placeholders)
  const { root } = reading
  const [prefix = 'spring', keys = {}] = KEYS[kind] ?? []
  const section = root.at(prefix)
  const problems: Record<string, ConfigProblem[]> = {}
  const skipped: ConfigProblem[] = []
  const treeOf = (field: Field, ...usual: PropertyTree[]) =>
    [...(keys[field]?.split(' ') ?? []).map((key) => section.at(key)), ...usual].find(({ exists }) => exists)
  /** Gives `undefined` for a value that cannot be read, and notes why. */
  const read = <T>(field: string, tree: PropertyTree | undefined, get: (tree: PropertyTree) => T): T | undefined => {
    const value = tree && get(tree)
    const found = reading.problems.splice(0)
    if (found.length === 0) return value
    if (field !== 'instanceId' && field !== 'metadata') problems[field] = found
    else skipped.push(...found.map((each) => ({ ...each, message: `${each.message}, so it is not registered` })))
    return undefined
  }
  const text = (tree: PropertyTree) => tree.text()

  const isSecure = (tree: PropertyTree) => parseFlag(tree.text() ?? '') ?? /^(?:https|\d+)$/i.test(tree.text() ?? '')
  const secure = read('secure', treeOf('secure'), isSecure)
  const preferIp = section.at(kind === 'eureka' ? 'instance.prefer-ip-address' : 'prefer-ip-address')
  const address = section.at(kind === 'eureka' ? 'instance.ip-address' : 'ip-address')
  treeOf('host')?.accept()
  const host = read('host', preferIp, (tree) => tree.flag()) ? address : treeOf('host')
  const securePort = kind === 'eureka' && secure ? section.at('instance.secure-port') : undefined
  const port = securePort?.exists ? securePort : treeOf('port', root.at('server.port'))
  const metadata = [...(treeOf('metadata')?.dottedEntries() ?? []), ['zone', treeOf('zone')] as const]
  const fields = {
    serviceId: read('serviceId', treeOf('serviceId', root.at('spring.application.name')), text),
    host: read('host', host, text),
    port: port ? read('port', port, (tree) => tree.integer()) : 8080,
    secure,
    weight: read('weight', treeOf('weight'), (tree) => tree.parsed((each) => Number(each), 'must be a number')),
    instanceId: read('instanceId', treeOf('instanceId'), text),
    metadata: withoutUndefined(Object.fromEntries(metadata.map(([key, tree]) => [key, read('metadata', tree, text)]))),
  }
  const switches = [treeOf('enabled'), root.at('spring.cloud.service-registry.auto-registration.enabled')]
  // Kubernetes lists a pod by itself.
  const enabled =
    kind !== 'kubernetes' && !switches.map((tree) => read('enabled', tree, (each) => each.flag())).includes(false)
  for (const key of ['ephemeral', 'instance-enabled', 'deregister']) section.at(key).acceptIf(true)
  return { enabled, fields: withoutUndefined(fields), problems, skipped, read: [...reading.honoured] }
}

function withoutUndefined<Values extends object>(values: Values): Values {
  return Object.fromEntries(Object.entries(values).filter(([, value]) => value !== undefined)) as Values
}
