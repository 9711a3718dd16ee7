import { isDeepStrictEqual } from 'node:util'
import type { Environment } from '../core/environment.js'
import { EvenkeelError } from '../core/errors.js'
import type { Emit } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import { InstanceCache } from '../discovery/instance-cache.js'
import { cacheSettingsOf } from '../options/chain-builder.js'
import { enabled } from '../options/layers.js'
import type { ServiceSettings } from '../options/options.js'
import { Bulkhead } from '../resilience/bulkhead/bulkhead.js'
import { LaneGuards } from '../resilience/guard/lane-guard.js'
import { HealthChecker, type Probe } from '../resilience/health-check.js'
import { Budget } from '../resilience/retry/budget.js'
import { Roster } from '../resilience/roster.js'
import { Watchdog } from '../resilience/watchdog.js'
import { Lists } from '../suppliers/lists.js'
import { LinkedList } from '../support/linked-list.js'
import { ReplaySubject } from '../support/rx.js'
import { quote } from '../support/text/quote.js'
import { messageOf } from '../support/thrown.js'
import { AddedInstances } from './added-instances.js'
import { Plan, type PlanContext } from './plan.js'

/** What all of a balancer's services share. */
export interface Shared extends Environment {
  readonly clientId: string
  readonly emit: Emit
  /** Runs lasting work outside the async context of whichever request happened to start it. */
  detached<T>(run: () => T): T
  probeWith(settings: () => ServiceSettings): Probe
}

export interface Abortable {
  abort(reason: unknown): void
}

/** Everything that belongs to one service: its list, statistics, connections and current plan. */
export class ServiceContext {
  readonly serviceId: string
  /** Set when the service is one fixed address instead of what discovery says. */
  readonly url: string | undefined
  readonly environment: Environment
  readonly roster: Roster
  readonly cache: InstanceCache
  readonly watchdog: Watchdog
  readonly bulkhead: Bulkhead
  readonly laneGuards: LaneGuards
  readonly retryBudget: Budget
  readonly hedgeBudget: Budget
  /** Everything that discovery lists, and then each change. */
  readonly lists = new ReplaySubject<InstanceList>(1)
  /** Calls under way, and subscriptions to the list. While there is one, the context is not released. */
  readonly calls = new LinkedList<Abortable>()
  watchers = 0
  /** Set on every use, and cleared by the sweep for idle contexts. */
  used = true
  plan: Plan

  readonly #shared: Shared
  readonly #planContext: PlanContext
  readonly #healthChecker: HealthChecker
  #listed = false
  #stopFollowing: (() => void) | undefined

  constructor(
    serviceId: string,
    url: string | undefined,
    settings: ServiceSettings,
    shared: Shared,
    locate: (zone: string) => void,
  ) {
    const { clock, random, log, clientId, emit } = shared
    this.serviceId = serviceId
    this.url = url
    this.environment = { clock, random, log }
    this.roster = new Roster(serviceId, this.environment, (event) => {
      if (event.type === 'breaker' && event.reason === 'silent') this.cache.refreshSoon()
      emit(event)
    })
    this.cache = new InstanceCache(
      serviceId,
      { ...this.environment, locate },
      emit,
      (instances) => this.#accept(instances),
      shared.detached,
    )
    this.watchdog = new Watchdog(this.roster, clock, shared.detached)
    this.bulkhead = new Bulkhead(this.roster, clock, () => this.watchdog.time.at(clock.now()))
    this.laneGuards = new LaneGuards(clock, (verdict) => emit({ type: 'lane-guard', serviceId, ...verdict }))
    this.retryBudget = new Budget(clock)
    this.hedgeBudget = new Budget(clock)
    this.#shared = shared
    this.#healthChecker = new HealthChecker(
      this.roster,
      this.environment,
      shared.probeWith(() => this.plan.settings),
    )
    this.#planContext = {
      ...this.environment,
      serviceId,
      clientId,
      roster: this.roster,
      scores: this.watchdog.scores,
      bulkhead: this.bulkhead,
      laneGuards: this.laneGuards,
      lists: new Lists(),
      added: new AddedInstances(serviceId, this.roster, clock, shared.detached, () => this.#followRoster()),
    }
    this.plan = this.#buildPlan(settings)
    this.#apply(undefined)
  }

  get busy(): boolean {
    return !this.calls.isEmpty || this.watchers > 0
  }

  /** Builds what new settings need, which may throw, and returns the step that switches over, which cannot. */
  prepare(settings: ServiceSettings): () => void {
    if (isDeepStrictEqual(settings, this.plan.settings)) return () => {}
    const plan = this.#buildPlan(settings)
    return () => {
      const previous = this.plan
      this.plan = plan
      previous.changes.complete()
      this.#apply(previous)
    }
  }

  close(): void {
    this.cache.close()
    this.#stopFollowing?.()
    this.#planContext.added.close()
    this.laneGuards.putInForce([], [])
    this.roster.update([])
    this.watchdog.configure(undefined)
    this.bulkhead.close()
    this.#healthChecker.followRoster()
    this.plan.changes.complete()
    this.lists.complete()
  }

  #buildPlan(settings: ServiceSettings): Plan {
    try {
      return new Plan(settings, this.#planContext)
    } catch (cause) {
      const message = `The strategy or a supplier of service ${quote(this.serviceId)} could not be made: ${messageOf(cause)}`
      throw new EvenkeelError('INVALID_CONFIG', message, { serviceId: this.serviceId, cause })
    }
  }

  #apply(previous: Plan | undefined): void {
    const { settings, breaker, changes, guarding, chain } = this.plan
    for (const warning of chain.warnings)
      if (!previous?.chain.warnings.includes(warning)) this.environment.log.warn(warning, { serviceId: this.serviceId })
    this.laneGuards.putInForce(guarding?.guards ?? [], this.roster.all)
    this.roster.configureBreakers(breaker)
    this.watchdog.configure(breaker)
    this.bulkhead.configure(settings.bulkhead || undefined)
    if (!isDeepStrictEqual(settings.healthCheck, previous?.settings.healthCheck))
      this.#healthChecker.configure(enabled(settings.healthCheck))
    if (this.#listed) changes.next(this.roster.serving)
    this.#stopFollowing?.()
    this.#stopFollowing = this.#shared.detached(() => chain.follow())
    this.cache.configure(cacheSettingsOf(settings))
    this.bulkhead.wake()
  }

  #followRoster(): void {
    this.#healthChecker.followRoster()
    this.bulkhead.adaptive?.forgetUnlisted()
  }

  #accept(instances: InstanceList): void {
    if (!this.roster.update(instances) && this.#listed) return
    const moves = this.#listed && this.roster.lastMoves
    this.#listed = true
    this.laneGuards.follow(this.roster.all)
    this.plan.changes.next(this.roster.serving)
    this.#followRoster()
    this.lists.next(this.roster.all)
    this.#shared.emit({ type: 'instances', serviceId: this.serviceId, instances: this.roster.all, ...moves })
    this.bulkhead.wake()
  }
}
