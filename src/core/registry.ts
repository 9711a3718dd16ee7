import type { Duration } from '../support/time/duration.js'
import type { InstanceDescription, ServiceInstance } from './instance.js'

/** What can change while an instance is registered. */
export interface RegistrationChange {
  /** Also written to the metadata as `weight`, where Spring reads it. */
  readonly weight?: number
  /** In an update, keys that are left out keep their values, and `null` removes a key. */
  readonly metadata?: InstanceDescription['metadata']
  /** With `false` the instance stays registered, but gets no calls. Default true. */
  readonly inService?: boolean
}

export interface Registration extends RegistrationChange {
  readonly serviceId: string
  readonly port: number
  /** Defaults to this machine's address. */
  readonly host?: string
  /** Whether callers should use https. */
  readonly secure?: boolean
  /** Defaults to `serviceId-host-port`. */
  readonly instanceId?: string
  /** While this gives `false`, throws or takes longer than `healthInterval`, the instance gets no calls. */
  readonly health?: (signal: AbortSignal) => unknown
  /** Default 5s. */
  readonly healthInterval?: Duration
}

export interface RegistrationHandle {
  /** The instance as it is now meant to be registered. */
  readonly instance: ServiceInstance
  /** If the registry cannot be told now, this rejects, and the change is sent when it is back. */
  update(change: RegistrationChange): Promise<void>
  /** Stops the heartbeat and removes the instance. A second call gives the first one's outcome. */
  deregister(): Promise<void>
}

export interface ServiceRegistry {
  /** Registers an instance and keeps it registered, whatever the registry forgets, until `deregister()`. */
  register(registration: Registration): Promise<RegistrationHandle>
}
