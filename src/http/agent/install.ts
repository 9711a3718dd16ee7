import http, { type Agent, type ClientRequestArgs } from 'node:http'
import https from 'node:https'
import { syncBuiltinESMExports } from 'node:module'
import {
  createAgent,
  OWN_CONNECTION,
  type ServiceRoutes,
  serviceOriginOf,
  type TakesRequests,
  takeRequest,
} from './agents.js'

type Method = (this: unknown, ...args: never[]) => unknown

/** Sends every request of node:http to a service through `routes`, whichever agent it has. Returns the way to undo that. */
export function installHttp(routes: ServiceRoutes): () => void {
  const undos = [
    patch(http.Agent.prototype, 'addRequest', (original, agent, args) => {
      if (!takeRequest(routes, agent as Agent, ...(args as Parameters<TakesRequests['addRequest']>)))
        Reflect.apply(original, agent, args)
    }),
    ...patchModule(http, 'http:', routes),
    ...patchModule(https, 'https:', routes),
  ]
  syncBuiltinESMExports()
  return () => {
    for (const undo of undos) undo()
    syncBuiltinESMExports()
  }
}

/** A request that opens its own connection, as that of `ws` does, never meets an agent unless it is given one. */
function patchModule(module: object, protocol: 'http:' | 'https:', routes: ServiceRoutes): (() => void)[] {
  const agent = createAgent(routes, protocol)
  const withAgent = (args: unknown[]) => {
    const at = args.findIndex((arg) => (arg as ClientRequestArgs | undefined)?.createConnection)
    const options = args[at] as ClientRequestArgs | undefined
    if (!options || options.agent) return args
    const url = at > 0 ? URL.parse(String(args[0])) : undefined
    const address = { hostname: url?.hostname, port: url?.port, ...options }
    return serviceOriginOf(routes, protocol, address)
      ? args.with(at, { ...options, agent, [OWN_CONNECTION]: true })
      : args
  }
  return ['request', 'get'].map((name) =>
    patch(module, name, (original, self, args) => Reflect.apply(original, self, withAgent(args))),
  )
}

/** If somebody has patched the method again since, ours stays under theirs and only passes calls on. */
function patch(
  owner: object,
  name: string,
  replacement: (original: Method, self: unknown, args: unknown[]) => unknown,
): () => void {
  const original: Method = Reflect.get(owner, name)
  let active = true
  function patched(this: unknown, ...args: unknown[]) {
    return active ? replacement(original, this, args) : Reflect.apply(original, this, args)
  }
  Reflect.set(owner, name, patched)
  return () => {
    active = false
    if (Reflect.get(owner, name) === patched) Reflect.set(owner, name, original)
  }
}
