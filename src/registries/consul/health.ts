import { createInstance, type InstanceDescription } from '../../core/instance.js'

/** One element of the answer of `/v1/health/service/<name>`. */
export interface HealthEntry {
  readonly Node: { readonly Node: string; readonly Address: string }
  readonly Service: {
    readonly ID: string
    readonly Address?: string
    readonly Port?: number
    readonly Tags?: readonly string[] | null
    readonly Meta?: Readonly<Record<string, string>> | null
    readonly Weights?: { readonly Passing: number; readonly Warning: number } | null
  }
  /** The node's checks and the service's. Maintenance shows as a critical one. */
  readonly Checks?: readonly { readonly Status: string }[] | null
}

export function describeEntry(
  { Node, Service, Checks }: HealthEntry,
  passingOnly: boolean,
): InstanceDescription | undefined {
  const troubles = (Checks ?? []).filter(({ Status }) => Status !== 'passing')
  if (troubles.some(({ Status }) => passingOnly || Status !== 'warning')) return undefined

  const metadata = { ...metadataInTags(Service.Tags ?? []), ...Service.Meta }
  const description = {
    // An id is unique only on its own agent.
    instanceId: `${Node.Node}/${Service.ID}`,
    host: Service.Address || Node.Address,
    port: Service.Port ?? 0,
    secure: metadata.secure?.toLowerCase() === 'true',
    metadata,
  }
  const passing = Service.Weights?.Passing || 1
  // The metadata is what Spring reads, and it can hold zero and fractions, which Consul's own weight cannot.
  const weight = metadata.weight === undefined ? passing : createInstance(Service.ID, description).weight
  return { ...description, weight: troubles.length > 0 ? (weight * (Service.Weights?.Warning ?? 1)) / passing : weight }
}

/** Spring Cloud Consul before version 3 wrote its metadata as `key=value` tags. */
function metadataInTags(tags: readonly string[]): Record<string, string> {
  const pairs = tags.map((tag) => /^([^=]+)=(.*)$/s.exec(tag)).filter((match) => match !== null)
  return Object.fromEntries(pairs.map(([, key, value]) => [key, value]))
}
