// From the `discovery` section to clients, which outlive the version of the file that made them.
import { isDeepStrictEqual } from 'node:util'
import type * as v from 'valibot'
import type { DiscoveryClient } from '../../core/discovery.js'
import { EvenkeelError } from '../../core/errors.js'
import type { Logger } from '../../core/logger.js'
import type { ServiceRegistry } from '../../core/registry.js'
import { compositeDiscovery } from '../../discovery/composite.js'
import type { SnapshotOptions } from '../../discovery/snapshot/options.js'
import { snapshotDiscovery } from '../../discovery/snapshot/snapshot-discovery.js'
import { staticDiscovery } from '../../discovery/static.js'
import type { NacosOptions } from '../../registries/nacos/index.js'
import type { DISCOVERY_SCHEMAS } from '../schema/schema.js'

type Kind = keyof typeof DISCOVERY_SCHEMAS
type Data = { [Each in Kind]: v.InferInput<(typeof DISCOVERY_SCHEMAS)[Each]> }
type RegistryClient = DiscoveryClient & Partial<ServiceRegistry>

export type DiscoveryData = Partial<Data> & { readonly snapshot?: SnapshotOptions }

/** The sources of a file, asked in the order in which they are written. `register` goes to the first registry. */
export type ConfiguredDiscovery = Required<DiscoveryClient> & ServiceRegistry

const FACTORIES: { [Each in Kind]: (data: Data[Each], logger: Logger | undefined) => Promise<RegistryClient> } = {
  static: async (data) => staticDiscovery(data),
  consul: async (data, logger) =>
    (await import('../../registries/consul/index.js')).consulDiscovery({ ...data, logger }),
  nacos: async (data, logger) =>
    (await import('../../registries/nacos/index.js')).nacosDiscovery({ ...data, logger } as NacosOptions),
  eureka: async (data, logger) =>
    (await import('../../registries/eureka/index.js')).eurekaDiscovery({ ...data, logger }),
  dns: async (data, logger) => (await import('../../registries/dns/index.js')).dnsDiscovery({ ...data, logger }),
  kubernetes: async (data, logger) =>
    (await import('../../registries/kubernetes/index.js')).kubernetesDiscovery({ ...data, logger }),
  zookeeper: async (data, logger) =>
    (await import('../../registries/zookeeper/index.js')).zookeeperDiscovery({ ...data, logger }),
}

interface Source {
  readonly kind: Kind
  readonly data: unknown
  readonly client: RegistryClient
}

interface Version {
  readonly sources: readonly Source[]
  readonly snapshot: SnapshotOptions | undefined
  readonly discovery: ConfiguredDiscovery
}

/**
 * The clients behind the versions of one configuration. The balancer closes a discovery when it takes another, so
 * while a new version is on offer, the sources that it shares with the old one are spared, registrations and all.
 */
export class ClientPool {
  readonly #logger: Logger | undefined
  #open: readonly Source[] = []
  #latest: Version | undefined
  #offered: Version | undefined

  constructor(logger: Logger | undefined) {
    this.#logger = logger
  }

  /** Calls `take` with the discovery for `data`: the same object as last time, if the data is the same. */
  async offer<T>({ snapshot, ...data }: DiscoveryData, take: (discovery: ConfiguredDiscovery) => T): Promise<T> {
    const sources: Source[] = []
    for (const kind of Object.keys(data) as Kind[]) sources.push(await this.#sourceFor(kind, data[kind] as Data[Kind]))
    if (!this.#latest || !isSame(this.#latest, { sources, snapshot })) {
      this.#latest = { sources, snapshot, discovery: this.#combine(sources, snapshot) }
    }
    this.#offered = this.#latest
    try {
      return take(this.#offered.discovery)
    } finally {
      this.#offered = undefined
    }
  }

  async #sourceFor<Each extends Kind>(kind: Each, data: Data[Each]): Promise<Source> {
    const known = this.#open.find((source) => source.kind === kind && isDeepStrictEqual(source.data, data))
    if (known) return known
    const source = { kind, data, client: await FACTORIES[kind](data, this.#logger) }
    this.#open = [...this.#open, source]
    return source
  }

  #combine(sources: readonly Source[], snapshot: SnapshotOptions | undefined): ConfiguredDiscovery {
    const clients = sources.map(({ client }) => client)
    const all = compositeDiscovery(clients)
    const watcher = clients.length === 1 ? (clients[0] as RegistryClient) : all
    const live: DiscoveryClient = {
      ...all,
      watch: (serviceId, context) => watcher.watch(serviceId, context),
      close: () => this.#closeAllBut(this.#offered?.sources ?? []),
    }
    return {
      ...((snapshot ? snapshotDiscovery(live, snapshot) : live) as Required<DiscoveryClient>),
      register: async (registration) => {
        // Whoever holds the first version's discovery still means the registry that is in force.
        const registry = [...sources, ...this.#open].find(
          (source) => source.client.register && this.#open.includes(source),
        )
        if (registry?.client.register) return registry.client.register(registration)
        throw new EvenkeelError(
          'REGISTRATION_FAILED',
          'The configuration names no registry to register with, or its client has been closed.',
        )
      },
    }
  }

  async #closeAllBut(spared: readonly Source[]): Promise<void> {
    const closing = this.#open.filter((source) => !spared.includes(source))
    this.#open = spared
    await Promise.all(closing.map(async ({ client }) => client.close?.()))
  }
}

function isSame(version: Version, { sources, snapshot }: Omit<Version, 'discovery'>): boolean {
  return (
    version.sources.length === sources.length &&
    version.sources.every((source, index) => source === sources[index]) &&
    isDeepStrictEqual(version.snapshot, snapshot)
  )
}
