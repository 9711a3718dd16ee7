import type { Observable } from '../support/rx.js'
import type { InstanceList, ServiceInstance } from './instance.js'
import type { LoadBalancerRequest } from './request.js'

/** One link of the chain that narrows a service's instances to the candidates for a request. */
export interface ServiceInstanceListSupplier {
  /** Shown by `explain`. */
  readonly name?: string
  /** The service's current list, and then each change. Instances that it adds are known for as long as it lists them. */
  readonly changes: Observable<InstanceList>
  /**
   * The candidates for `request`, as a rule some of the delegate's. While the answer is unchanged, return the same
   * frozen array: it is then looked through only once.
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
