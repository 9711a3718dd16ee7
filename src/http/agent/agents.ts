import http, { type Agent, type ClientRequest, type ClientRequestArgs } from 'node:http'
import https from 'node:https'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { BALANCED } from '../connections/node-request.js'
import type { Dispatch } from '../transport/transport.js'
import { connectionOptions, connectsByItself, optionsOf } from './request-options.js'
import { ServiceSocket } from './service-socket.js'
import { SocketLimits } from './socket-limits.js'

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

/** The agents of balancers. They connect nothing themselves. */
const OURS = Symbol.for('evenkeel.agent')
/** On the options of a request that came with its own `createConnection` and no agent. */
export const OWN_CONNECTION = Symbol('own connection')

/** Gives the request its socket if it is for a service, and says whether it was. */
export function takeRequest(
  routes: ServiceRoutes,
  agent: Agent,
  request: ClientRequest,
  given: ClientRequestArgs,
): boolean {
  const origin = BALANCED in given ? undefined : serviceOriginOf(routes, request.protocol, given)
  if (origin === undefined) return false
  const options = connectionOptions(given, agent)
  if (OWN_CONNECTION in given) options.createConnection = given.createConnection
  const own = !(OURS in agent) && connectsByItself(agent) ? agent : undefined
  const socket = new ServiceSocket(origin, routes.dispatch, { options, agent: own })
  // Once the response has ended, node:http no longer passes this on, and an upload that is piped would stall.
  socket.on('drain', () => socket.listenerCount('drain') === 1 && request.emit('drain'))
  const start = () =>
    request.onSocket(socket.setTimeout(given.timeout ?? optionsOf(agent).timeout ?? 0) as Duplex as Socket)
  const limits = SocketLimits.of(agent)
  if (!limits) start()
  else {
    socket.onceReleased(() => limits.leave(origin))
    limits.enter(origin, start)
  }
  return true
}

/** An agent that sends a service's requests through the attempt loop, and leaves all others to the global agent. */
export function createAgent(routes: ServiceRoutes, protocol: 'http:' | 'https:'): Agent {
  const module = protocol === 'https:' ? https : http
  const agent = new module.Agent({ keepAlive: true })
  const connect = agent.createConnection.bind(agent)
  const usual = () => (module.globalAgent === agent ? Object.getPrototypeOf(agent) : module.globalAgent)
  return Object.assign(agent, {
    [OURS]: true,
    addRequest(request: ClientRequest, options: ClientRequestArgs) {
      if (takeRequest(routes, agent, request, options)) return
      ;(usual() as TakesRequests).addRequest.call(module.globalAgent, request, options)
    },
    // Interceptors, such as nock's, ask for the connection themselves when they let a request through.
    createConnection(...args: Parameters<typeof connect>) {
      const origin = serviceOriginOf(routes, protocol, args[0])
      if (origin === undefined) return connect(...args)
      return new ServiceSocket(origin, routes.dispatch, {
        options: connectionOptions(args[0], agent),
        agent: undefined,
      })
    },
  })
}
