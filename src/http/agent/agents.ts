import http, { type Agent, type ClientRequest, type ClientRequestArgs } from 'node:http'
import https from 'node:https'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Dispatch } from '../transport/transport.js'
import { ServiceSocket } from './service-socket.js'

/** The method through which node:http asks an agent for a socket. Node's types leave it out. */
export interface TakesRequests {
  addRequest(request: ClientRequest, options: ClientRequestArgs): void
}

/** Where node:http's requests to services go. */
export interface ServiceRoutes {
  isService(origin: string): boolean
  readonly dispatch: Dispatch
}

/** `undefined` for an ordinary host. */
export function serviceOriginOf(
  routes: ServiceRoutes,
  protocol: string,
  { hostname, host, port, socketPath }: ClientRequestArgs,
): string | undefined {
  const name = (hostname || host)?.toLowerCase()
  if (!name || socketPath) return undefined
  const isUsual = !port || Number(port) === (protocol === 'https:' ? 443 : 80)
  const origin = `${protocol}//${name}${isUsual ? '' : `:${port}`}`
  return routes.isService(origin) ? origin : undefined
}

/** Gives the request its socket if it is for a service, and says whether it was. */
export function takeRequest(routes: ServiceRoutes, request: ClientRequest, options: ClientRequestArgs): boolean {
  const origin = serviceOriginOf(routes, request.protocol, options)
  if (origin === undefined) return false
  request.onSocket(new ServiceSocket(origin, routes.dispatch).setTimeout(options.timeout ?? 0) as Duplex as Socket)
  return true
}

/** An agent that sends a service's requests through the attempt loop, and leaves all others to the global agent. */
export function createAgent(routes: ServiceRoutes, protocol: 'http:' | 'https:'): Agent {
  const module = protocol === 'https:' ? https : http
  const agent = new module.Agent({ keepAlive: true })
  const connect = agent.createConnection.bind(agent)
  const usual = () => (module.globalAgent === agent ? Object.getPrototypeOf(agent) : module.globalAgent)
  return Object.assign(agent, {
    addRequest(request: ClientRequest, options: ClientRequestArgs) {
      if (takeRequest(routes, request, options)) return
      ;(usual() as TakesRequests).addRequest.call(module.globalAgent, request, options)
    },
    // Interceptors, such as nock's, ask for the connection themselves when they let a request through.
    createConnection(...args: Parameters<typeof connect>) {
      const origin = serviceOriginOf(routes, protocol, args[0])
      return origin === undefined ? connect(...args) : new ServiceSocket(origin, routes.dispatch)
    },
  })
}
