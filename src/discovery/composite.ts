import type { DiscoveryClient, WatchContext } from '../core/discovery.js'
import { createEnvironment } from '../core/environment.js'
import type { ServiceInstance } from '../core/instance.js'
import { parseOptions } from '../core/parse-options.js'
import { Observable, type Subscriber } from '../support/rx.js'
import { implementing, list } from '../support/schema.js'
import { keepSubscribed } from './resubscribe.js'

interface Source {
  instances?: readonly ServiceInstance[]
  failure?: { error: unknown; age?: number }
}

export const discoveryClientSchema = implementing<DiscoveryClient>(
  'a DiscoveryClient, such as staticDiscovery({ … })',
  'watch',
)

/** Several sources as one. For each service, the first source in order that has instances answers. */
export function compositeDiscovery(
  ...sources: readonly (DiscoveryClient | readonly DiscoveryClient[])[]
): DiscoveryClient {
  const clients = parseOptions(list(discoveryClientSchema), sources.flat(), 'compositeDiscovery sources')
  return {
    watch: (serviceId, context) => new Observable((subscriber) => watchAll(clients, serviceId, subscriber, context)),
    async services() {
      const names = (await Promise.all(clients.map((client) => client.services?.() ?? []))).flat()
      return [...new Map(names.map((name) => [name.toLowerCase(), name])).values()]
    },
    knows: (serviceId) => clients.some((client) => client.knows?.(serviceId)),
    async close() {
      await Promise.all(clients.map(async (client) => client.close?.()))
    },
  }
}

function watchAll(
  clients: readonly DiscoveryClient[],
  serviceId: string,
  subscriber: Subscriber<readonly ServiceInstance[]>,
  context: WatchContext | undefined,
): void {
  const environment = context ?? createEnvironment()
  const sources: Source[] = clients.map(() => ({}))

  const publish = () => {
    for (const { instances, failure } of sources) {
      // A source that has not spoken yet may outrank the ones after it.
      if (!instances && !failure) return
      if (!instances?.length) continue
      subscriber.next(instances)
      if (failure) context?.stale(failure.error, failure.age)
      return
    }
    // "No instances" is an answer only if every source gave it.
    const failure = sources.find((source) => source.failure)?.failure
    if (failure) subscriber.error(failure.error)
    else subscriber.next([])
  }

  for (const [index, client] of clients.entries()) {
    const update = (source: Source) => {
      sources[index] = source
      publish()
    }
    const stale = (error: unknown, age?: number) => update({ ...sources[index], failure: { error, age } })
    const open = () => client.watch(serviceId, { ...environment, stale })
    subscriber.add(keepSubscribed(open, (instances) => update({ instances }), stale, environment))
  }
  if (clients.length === 0) publish()
}
