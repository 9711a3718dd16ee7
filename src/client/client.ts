import { internalsOf } from '../http/internals.js'
import type { LoadBalancer } from '../load-balancer.js'
import { define } from './endpoint.js'
import { Operation } from './operation.js'
import { type ClientOptions, checkOptions } from './options.js'
import type { Args } from './request.js'
import type { Client, Endpoints } from './types.js'

/** Makes a method of each endpoint. They work unbound, and a client needs no closing. Throws `INVALID_CONFIG`. */
export function createClient<All extends Endpoints, Dismiss404 extends boolean = false>(
  lb: LoadBalancer,
  options: ClientOptions<All, Dismiss404>,
): Client<All, Dismiss404> {
  const internals = internalsOf(lb)
  const client = checkOptions(options)
  const methods = Object.entries(client.endpoints).map(([key, endpoint]) => {
    const operation = new Operation(internals, client, key, define(endpoint, key))
    const method = Object.assign((args?: Args) => operation.call(args), {
      response: (args?: Args) => operation.response(args),
      isError: (error: unknown) => operation.isError(error),
    })
    return [key, method]
  })
  return Object.fromEntries(methods)
}
