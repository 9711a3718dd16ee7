// The simple discovery client, and the client settings of Nacos, Consul, ZooKeeper and Eureka.
import { parseDuration } from '../../support/time/duration.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { consulToken, consulUrl, importedLocation } from './consul-connection.js'
import { carryKubernetes } from './kubernetes.js'
import { accessKeyNames, nacosAddress, nacosKeys } from './nacos-connection.js'
import type { OptionWriter } from './option-writer.js'

interface Family {
  readonly kind: string
  readonly prefix: string
  /** Below the prefix. Any of them that is false turns the family off. */
  readonly switches: readonly string[]
  readonly addresses: readonly string[]
  readonly order: string
  /** Keys that describe the Spring application's own instance. */
  readonly registration: readonly [section: string, keys: string]
  readonly carry: (family: PropertyTree, writer: OptionWriter, root: PropertyTree) => void
}

const ABOUT_REGISTRATION = 'only the register() of bootstrap() reads it, for the first registry'

const FAMILIES: readonly Family[] = [
  {
    kind: 'nacos',
    prefix: 'spring.cloud.nacos',
    switches: ['discovery.enabled'],
    addresses: ['server-addr', 'discovery.server-addr', 'discovery.endpoint'],
    order: 'discovery.order',
    registration: ['discovery', 'service ip port weight metadata secure register-enabled instance-enabled ephemeral'],
    carry: nacos,
  },
  {
    kind: 'consul',
    prefix: 'spring.cloud.consul',
    addresses: ['host'],
    switches: ['enabled', 'discovery.enabled'],
    order: 'discovery.order',
    registration: [
      'discovery',
      'service-name instance-id hostname ip-address prefer-ip-address port scheme metadata register deregister instance-zone',
    ],
    carry: consul,
  },
  {
    kind: 'zookeeper',
    prefix: 'spring.cloud.zookeeper',
    addresses: ['connect-string'],
    switches: ['enabled', 'discovery.enabled'],
    order: 'discovery.order',
    registration: ['discovery', 'instance-id instance-host instance-port instance-ssl-port metadata register'],
    carry: zookeeper,
  },
  {
    kind: 'eureka',
    prefix: 'eureka',
    addresses: ['client.service-url.default-zone'],
    switches: ['client.enabled'],
    order: 'client.order',
    registration: [
      'instance',
      'appname instance-id hostname ip-address prefer-ip-address non-secure-port secure-port metadata-map',
    ],
    carry: eureka,
  },
]

/** Writes the sources in the order in which Spring would ask them, and gives the kinds of registry among them. */
export function carryDiscovery(root: PropertyTree, discovery: OptionWriter): string[] {
  const allOff = root.at('spring.cloud.discovery.enabled').flag() === false
  const simple = root.at('spring.cloud.discovery.client.simple')
  const sources: { order: number; kind?: string; carry: () => void }[] = []
  const ownKeys = (family: PropertyTree) => {
    const others = new Set([...family.at('config').properties, ...family.at('server').properties])
    return family.properties.filter((property) => !others.has(property))
  }
  const short = root.at('spring.nacos')
  const familyAt = (prefix: string) =>
    prefix.endsWith('.nacos') && ownKeys(root.at(prefix)).length === 0 && short.at('discovery').exists
      ? short
      : root.at(prefix)
  const namesSource =
    [simple, root.at('evenkeel.discovery')].some(({ exists }) => exists) ||
    FAMILIES.some(({ prefix }) => ownKeys(familyAt(prefix)).length > 0)

  for (const { kind, prefix, switches, addresses, order, registration, carry } of FAMILIES) {
    const family = familyAt(prefix)
    const [section, keys] = registration
    for (const key of keys.split(' ')) root.at(prefix).at(section).at(key).explain(ABOUT_REGISTRATION)
    const own = ownKeys(family)
    // A variable alone adds a registry only to a file that has no source, since it may be meant for another process.
    if (own.length === 0 && (namesSource || !addresses.some((key) => family.at(key).exists))) continue
    if (allOff || switches.some((name) => family.at(name).flag() === false)) {
      family.accept(own)
      continue
    }
    const writer = discovery.at(kind)
    const carryAll = () => {
      carry(family, writer, root)
      network(root.at('spring.cloud.inetutils'), writer)
    }
    sources.push({ order: family.at(order).integer() ?? 0, kind, carry: carryAll })
  }
  const kubernetes = carryKubernetes(root, discovery.at('kubernetes'), { allOff, isOnlySource: !namesSource })
  if (kubernetes) sources.push({ ...kubernetes, kind: 'kubernetes' })
  sources.push({ order: simple.at('order').integer() ?? 0, carry: () => instances(simple, discovery.at('static')) })
  for (const { carry } of sources.sort((a, b) => a.order - b.order)) carry()
  return sources.flatMap(({ kind }) => kind ?? [])
}

