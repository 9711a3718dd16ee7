import { Inject } from '@nestjs/common'
import { createClient } from '../client/client.js'
import type { ClientOptions } from '../client/options.js'
import type { Client, Endpoints } from '../client/types.js'
import type { LoadBalancer } from '../load-balancer.js'

/** The balancer as Nest injects it: `constructor(private readonly lb: LoadBalancerClient)`. */
export interface LoadBalancerClient extends LoadBalancer {}
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: it is only a token, and what is injected has every member
export abstract class LoadBalancerClient {}

/** A typed client as a provider: `class Orders extends InjectableClient({ service, endpoints }) {}`. */
export function InjectableClient<All extends Endpoints, Dismiss404 extends boolean = false>(
  options: ClientOptions<All, Dismiss404>,
): new (
  lb: LoadBalancer,
) => Client<All, Dismiss404> {
  class TypedClient {
    constructor(lb: LoadBalancer) {
      Object.assign(this, createClient(lb, options))
    }
  }
  Inject(LoadBalancerClient)(TypedClient, undefined, 0)
  return TypedClient as new (
    lb: LoadBalancer,
  ) => Client<All, Dismiss404>
}
