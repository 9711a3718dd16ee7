import type { DiscoveryClient, WatchContext } from '../../core/discovery.js'
import type { Environment } from '../../core/environment.js'
import { EvenkeelError } from '../../core/errors.js'
import type { ServiceInstance } from '../../core/instance.js'
import type { ServiceRegistry } from '../../core/registry.js'
import { closedError, listingFailure } from '../../discovery/errors.js'
import { recoveryGuard } from '../../discovery/recovery.js'
import { withDeadline } from '../../discovery/with-deadline.js'
import type { Observable } from '../../support/rx.js'
import type { RegistryWriter } from '../registration/entry.js'
import { KeptRegistration } from '../registration/kept-registration.js'
import { readRegistration } from '../registration/registered-instance.js'
import { closableWatches } from './closable.js'
import type { RegistrySettings } from './options.js'

/** A client of one registry: it finds services there, and registers this process's own. */
export interface Registry extends DiscoveryClient, ServiceRegistry {
  services(): Promise<readonly string[]>
  /** Deregisters what is still registered, ends every watch and closes the connections. It never rejects. */
  close(): Promise<void>
}

/** What differs from one registry to the next. */
export interface Adapter extends RegistryWriter {
  watch(serviceId: string, context: WatchContext): Observable<readonly ServiceInstance[]>
  services(): Promise<readonly string[]>
  close(): void | Promise<void>
}

/** A process that is closing does not wait long for a registry that is down: the entries there expire anyway. */
const FAREWELL_LIMIT = 2000

export function createRegistry(adapter: Adapter, settings: RegistrySettings, environment: Environment): Registry {
  const guard = recoveryGuard(settings.recoveryGrace)
  const watches = closableWatches(adapter.name, environment, (serviceId, context) =>
    guard(serviceId, adapter.watch(serviceId, context), context),
  )
  const registrations = new Map<string, KeptRegistration>()
  let closing: Promise<void> | undefined

  const close = async () => {
    watches.close()
    const farewells = Promise.allSettled([...registrations.values()].map((kept) => kept.deregister()))
    await withDeadline(environment.clock, FAREWELL_LIMIT, [], () => farewells).catch(() =>
      environment.log.warn(`closed before ${adapter.name} confirmed every deregistration`),
    )
    await adapter.close()
  }

  return {
    watch: watches.watch,
    async services() {
      if (closing) throw closedError(adapter.name)
      return adapter.services().catch(listingFailure)
    },
    async register(registration) {
      if (closing) throw closedError(adapter.name)
      const { wish, health } = readRegistration(registration, settings)
      const { instance } = wish
      const key = `${instance.serviceId}/${instance.instanceId}`
      const earlier = registrations.get(key)
      const kept = new KeptRegistration(wish, adapter, environment, () => {
        if (registrations.get(key) === kept) registrations.delete(key)
      })
      if (earlier?.active) {
        const message = `${key} is already registered by this client. Call update() on its handle to change it`
        throw new EvenkeelError('INVALID_ARGUMENT', message, { serviceId: instance.serviceId })
      }
      registrations.set(key, kept)
      // An earlier entry's removal that is still under way would take the new one with it.
      await kept.start(settings.failFast, health, earlier?.deregister())
      if (closing) throw closedError(adapter.name)
      return kept
    },
    close: () => (closing ??= close()),
  }
}
