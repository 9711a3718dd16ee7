import type { Observable } from '../support/rx.js'
import type { InstanceList, ServiceInstance } from './instance.js'
import type { LoadBalancerRequest } from './request.js'

/** One link of the chain that narrows a service's instances to the candidates for a request. */
export interface ServiceInstanceListSupplier {
  /** Shown by `explain`. */
  readonly name?: string
  /** The service's current list, and then each change. */
  readonly changes: Observable<InstanceList>
  /**
   * Some of the delegate's instances for the same `request`. While the answer is unchanged, return the same frozen
   * array: later links cache by its identity, and rotation belongs to it.
   */
  get(request: LoadBalancerRequest): InstanceList
  /** Shown by `explain` and in `NO_INSTANCE` errors. */
  whyDropped?(instance: ServiceInstance, request: LoadBalancerRequest): string
  /** Told which instance the strategy took. */
  chosen?(instance: ServiceInstance, request: LoadBalancerRequest): void
}

export type SupplierDecorator = (
  delegate: ServiceInstanceListSupplier,
  context: { readonly serviceId: string },
) => ServiceInstanceListSupplier
