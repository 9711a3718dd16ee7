import type { Environment } from '../core/environment.js'
import type { BreakerState, Emit } from '../core/events.js'
import {
  type InstanceList,
  instanceKey,
  NO_INSTANCES,
  type ServiceInstance,
  sameDetails,
  sameKey,
} from '../core/instance.js'
import { BREAKER_DEFAULTS, type BreakerSettings } from './breaker/circuit-breaker.js'
import { InstanceBreakers } from './breaker/instance-breakers.js'
import { Latencies } from './latencies.js'
import { LoadMeter, type ServiceLoad } from './load-meter.js'
import { Member, NOT_SLOW } from './member.js'

const TRIAL_PAUSE = 1000
/** A share may go up and down several times a second, which nobody wants to read in a log. */
const REPORT_PAUSE = 5000

/** The `listedIn` of a member that a supplier has added, which no update lists. */
const ADDED = -1

export type HealthVerdict = 'passed' | 'failed' | 'unanswered'

/** A service's instances, with the state of each carried across updates. */
export class Roster {
  readonly load: ServiceLoad = { inFlight: 0 }
  readonly latencies = new Latencies()
  /** Everything that discovery lists. */
  all: InstanceList = NO_INSTANCES
  /** Without the instances of weight 0. */
  serving: InstanceList = NO_INSTANCES
  /** Changes whenever some member's availability may have. */
  healthVersion = 0
  /** What the last change of the list was made of. */
  lastMoves: { readonly joined: InstanceList; readonly left: InstanceList } | undefined
  /** The members that are `cutOff`. */
  readonly cutOff = new Set<Member>()

  /** The members that a supplier has added, and discovery does not list. */
  readonly added = new Set<Member>()

  readonly #serviceId: string
  readonly #environment: Environment
  readonly #emit: Emit
  readonly #members = new Map<string, Member>()
  readonly #onceListed = new WeakSet<ServiceInstance>()
  #breakerSettings: BreakerSettings | undefined
  #updates = 0
  #hastenedAt = Number.NEGATIVE_INFINITY

  constructor(serviceId: string, environment: Environment, emit: Emit) {
    this.#serviceId = serviceId
    this.#environment = environment
    this.#emit = emit
  }

  /** Every instance that a call may go to, or has just gone to. */
  get known(): InstanceList {
    return this.added.size === 0 ? this.all : [...this.all, ...[...this.added].map(({ instance }) => instance)]
  }

  members(): IterableIterator<Member> {
    return this.#members.values()
  }

  memberOf(instance: ServiceInstance): Member | undefined {
    return this.#members.get(instanceKey(instance))
  }

  /** Takes a new list, and says whether it differs. An unchanged instance stays the very same object. */
  update(instances: InstanceList): boolean {
    const update = ++this.#updates
    // With no warm instance to lean on, there is nothing to ramp up from.
    const warmingSince = this.serving.length === 0 ? Number.NEGATIVE_INFINITY : this.#environment.clock.now()
    const all: ServiceInstance[] = []
    const joined: ServiceInstance[] = []
    let changed = false
    let previous: Member | undefined
    for (const instance of instances) {
      // Lists mostly keep their order, and a good guess saves building and hashing a key.
      const guess = previous?.next
      let member = guess?.listedIn !== undefined && sameKey(guess.instance, instance) ? guess : this.memberOf(instance)
      if (member?.listedIn === update) continue
      if (!member) {
        member = this.#join(instance, warmingSince)
        joined.push(instance)
        changed = true
      } else if (member.listedIn === ADDED) {
        this.added.delete(member)
        member.instance = instance
        joined.push(instance)
        changed = true
      } else if (!sameDetails(member.instance, instance)) {
        this.#onceListed.add(member.instance)
        member.instance = instance
        changed = true
      }
      member.listedIn = update
      all.push(member.instance)
      if (previous) previous.next = member
      previous = member
    }
    if (previous) previous.next = undefined
    if (!changed && all.length === this.all.length) return false
    const left = all.length + this.added.size < this.#members.size ? this.#dismissUnlisted(update) : []
    this.lastMoves = { joined, left }
    const serving = all.filter(({ weight }) => weight > 0)
    this.all = Object.freeze(all)
    this.serving = serving.length === all.length ? this.all : Object.freeze(serving)
    this.healthVersion += 1
    return true
  }

  /** Makes a member of an instance that is none. One that has left discovery's list does not come back this way. */
  add(instance: ServiceInstance): Member | undefined {
    if (this.#onceListed.has(instance)) return undefined
    const member = this.#join(
      instance,
      this.#members.size === 0 ? Number.NEGATIVE_INFINITY : this.#environment.clock.now(),
    )
    member.listedIn = ADDED
    this.added.add(member)
    this.healthVersion += 1
    return member
  }

