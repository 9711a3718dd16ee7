import type { Environment } from '../core/environment.js'
import type { BreakerState, EjectionReason, Emit } from '../core/events.js'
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
import { Liveness } from './liveness.js'
import { LoadMeter, type ServiceLoad } from './load-meter.js'

const TRIAL_PAUSE = 1000
/** A share may go up and down several times a second, which nobody wants to read in a log. */
const REPORT_PAUSE = 5000
const NOT_SLOW = { state: 'closed', since: 0 } as const

export type HealthVerdict = 'passed' | 'failed' | 'unanswered'

/** All that is known about one instance. It lasts for as long as the instance stays listed. */
export class Member {
  instance: ServiceInstance
  readonly load: LoadMeter
  readonly liveness = new Liveness()
  /** Made with the first attempt. */
  breakers: InstanceBreakers | undefined
  /** The verdict of active health checks. */
  healthy = true
  /** Whether the check that found it unhealthy got no answer at all. */
  missedCheck = false
  /** When it joined or last recovered, for slow start. */
  warmingSince: number
  /** When it joined or last came back from a failure, and its successes until then. A mere pause leaves it warm. */
  coldStart: { readonly at: number; readonly successes: number }
  /** When its breaker first opened, since it was last closed. */
  ejectedAt: number | undefined
  /** What slowness has done to its share, in a breaker's terms: only the least is left, or it is coming back. */
  slowness: { readonly state: BreakerState; readonly since: number } = NOT_SLOW
  /** What each transport keeps open to it, under a key of the transport's own. */
  connections: Map<object, { destroy(): void }> | undefined
  /** The last update that listed it; `undefined` once it has left. */
  listedIn: number | undefined
  /** Who came after it in that update. */
  next: Member | undefined

  constructor(instance: ServiceInstance, load: LoadMeter, warmingSince: number) {
    this.instance = instance
    this.load = load
    this.warmingSince = warmingSince
    this.coldStart = { at: warmingSince, successes: 0 }
  }

  get available(): boolean {
    return this.healthy && (this.breakers?.whole.admits ?? true)
  }

  /** The state of its breaker, and the reason, as users are told them. */
  get ejection(): { readonly state: BreakerState; readonly reason: EjectionReason | undefined } {
    const reason = this.breakers?.reason
    if (!reason && this.slowness.state !== 'closed') return { state: this.slowness.state, reason: 'slow' }
    return { state: this.breakers?.whole.state ?? 'closed', reason }
  }

  /** Whether nothing speaks against sending it one more call, so that a retry to it cannot be part of a storm. */
  get isAnsweringWell(): boolean {
    return this.healthy && !this.breakers?.reason && !this.liveness.isInDoubt && !this.load.isFailing
  }

  /** Whether it is out because nothing gets through to it, and not because of what it answers. */
  get cutOff(): boolean {
    const reason = this.breakers?.whole.admits === false && this.breakers.reason
    return this.missedCheck || reason === 'unreachable' || (reason === 'silent' && this.liveness.isLost)
  }

  /** Has `connections` destroyed once the instance has left. */
  keep<Kept extends { destroy(): void }>(key: object, connections: Kept): Kept {
    this.connections ??= new Map()
    this.connections.set(key, connections)
    return connections
  }

  /** A departed instance finishes its requests, and then its connections close. */
  closeIfDrained(): void {
    if (this.listedIn !== undefined || this.load.inFlight > 0) return
    for (const each of this.connections?.values() ?? []) each.destroy()
    this.connections = undefined
  }
}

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
  /** The members that are `cutOff`. */
  readonly cutOff = new Set<Member>()

  readonly #serviceId: string
  readonly #environment: Environment
  readonly #emit: Emit
  readonly #members = new Map<string, Member>()
  #breakerSettings: BreakerSettings | undefined
  #updates = 0
  #hastenedAt = Number.NEGATIVE_INFINITY

  constructor(serviceId: string, environment: Environment, emit: Emit) {
    this.#serviceId = serviceId
    this.#environment = environment
    this.#emit = emit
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
    let changed = false
    let previous: Member | undefined
    for (const instance of instances) {
      // Lists mostly keep their order, and a good guess saves building and hashing a key.
      const guess = previous?.next
      let member = guess?.listedIn !== undefined && sameKey(guess.instance, instance) ? guess : this.memberOf(instance)
      if (member?.listedIn === update) continue
      if (!member) {
        member = new Member(instance, new LoadMeter(this.#environment.clock, this.load, this.latencies), warmingSince)
        this.#members.set(instanceKey(instance), member)
        changed = true
      } else if (!sameDetails(member.instance, instance)) {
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
    if (all.length < this.#members.size) this.#dismissUnlisted(update)
    const serving = all.filter(({ weight }) => weight > 0)
    this.all = Object.freeze(all)
    this.serving = serving.length === all.length ? this.all : Object.freeze(serving)
    this.healthVersion += 1
    return true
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

  #dismissUnlisted(update: number): void {
    for (const [key, member] of this.#members) {
      if (member.listedIn === update) continue
      this.#members.delete(key)
      this.cutOff.delete(member)
      member.listedIn = member.next = undefined
      member.breakers?.dispose()
      member.liveness.stopListening?.()
      member.closeIfDrained()
    }
  }
}
