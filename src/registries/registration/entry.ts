import type { ServiceInstance } from '../../core/instance.js'

/** `out-of-service` is by the program's own word, and `down` by its health function. */
export type EntryStatus = 'up' | 'out-of-service' | 'down'

/** One instance's record in a registry. No two calls overlap, and each ends within a deadline. */
export interface RegistryEntry {
  /** Creates the record or replaces it. */
  write(instance: ServiceInstance, status: EntryStatus): Promise<void>
  /** The heartbeat. It gives false if the record has to be written again. */
  renew(instance: ServiceInstance, status: EntryStatus): Promise<boolean>
  /** Succeeds too if the record is already gone. It is the last call. */
  remove(instance: ServiceInstance): Promise<void>
  /** For a record that is tied to this process's connection: the last call, once other processes have taken it over. */
  release?(instance: ServiceInstance): Promise<void>
}

export interface RegistryWriter {
  /** The registry's name, for messages. */
  readonly name: string
  /** Milliseconds between renewals. */
  heartbeat(instance: ServiceInstance): number
  /** Names the instance's record among those of all registries, so that processes can tell that they share it. */
  recordOf?(instance: ServiceInstance): readonly unknown[]
  /** Throws if this registry cannot hold the instance. */
  check?(instance: ServiceInstance): void
  /** `wake` brings the next heartbeat forward, for an entry that learns by itself that it is in danger. */
  entry(wake: () => void): RegistryEntry
}
