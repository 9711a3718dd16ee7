import { isDeepStrictEqual } from 'node:util'
import { ConfigError, type ConfigIssue, parseOptions } from '../../core/parse-options.js'
import type { Engine } from '../../engine/engine.js'
import type { ConnectionSettings } from '../../options/options.js'
import { compilePathPattern, type PathPattern } from '../../support/patterns/path-pattern.js'
import { strict } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import type { Timer } from '../../support/time/clock.js'
import { type HopByHop, hopByHop } from '../exchange/hop-by-hop.js'
import type { Runtime } from '../factories/factory.js'
import type { CorsRules } from '../settings/cors.js'
import { removedChecks } from '../settings/removed-checks.js'
import { keepsSessionsInRedis } from '../settings/security.js'
import { combine, type GatewaySettings, settingsSchema, UNREAD_IMPORTS } from '../settings/settings.js'
import type { LocatedService } from './expression.js'
import { type Listing, listServices, locator } from './locator.js'
import { memoryRepository, type RouteRepository, redisRepository } from './repository.js'
import { type Route, RouteBuilder } from './route.js'
import { RouteTable } from './table.js'

/** One version of the settings and routes, made ready to run. A request keeps the one that it began with. */
export interface GatewayPlan {
  readonly settings: GatewaySettings
  readonly table: RouteTable
  readonly hops: HopByHop
  /** What `httpclient` says of connections to services, if anything. */
  readonly connection: ConnectionSettings | undefined
  readonly cors: readonly { readonly pattern: PathPattern; readonly rules: CorsRules }[]
}

interface Dynamic {
  readonly stored: readonly unknown[]
  readonly services: readonly LocatedService[]
}

const FIRST_READ_INTERVAL = 1000
const sectionSchema = strict({ gateway: settingsSchema })

/** The `gateway` section of the balancer's options, with the options given in code laid over it. */
export function readSettings(section: object | undefined, own: object): GatewaySettings {
  const { [UNREAD_IMPORTS]: unread, ...given } = Object(section)
  if (unread && !unread.mayFollow) throw lackOf(unread.lines)
  // The import may hold the login, so no route is served until it has come.
  const gateway = combine(given, own, unread ? { enabled: false } : {})
  return parseOptions(sectionSchema, { gateway }, 'gateway options').gateway
}

const lackOf = (imports: string) =>
  new ConfigError('gateway options', [{ path: ['gateway'], message: `lacks a required import: ${imports}` }])

/** Keeps the routes in force, from every source. A new set replaces the old in one step, or not at all. */
export class RouteLoader {
  current!: GatewayPlan
  readonly builder: RouteBuilder
  readonly #engine: Engine
  readonly #runtime: Runtime
  readonly #memory = memoryRepository()
  readonly #leave: () => void
  #dynamic: Dynamic = { stored: [], services: [] }
  #refreshing: Promise<unknown> = Promise.resolve()
  #timer: Timer | undefined
  /** Whether a refresh has ever succeeded in full. */
  #refreshed = false
  #omissions: Listing['omissions'] = new Map()
  /** The required imports that a followed source has yet to bring. */
  #awaited: string | undefined
  #lastProblem: string | undefined
  #closed = false

