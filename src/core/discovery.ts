import type { Observable } from '../support/rx.js'
import type { Environment } from './environment.js'
import type { ServiceInstance } from './instance.js'

/** What the balancer lends to a watch. */
export interface WatchContext extends Environment {
  /**
   * Says that the list emitted last can no longer be confirmed, without ending the watch. The next list clears it.
   * `age` is how many milliseconds ago it last was confirmed, if that is earlier than now.
   */
  stale(error: unknown, age?: number): void
  /** Emits when calls fail as if the list were out of date, at most once a second. A source that polls should ask now. */
  readonly refreshes?: Observable<void>
  /** Says in which zone this process runs. It counts unless the balancer's options name one. */
  locate?(zone: string): void
}

export interface DiscoveryClient {
  /**
   * The current list, and then each change. An empty list is an answer. A failure is an error, never an empty list:
   * the balancer keeps the last list and subscribes again. `serviceId` may come in any letter case.
   */
  watch(serviceId: string, context?: WatchContext): Observable<readonly ServiceInstance[]>
  services?(): Promise<readonly string[]>
  /** Whether the name is known without asking anyone. Such a name is a service even if it has a dot. */
  knows?(serviceId: string): boolean
  close?(): void | Promise<void>
}
