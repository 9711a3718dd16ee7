import type { WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import type { ServiceInstance } from '../../core/instance.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { Observable, type Subscriber } from '../../support/rx.js'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { jsonOf } from '../adapter/answers.js'
import { byServiceName } from '../adapter/options.js'
import type { Adapter } from '../adapter/registry.js'
import { ConsulAgent, type ConsulAnswer, consulRefusal, wasFiltered } from './agent.js'
import { blockingQuery } from './blocking-query.js'
import { checkMeta, consulEntry, heartbeatOf } from './entry.js'
import { describeEntry, type HealthEntry } from './health.js'
import type { ConsulSettings } from './options.js'

export function consulAdapter(settings: ConsulSettings, { clock }: Environment): Adapter {
  const agent = new ConsulAgent(settings, clock)
  const { datacenter, consistency, queryTags, passingOnly, wait, token } = settings
  const optionsOf = byServiceName(settings.services)
  const readQuery = { dc: datacenter, ...(consistency !== 'default' && { [consistency]: '' }) }

  /** Every service that the token may see, with its tags. */
  async function catalog(): Promise<[string, unknown][]> {
    const answer = await agent.request({ method: 'GET', path: '/catalog/services', query: readQuery })
    const services = jsonOf('Consul', answer)
    if (!isRecord(services)) throw new Error("Consul's answer is not a list of services")
    // Consul lists itself, so an empty catalog is one from which everything was withheld.
    if (Object.keys(services).length === 0 && (wasFiltered(answer) || mayBeFiltered(answer))) {
      throw consulRefusal(token ? 'the token may see no service' : 'no service can be seen without a token')
    }
    return Object.entries(services)
  }

  // Consul does not tell an anonymous caller that it left something out.
  const mayBeFiltered = ({ headers }: ConsulAnswer) => !token && headers['x-consul-default-acl-policy'] === 'deny'

  async function follow(
    serviceId: string,
    context: WatchContext,
    subscriber: Subscriber<readonly ServiceInstance[]>,
    signal: AbortSignal,
  ): Promise<void> {
    const toInstances = validInstances(serviceId, context.log, (entry: HealthEntry) =>
      describeEntry(entry, passingOnly),
    )
    // Consul itself matches a service's name in any letter case.
    const path = `/health/service/${encodeURIComponent(serviceId)}`
    const { datacenter: dc = datacenter, queryTags: tags = queryTags } = optionsOf(serviceId) ?? {}
    const query = { ...readQuery, dc, tag: tags.length > 0 ? tags : undefined }
    let first = true
    for await (let answer of blockingQuery(agent, { path, query, signal }, wait, context.clock)) {
      let entries = jsonOf('Consul', answer) as HealthEntry[]
      // The streaming backend, which serves the queries that block, never marks an answer as filtered.
      if (token && !first && entries?.length === 0) {
        answer = await agent.request({ method: 'GET', path, query, signal })
        entries = jsonOf('Consul', answer) as HealthEntry[]
      }
      const instances = toInstances(entries)
      // Without the right to read, the answer is an empty list with status 200.
      if (entries.length === 0 && wasFiltered(answer)) throw consulRefusal(`the token may not see ${quote(serviceId)}`)
      if (entries.length === 0 && first && mayBeFiltered(answer)) await catalog()
      first = false
      subscriber.next(instances)
    }
  }

  return {
    name: 'Consul',
    heartbeat: () => heartbeatOf(settings),
    recordOf: ({ instanceId }) => [settings.url, settings.namespace, settings.partition, instanceId],
    watch: (serviceId, context) =>
      new Observable((subscriber) => {
        const stop = new AbortController()
        follow(serviceId, context, subscriber, stop.signal).catch((error) => subscriber.error(error))
        return () => stop.abort()
      }),
    async services() {
      const isWanted = (tags: unknown) => queryTags.every((tag) => Array.isArray(tags) && tags.includes(tag))
      const found = (await catalog()).filter(([name, tags]) => name !== 'consul' && isWanted(tags) && !optionsOf(name))
      return [...found.map(([name]) => name), ...Object.keys(settings.services)]
    },
    check: checkMeta,
    entry: () => consulEntry(agent, settings, clock),
    close: () => agent.close(),
  }
}