function instances(simple: PropertyTree, writer: OptionWriter): void {
  for (const [serviceId, list] of simple.at('instances').dottedEntries()) {
    const items = list.items()
    if (items.length === 0 && list.list().length === 0) writer.child(serviceId).set([], list)
    else if (items.length === 0) list.decline('each instance needs a "uri"')
    for (const [index, item] of items.entries()) {
      const instance = writer.child(serviceId).child(index)
      const uri = item.at('uri')
      // Spring ignores the path, too.
      instance.at('url').set(uri.text()?.replace(/^(\w+:\/\/[^/?#]*).*/s, '$1'), uri)
      instance.copy(item, { port: 'port', secure: 'secure', 'instance-id': 'instanceId', host: 'host' })
      item.at('service-id').accept()
      for (const [key, value] of item.at('metadata').dottedEntries()) {
        instance
          .at('metadata')
          .child(key)
          .set(value.text() ?? '', value)
      }
    }
  }
}

function network(inetutils: PropertyTree, writer: OptionWriter): void {
  const preferred = inetutils.at('preferred-networks')
  writer.at('ignoredInterfaces').copyList(inetutils.at('ignored-interfaces'))
  if (preferred.list().every((each) => /^[\d.]+$/.test(each))) writer.at('preferredNetworks').copyList(preferred)
  else preferred.decline('networks are matched by their leading octets, not by regular expressions')
}

function nacos(family: PropertyTree, writer: OptionWriter, root: PropertyTree): void {
  const discovery = nacosKeys(root, 'discovery.')
  const shared = { at: (name: string) => discovery.at(name).or(nacosKeys(root).at(name)) }
  const address = shared.at('server-addr')
  for (const [key, value] of Object.entries(nacosAddress(address, discovery, root)))
    writer.at(key).set(value, (key === 'endpoint' ? discovery.at(key) : address).or(family))
  writer.copy(shared, { username: 'username', password: 'password' })
  writer.copy(discovery, accessKeyNames(discovery))
  for (const name of ['server-addr', 'username', 'password']) family.at(name).accept()
  const protection = discovery.at('naming-push-empty-protection')
  protection.explain(
    'an empty list is doubted while its instances answer. Set recoveryGrace to 0 to believe it at once',
  )
  protection.acceptIf(true)
  writer.copy(discovery, {
    namespace: 'namespace',
    group: 'group',
    'cluster-name': 'cluster',
    'context-path': 'contextPath',
    'heart-beat-interval': 'heartbeat',
    'fail-fast': 'failFast',
  })
  discovery.at('watch.enabled').acceptIf(true)
}

function consul(family: PropertyTree, writer: OptionWriter, root: PropertyTree): void {
  const discovery = family.at('discovery')
  writer.at('url').set(consulUrl(family, importedLocation(root)), family.at('host').or(family))
  const token = consulToken(root, 'discovery')
  const consistency = discovery.at('consistency-mode')
  writer.at('token').set(token.text(), token)
  writer.at('consistency').set(consistency.text()?.toLowerCase(), consistency)
  writer.at('queryTags').copyList(discovery.at('default-query-tag'))
  writer.at('tags').copyList(discovery.at('tags'))
  const serviceOf = (serviceId: string) => writer.at('services').child(serviceId)
  for (const [serviceId, datacenter] of discovery.at('datacenters').dottedEntries())
    serviceOf(serviceId).at('datacenter').set(datacenter.text(), datacenter)
  for (const [serviceId, tags] of discovery.at('server-list-query-tags').dottedEntries())
    serviceOf(serviceId).at('queryTags').copyList(tags)
  writer.copy(discovery, { 'query-passing': 'passingOnly', 'fail-fast': 'failFast' })

  const check = writer.at('check')
  const critical = discovery.at('health-check-critical-timeout')
  // Consul itself takes anything shorter for a minute.
  const tooShort = (parseDuration(critical.text() ?? '') ?? Number.POSITIVE_INFINITY) < 60_000
  check.at('deregisterAfter').set(tooShort ? '1m' : critical.text(), critical)
  if (discovery.at('heartbeat.enabled').flag()) {
    const ttl = discovery.at('heartbeat.ttl')
    return check.at('ttl').set(ttl.text()?.replace(/^\d+$/, '$&s'), ttl)
  }
  const checkPath = discovery.at('health-check-path')
  check.at('path').set(checkPath.text()?.replace(/^\/*/, '/'), checkPath)
  check.copy(discovery, {
    'health-check-interval': 'interval',
    'health-check-timeout': 'timeout',
    'health-check-tls-skip-verify': 'tlsSkipVerify',
  })
}

function zookeeper(family: PropertyTree, writer: OptionWriter): void {
  const address = family.at('connect-string')
  writer.at('connectString').set(address.text() ?? 'localhost:2181', address.or(family))
  writer.copy(family, {
    'discovery.root': 'root',
    'session-timeout': 'sessionTimeout',
    'connection-timeout': 'timeout',
  })
}

function eureka(family: PropertyTree, writer: OptionWriter): void {
  const seconds = (name: string, from: PropertyTree) => writer.at(name).set(from.text()?.replace(/^\d+$/, '$&s'), from)
  eurekaUrl(family, writer.at('url'))
  seconds('interval', family.at('client.registry-fetch-interval-seconds'))
  seconds('timeout', family.at('client.eureka-server-read-timeout-seconds'))
  family.at('client.fetch-registry').acceptIf(true)
  family.at('client.filter-only-up-instances').acceptIf(true)
  // It is about registering, and an instance registers under its address anyway.
  family.at('instance.prefer-ip-address').acceptIf(true)
  family.at('client.register-with-eureka').explain(ABOUT_REGISTRATION)

  const heartbeat = family.at('instance.lease-renewal-interval-in-seconds')
  const lease = family.at('instance.lease-expiration-duration-in-seconds')
  if ((heartbeat.integer() ?? 30) < (lease.integer() ?? 90)) {
    seconds('heartbeat', heartbeat)
    seconds('lease', lease)
  } else {
    for (const each of [heartbeat, lease]) each.decline('the lease would run out before it is renewed')
  }
}

/** The servers of the region's zones, in their order. A zone without any has those of the default zone. */
function eurekaUrl(family: PropertyTree, writer: OptionWriter): void {
  const regions = family.at('client.availability-zones')
  const zones = regions.exists ? regions.child(family.at('client.region').text() ?? 'us-east-1').list() : []
  const urls = family.at('client.service-url')
  const fallback = urls.child('default-zone')
  const chosen = zones.map((zone) => urls.child(zone).or(fallback)).filter(({ exists }) => exists)
  const [first = fallback, ...others] = new Set(chosen)
  const addresses = [first, ...others].flatMap((url) => url.text() ?? [])
  writer.set(addresses.join(',') || 'http://localhost:8761/eureka', first.or(family))
}