  dismiss(member: Member): void {
    this.#members.delete(instanceKey(member.instance))
    this.added.delete(member)
    this.cutOff.delete(member)
    this.healthVersion += 1
    member.listedIn = member.next = undefined
    member.breakers?.dispose()
    member.liveness.stopListening?.()
    member.closeIfDrained()
  }

  /** `undefined` turns breakers off. Breakers that stay on keep their state. */
  configureBreakers(settings: BreakerSettings | undefined): void {
    this.healthVersion += 1
    if (settings) {
      this.#breakerSettings = Object.assign(this.#breakerSettings ?? { ...BREAKER_DEFAULTS }, settings)
      return
    }
    this.#breakerSettings = undefined
    for (const member of this.members()) {
      member.breakers?.dispose()
      member.breakers = member.ejectedAt = undefined
      this.#noteChange(member)
    }
  }

  breakersOf(member: Member): InstanceBreakers | undefined {
    if (member.breakers || !this.#breakerSettings) return member.breakers
    member.breakers = new InstanceBreakers(this.#breakerSettings, this.#environment, (route, state) => {
      this.#noteChange(member)
      if (state === undefined) return
      if (route === undefined) {
        member.slowness = NOT_SLOW
        member.ejectedAt = state === 'closed' ? undefined : (member.ejectedAt ?? this.#environment.clock.now())
        if (state === 'closed') this.#noteRecovery(member, !member.breakers?.wasPaused)
      }
      this.#announce(member, route, state)
    })
    return member.breakers
  }

  setHealth(member: Member, verdict: HealthVerdict): void {
    const healthy = verdict === 'passed'
    if (member.healthy === healthy) return
    member.healthy = healthy
    member.missedCheck = verdict === 'unanswered'
    if (healthy) this.#noteRecovery(member, true)
    this.#noteChange(member)
    this.#emit({ type: 'health', serviceId: this.#serviceId, instance: member.instance, healthy })
  }

  markLost(member: Member): void {
    if (member.liveness.isLost) return
    member.liveness.isLost = true
    this.#noteChange(member)
  }

  /** It goes from closed only to open, and from open only to half-open. */
  reportSlowness(member: Member, wanted: BreakerState): void {
    const { state, since } = member.slowness
    const now = this.#environment.clock.now()
    if (state === wanted || member.breakers?.reason || member.listedIn === undefined) return
    if (state === 'closed' ? wanted !== 'open' : state === 'half-open' && now - since < REPORT_PAUSE) return
    member.slowness = { state: state === 'open' ? 'half-open' : wanted, since: now }
    this.#announce(member, undefined, member.slowness.state)
  }

  clearSlowness(member: Member): void {
    if (member.slowness.state === 'closed') return
    member.slowness = NOT_SLOW
    if (member.listedIn !== undefined) this.#announce(member, undefined, 'closed')
  }

  /** How long it has been warming up, and with how many successes. */
  warmUpOf({ coldStart, load }: Member): { readonly age: number; readonly answers: number } {
    return { age: this.#environment.clock.now() - coldStart.at, answers: load.successes - coldStart.successes }
  }

  /** The instances in use are full, so those that were ejected for failing get their trial now. At most once a second. */
  hastenTrials(): void {
    const now = this.#environment.clock.now()
    if (now - this.#hastenedAt < TRIAL_PAUSE || this.#breakerSettings?.failFast) return
    this.#hastenedAt = now
    for (const { breakers } of this.members()) breakers?.hastenTrials()
  }

  #announce({ instance, ejection }: Member, route: string | undefined, state: BreakerState): void {
    const event = { type: 'breaker', serviceId: this.#serviceId, instance, route, state } as const
    this.#emit(route === undefined && ejection.reason ? { ...event, reason: ejection.reason } : event)
  }

  #noteRecovery(member: Member, mayBeCold: boolean): void {
    member.warmingSince = this.#environment.clock.now()
    if (mayBeCold) member.coldStart = { at: member.warmingSince, successes: member.load.successes }
  }

  #noteChange(member: Member): void {
    this.healthVersion += 1
    if (member.cutOff && member.listedIn !== undefined) this.cutOff.add(member)
    else this.cutOff.delete(member)
  }

  #join(instance: ServiceInstance, warmingSince: number): Member {
    const member = new Member(instance, new LoadMeter(this.#environment.clock, this.load, this.latencies), warmingSince)
    this.#members.set(instanceKey(instance), member)
    return member
  }

  #dismissUnlisted(update: number): ServiceInstance[] {
    const left: ServiceInstance[] = []
    for (const member of this.members()) {
      if (member.listedIn === update || member.listedIn === ADDED) continue
      this.#onceListed.add(member.instance)
      this.dismiss(member)
      left.push(member.instance)
    }
    return left
  }
}
