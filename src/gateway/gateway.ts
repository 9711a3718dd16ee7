import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { LRUCache } from 'lru-cache'
import { EvenkeelError } from '../core/errors.js'
import { throttledWarning } from '../core/logger.js'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import { drain } from '../discovery/shutdown/drain.js'
import { pause } from '../discovery/with-deadline.js'
import { internalsOf } from '../http/internals.js'
import type { LoadBalancer } from '../load-balancer.js'
import { duration, isRecord, section } from '../support/schema.js'
import { systemClock, waitUntil } from '../support/time/clock.js'
import type { Duration } from '../support/time/duration.js'
import type { Runtime } from './factories/factory.js'
import { RouteLoader, readSettings } from './routes/loader.js'
import { Security } from './security/security.js'
import { Acceptor } from './server/acceptor.js'
import { openAccessLog } from './server/access-log.js'
import { limitConnections } from './server/connection-limit.js'
import { RouteDispatcher } from './server/dispatch.js'
import { H2Listener } from './server/h2/listener.js'
import { createListener, listen } from './server/listener.js'
import { type ExtensionsInput, extensionsSchema } from './settings/extensions.js'
import { type AdminSettings, maxHeaderSizeOf } from './settings/listener.js'
import { describeChecks } from './settings/security.js'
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
  /**
   * Serves on for `delay` while not ready, stops listening, and gives requests `grace` to finish. They default to
   * `limits.shutdownDelay` and `limits.shutdownGrace`. The balancer stays open.
   */
  close(options?: { readonly grace?: Duration; readonly delay?: Duration }): Promise<void>
}

const LAST_LINES_WAIT = 100
const MAX_BREAKERS = 10_000
const closeOptionsSchema = section({ grace: duration, delay: duration })

/** Throws `INVALID_CONFIG`. From here on, an update of `lb` with bad routes is refused whole. */
export function createGateway(lb: LoadBalancer, options: GatewayOptions = {}): Gateway {
  return assembleGateway(lb, options).gateway
}

/** With the parts that the command looks into. */
export function assembleGateway(
  lb: LoadBalancer,
  options: GatewayOptions,
  { ownsProcess = false } = {},
): { gateway: Gateway; loader: RouteLoader; runtime: Runtime } {
  const { engine } = internalsOf(lb)
  const { environment } = engine
  if (!isRecord(options))
    throw new ConfigError('gateway options', [{ path: [], message: 'must be an object, such as { routes, server }' }])
  const only = (code: boolean) =>
    Object.fromEntries(Object.entries(options).filter(([key]) => key in extensionsSchema.entries === code))
  const extensions = parseOptions(extensionsSchema, only(true), 'gateway options')
  const redisSource = extensions.redisClient ?? readSettings(engine.settings.gateway, only(false)).redis

  const runtime: Runtime = {
    engine,
    environment,
    extensions,
    breakers: new LRUCache({ maxSize: MAX_BREAKERS, sizeCalculation: () => 1 }),
    buckets: new MemoryBuckets(environment),
    redis: redisSource && new Redis(redisSource, environment.log),
    forward: (exchange, path) => dispatcher.forward(exchange, path),
  }
  const security = new Security(runtime)
  const dispatcher: RouteDispatcher = new RouteDispatcher(runtime, security, () => loader.current)
  const loader: RouteLoader = new RouteLoader(engine, runtime, only(false))
  const acceptor = new Acceptor(environment, extensions.onError, dispatcher, loader)
  // A later version of the options does not move the listeners or the access log.
  const { settings } = loader.current
  let servers: { traffic?: Server; admin?: Server } = {}
  let h2: H2Listener | undefined
  let accessLog: ReturnType<typeof openAccessLog>
  try {
    accessLog = openAccessLog(settings, environment)
  } catch (error) {
    loader.close()
    throw error
  }
  if (accessLog) acceptor.listeners.push(accessLog.record)
  let listening: ReturnType<Gateway['listen']> | undefined
  let closing: Promise<void> | undefined

  async function start(): ReturnType<Gateway['listen']> {
    await security.prepare(loader.current.settings)
    const server = createListener(settings, gateway.handler).on('upgrade', gateway.upgrade)
    if (settings.server.http2.enabled) h2 = acceptH2(server)
    limitConnections(server, settings.limits.maxConnections, 'limits.maxConnections is', environment)
    // The admin side comes first, so that the gateway is seen to be alive while it reads its routes.
    const adminUrl = settings.admin && (await listenAsAdmin(settings.admin))
    if (runtime.redis?.needed) await runtime.redis.open()
    await loader.tryRefresh()
    environment.log.info(describeChecks(loader.current.settings.security))
    servers.traffic = server
    return { url: await listen(server, settings.server.port, settings.server.address), adminUrl }
  }

  function acceptH2(server: Server): H2Listener {
    const { log, clock } = environment
    return new H2Listener(server, {
      ...settings.limits,
      maxHeaderSize: maxHeaderSizeOf(settings.server),
      clock,
      warn: throttledWarning(log, clock),
      serve: (request, response) => acceptor.stream(request, response),
    })
  }

  async function listenAsAdmin(admin: AdminSettings): Promise<string> {
    const { createAdmin } = await import('./admin/admin.js')
    const isReady = () => servers.traffic?.listening === true && loader.hasReadAll && !acceptor.draining
    servers.admin = await createAdmin(admin, { lb, loader, acceptor, runtime, isReady, ownsProcess })
    return listen(servers.admin, admin.port, admin.address)
  }

  async function stop(delay: number, grace: number): Promise<void> {
    const { clock, log } = environment
    acceptor.draining = true
    if (delay > 0) await pause(clock, delay)
    loader.close()
    await listening?.catch(() => {})
    acceptor.closeStreams()
    h2?.close()
    const deadline = clock.now() + grace
    // The admin side stays up meanwhile, to report that the gateway is going.
    if (servers.traffic && grace > 0)
      await drain(servers.traffic, grace, clock, (socket) => acceptor.pipelining.hasWaiting(socket))
    await waitUntil(() => acceptor.isIdle, deadline - clock.now(), clock)
    if (acceptor.active > 0) log.warn(`cut off ${acceptor.active} request(s) that outlasted the shutdown's grace`)
    acceptor.destroyUpgraded()
    closeServers()
    runtime.redis?.close()
    if (!accessLog) return
    // The requests that were cut off get their lines once their sockets have closed.
    await waitUntil(() => acceptor.isIdle, LAST_LINES_WAIT, systemClock)
    await accessLog.close()
  }

  function closeServers(): void {
    for (const server of Object.values(servers)) server.close().closeAllConnections()
    h2?.destroy()
    servers = {}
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
      const { shutdownGrace, shutdownDelay } = loader.current.settings.limits
      const { grace = shutdownGrace, delay = shutdownDelay } = parseOptions(closeOptionsSchema, given, 'close options')
      closing ??= stop(delay, grace)
      return closing
    },
    [Symbol.asyncDispose]: () => gateway.close(),
  }
  return { gateway, loader, runtime }
}