  constructor(engine: Engine, runtime: Runtime, own: object) {
    this.#engine = engine
    this.#runtime = runtime
    this.builder = new RouteBuilder(runtime)
    let inForce: { section: unknown } | undefined
    this.#leave = engine.participate(({ gateway: section }) => {
      // Building anew would empty the response caches for nothing.
      if (inForce && isDeepStrictEqual(section, inForce.section)) return () => {}
      const awaited: string | undefined = Object(section)[UNREAD_IMPORTS]?.lines
      if (awaited && inForce && !this.#awaited) throw lackOf(awaited)
      const plan = this.#build(readSettings(section, own), this.#dynamic)
      return () => {
        inForce = { section }
        this.#awaited = awaited
        this.#adopt(plan)
        this.#poll(0)
      }
    })
  }

  /** Whether every source of routes has been read once: Redis, the registry, and a remote configuration. */
  get hasReadAll(): boolean {
    return (this.#refreshed || !this.#polls) && !this.#engine.awaitsOptions && !this.#awaited
  }

  get #polls(): boolean {
    const { discovery, redisRouteDefinitionRepository } = this.current.settings
    return discovery.locator.enabled || redisRouteDefinitionRepository.enabled
  }

  get repository(): RouteRepository {
    const { redis } = this.#runtime
    return redis && this.current.settings.redisRouteDefinitionRepository.enabled ? redisRepository(redis) : this.#memory
  }

  /** Throws a `ConfigError` unless every one of these definitions can be built. */
  check(definitions: readonly unknown[]): void {
    for (const [index, definition] of definitions.entries())
      this.builder.build(definition, ['routes', index], this.current.settings)
  }

  /** Asks the repository and the registry again. If that fails, or the routes are bad, those in force stay. */
  refresh(): Promise<void> {
    const turn = this.#refreshing.then(() => this.#refresh())
    this.#refreshing = turn.catch(() => {})
    return turn
  }

  /** For the start. A program may follow the source of a required import only afterwards, so that is no error yet. */
  async tryRefresh(): Promise<void> {
    if (this.#awaited && !this.#engine.awaitsOptions)
      this.#runtime.environment.log.error(
        `the gateway answers 503 until lb.follow brings a required import: ${this.#awaited}`,
      )
    await this.#refreshOrLog()
  }

  /** A failure is logged once for as long as it lasts. */
  async #refreshOrLog(): Promise<void> {
    const problem = await this.refresh().then(() => undefined, messageOf)
    if (problem && problem !== this.#lastProblem && !this.#closed)
      this.#runtime.environment.log.error(`the gateway keeps its routes: ${problem}`)
    this.#lastProblem = problem
  }

  close(): void {
    this.#closed = true
    this.#timer?.cancel()
    this.#leave()
  }

  async #refresh(): Promise<void> {
    const polls = this.#polls
    const locates = this.current.settings.discovery.locator.enabled
    const [stored, services] = await Promise.allSettled([this.repository.list(), locates ? this.#locate() : []])
    // One source that is down does not hold back the other.
    const dynamic = {
      stored: stored.status === 'fulfilled' ? stored.value : this.#dynamic.stored,
      services: services.status === 'fulfilled' ? services.value : this.#dynamic.services,
    }
    if (!isDeepStrictEqual(dynamic, this.#dynamic)) {
      this.#adopt(this.#build(this.current.settings, dynamic))
      this.#dynamic = dynamic
    }
    for (const result of [stored, services]) if (result.status === 'rejected') throw result.reason
    this.#refreshed ||= polls
  }

  async #locate(): Promise<readonly LocatedService[]> {
    const { services, omissions } = await listServices(this.#engine, this.#dynamic.services)
    // Which services are left out may change with each round, and must not fill the log.
    for (const [why, line] of omissions) if (!this.#omissions.has(why)) this.#runtime.environment.log.warn(line)
    this.#omissions = omissions
    return services
  }

  #adopt(plan: GatewayPlan): void {
    const remarksOf = (table: RouteTable | undefined) =>
      table?.routes.flatMap(({ remarks }) =>
        remarks.map(({ routeId, message }) => `route ${quote(routeId)}: ${message}`),
      )
    const known = new Set(remarksOf(this.current?.table))
    const removed = removedChecks(this.current?.settings.security ?? false, plan.settings.security)
    if (removed.length > 0) this.#runtime.environment.log.warn(`the new options remove checks: ${removed.join('; ')}`)
    this.current = plan
    for (const line of remarksOf(plan.table) ?? []) if (!known.has(line)) this.#runtime.environment.log.warn(line)
  }

  #poll(delay: number): void {
    this.#timer?.cancel()
    if (this.#closed || !this.#polls) return
    this.#timer = this.#runtime.environment.clock.background(delay, async () => {
      await this.#refreshOrLog()
      const { refreshInterval } = this.current.settings
      this.#poll(this.#refreshed ? refreshInterval : Math.min(refreshInterval, FIRST_READ_INTERVAL))
    })
  }

  #build(settings: GatewaySettings, { stored, services }: Dynamic): GatewayPlan {
    const { environment, redis } = this.#runtime
    const issues: ConfigIssue[] = []
    const build = (list: readonly unknown[], at: ConfigIssue['path'], fatal: boolean): Route[] =>
      list.flatMap((definition, index) => {
        try {
          return this.builder.build(definition, [...at, index], settings) ?? []
        } catch (error) {
          if (fatal && error instanceof ConfigError) issues.push(...error.issues)
          else environment.log.warn(`a route is left out: ${messageOf(error)}`, { err: error })
          return []
        }
      })
    // The default filters are tried by themselves, or a fault in them would be found with every route, or with none.
    this.builder.build({ id: '*', uri: 'no://op' }, [], settings)
    const { enabled: locates } = settings.discovery.locator
    const all = [
      ...build(settings.routes, ['gateway', 'routes'], settings.failOnRouteDefinitionError),
      ...build(stored, ['stored'], settings.failOnRouteDefinitionError),
      // Anyone may register a service, and that must not block the routes of the others.
      ...build(locates ? services.flatMap(locator(settings)) : [], ['located'], false),
    ]
    const routes = settings.enabled ? all : []
    const { security, redisRouteDefinitionRepository } = settings
    const keptInRedis = [
      redisRouteDefinitionRepository.enabled && 'routes',
      security && keepsSessionsInRedis(security, redis !== undefined) && 'sessions',
    ]
    for (const what of keptInRedis.filter(Boolean)) {
      try {
        if (!redis) throw new Error('it must be given at the start')
        redis.reserve()
      } catch (error) {
        issues.push({ path: ['gateway', 'redis'], message: `is required to keep ${what}: ${messageOf(error)}` })
      }
    }
    const { ignoreCase } = settings.path
    const cors = Object.entries(settings.globalcors.corsConfigurations).flatMap(([key, rules]) => {
      try {
        return {
          pattern: compilePathPattern(settings.basePath + key.replace(/^\[(.*)\]$/, '$1'), { ignoreCase }),
          rules,
        }
      } catch (error) {
        const path = ['gateway', 'globalcors', 'cors-configurations', key]
        issues.push({ path, message: `is not a path pattern: ${messageOf(error)}` })
        return []
      }
    })
    if (issues.length > 0) throw new ConfigError('gateway routes', issues)
    const hops = hopByHop(settings.filter.removeHopByHop.headers)
    const table = new RouteTable(routes, environment.random, ignoreCase)
    return { settings, table, hops, cors, connection: this.#connectionFor(settings) }
  }

  /** The object in force is kept while it fits, because pools belong to it. */
  #connectionFor({ httpclient: { pool, maxHeaderSize } }: GatewaySettings): ConnectionSettings | undefined {
    const given = Object.entries({
      maxAge: pool?.maxLifeTime,
      maxIdleTime: pool?.maxIdleTime || undefined,
      maxHeaderSize,
    })
    const connection = Object.fromEntries(given.filter(([, value]) => value !== undefined))
    if (Object.keys(connection).length === 0) return undefined
    return isDeepStrictEqual(connection, this.current?.connection) ? this.current.connection : connection
  }
}
