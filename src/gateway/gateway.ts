import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { LRUCache } from 'lru-cache'
import { waitUntil } from '../core/clock.js'
import type { Duration } from '../core/duration.js'
import { EvenkeelError } from '../core/errors.js'
import { ConfigError, duration, isRecord, parseOptions, section } from '../core/schema.js'
import { stopListening } from '../discovery/drain.js'
import { internalsOf } from '../http/internals.js'
import type { LoadBalancer } from '../load-balancer.js'
import type { Runtime } from './factories/factory.js'
import { RouteLoader, readSettings } from './routes/loader.js'
import { Acceptor } from './server/acceptor.js'
import { RouteDispatcher } from './server/dispatch.js'
import { createListener, listen } from './server/listener.js'
import { type ExtensionsInput, extensionsSchema } from './settings/extensions.js'
import type { SettingsInput } from './settings/settings.js'
import { MemoryBuckets } from './stores/memory-buckets.js'
import { Redis } from './stores/redis.js'

/** The keys of a file's `gateway` section, and those that only code can give. */
export type GatewayOptions = SettingsInput & ExtensionsInput

/** Every member works unbound. */
export interface Gateway extends AsyncDisposable {
  /** For node:http, Express or Connect. With `next`, a request that matches no route is passed to it. */
  handler(request: IncomingMessage, response: ServerResponse, next?: () => void): void
  /** For the `upgrade` event of a server of your own. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void
  /** Serves on `server.port`, and on `admin.port` if there is one. */
  listen(): Promise<{ readonly url: string; readonly adminUrl: string | undefined }>
  /** Asks the locator and the route repository now. If it rejects, the routes in force stay. */
  refresh(): Promise<void>
  /** Stops listening, and gives requests `grace` (default `limits.shutdownGrace`) to finish. The balancer stays open. */
  close(options?: { readonly grace?: Duration }): Promise<void>
}

const MAX_BREAKERS = 10_000
const closeOptionsSchema = section({ grace: duration })

/** Throws `INVALID_CONFIG`. From here on, an update of `lb` with bad routes is refused whole. */
export function createGateway(lb: LoadBalancer, options: GatewayOptions = {}): Gateway {
  const { engine } = internalsOf(lb)
  const { environment } = engine
  if (!isRecord(options)) throw new ConfigError('gateway options', [{ path: [], message: 'must be an object' }])
  const only = (code: boolean) =>
    Object.fromEntries(Object.entries(options).filter(([key]) => key in extensionsSchema.entries === code))
  const extensions = parseOptions(extensionsSchema, only(true), 'gateway options')
  const redisSource = extensions.redisClient ?? readSettings(engine.settings.gateway, only(false)).redis

  const plan = () => loader.current
  const dispatcher = new RouteDispatcher(engine, extensions.handlers, plan)
  const runtime: Runtime = {
    environment,
    extensions,
    breakers: new LRUCache({ maxSize: MAX_BREAKERS, sizeCalculation: () => 1 }),
    buckets: new MemoryBuckets(environment.clock),
    redis: redisSource && new Redis(redisSource, environment.log),
    forward: (exchange, path) => dispatcher.forward(exchange, path),
  }
  const loader: RouteLoader = new RouteLoader(engine, runtime, only(false))
  const acceptor = new Acceptor(environment, extensions.onError, dispatcher, plan)
  // A later version of the options does not move the listeners.
  const { settings } = loader.current
  const servers: Server[] = []
  let listening: ReturnType<Gateway['listen']> | undefined
  let closing: Promise<void> | undefined

  async function start(): ReturnType<Gateway['listen']> {
    const server = createListener(settings, gateway.handler).on('upgrade', gateway.upgrade)
    if (runtime.redis?.needed) await runtime.redis.open()
    await loader.tryRefresh()
    servers.push(server)
    const url = await listen(server, settings.server.port, settings.server.address)
    if (!settings.admin) return { url, adminUrl: undefined }
    const { createAdmin } = await import('./admin/admin.js')
    const admin = await createAdmin(settings.admin, { lb, loader, acceptor, runtime })
    servers.push(admin)
    return { url, adminUrl: await listen(admin, settings.admin.port, settings.admin.address) }
  }

  async function stop(grace: number): Promise<void> {
    loader.close()
    acceptor.startDraining()
    await listening?.catch(() => {})
    // The admin side stays up meanwhile, to report that the gateway is going.
    if (servers[0]) stopListening(servers[0])
    await waitUntil(() => acceptor.active === 0, grace, environment.clock)
    acceptor.closeWebSockets()
    closeServers()
    runtime.redis?.close()
  }

  function closeServers(): void {
    for (const server of servers.splice(0)) server.close().closeAllConnections()
  }

  const gateway: Gateway = {
    handler: (request, response, next) => acceptor.request(request, response, next),
    upgrade: (request, socket, head) => acceptor.upgrade(request, socket, head),
    async listen() {
      if (closing) throw new EvenkeelError('CLOSED', 'The gateway is closed. Create another to listen again.')
      listening ??= start().catch((error) => {
        closeServers()
        listening = undefined
        throw error
      })
      return listening
    },
    refresh: () => loader.refresh(),
    async close(given = {}) {
      const { grace = loader.current.settings.limits.shutdownGrace } = parseOptions(
        closeOptionsSchema,
        given,
        'close options',
      )
      closing ??= stop(grace)
      return closing
    },
    [Symbol.asyncDispose]: () => gateway.close(),
  }
  return gateway
}
