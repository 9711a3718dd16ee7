import type { Environment } from '../core/environment.js'
import type { Emit } from '../core/events.js'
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
import { LoadMeter, ServiceLoad } from './load-meter.js'
import { Vitals } from './vitals.js'

export type HealthVerdict = 'passed' | 'failed' | 'unanswered'

/** All that is known about one instance. It lasts for as long as the instance stays listed. */
export class Member {
  instance: ServiceInstance
  readonly load: LoadMeter
  readonly vitals = new Vitals()
  /** Made with the first attempt. */
  breakers: InstanceBreakers | undefined
  /** The verdict of active health checks. */
  healthy = true
  /** Whether the check that found it unhealthy got no answer at all. */
  missedCheck = false
  /** When it joined or last recovered, for slow start. */
  warmingSince: number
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
  }

  get available(): boolean {
    return this.healthy && (this.breakers?.whole.admits ?? true)
  }

  /** Whether it is out because nothing gets through to it, and not because of what it answers. */
  get cutOff(): boolean {
    const reason = this.breakers?.whole.admits === false && this.breakers.reason
    return this.missedCheck || reason === 'unreachable' || (reason === 'silent' && this.vitals.lost)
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
  readonly load = new ServiceLoad()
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
        member = new Member(instance, new LoadMeter(this.#environment.clock, this.load), warmingSince)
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
      member.breakers = undefined
      this.#noteChange(member)
    }
  }

  breakersOf(member: Member): InstanceBreakers | undefined {
    if (member.breakers || !this.#breakerSettings) return member.breakers
    member.breakers = new InstanceBreakers(this.#breakerSettings, this.#environment, (route, state) => {
      this.#noteChange(member)
      if (state === undefined) return
      if (state === 'closed' && route === undefined) member.warmingSince = this.#environment.clock.now()
      const reason = route === undefined && member.breakers?.reason
      const event = { type: 'breaker', serviceId: this.#serviceId, instance: member.instance, route, state } as const
      this.#emit(reason ? { ...event, reason } : event)
    })
    return member.breakers
  }

  setHealth(member: Member, verdict: HealthVerdict): void {
    const healthy = verdict === 'passed'
    if (member.healthy === healthy) return
    member.healthy = healthy
    member.missedCheck = verdict === 'unanswered'
    if (healthy) member.warmingSince = this.#environment.clock.now()
    this.#noteChange(member)
    this.#emit({ type: 'health', serviceId: this.#serviceId, instance: member.instance, healthy })
  }

  markLost(member: Member): void {
    if (member.vitals.lost) return
    member.vitals.lost = true
    this.#noteChange(member)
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
      member.vitals.stopListening?.()
      member.closeIfDrained()
    }
  }
}
