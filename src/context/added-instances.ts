import { createInstance, type InstanceList, type ServiceInstance, sameDetails } from '../core/instance.js'
import type { Member } from '../resilience/member.js'
import type { Roster } from '../resilience/roster.js'
import type { Clock, Timer } from '../support/time/clock.js'

const MAX_ADDED = 10_000
/** An added instance that no supplier has offered for this long is released, after twice as long at the latest. */
const IDLE_TIME = 60_000

/** Keeps the instances that suppliers add, so that they have breakers, health checks and connections like any other. */
export class AddedInstances {
  readonly #serviceId: string
  readonly #roster: Roster
  readonly #clock: Clock
  readonly #afterChange: () => void
  readonly #detached: (run: () => void) => void
  /** The latest list of each supplier that has `changes` of its own. */
  readonly #announced = new Map<object, InstanceList>()
  readonly #offeredLately = new Set<Member>()
  #sweep: Timer | undefined
  #isClosed = false

  constructor(
    serviceId: string,
    roster: Roster,
    clock: Clock,
    detached: (run: () => void) => void,
    afterChange: () => void,
  ) {
    this.#serviceId = serviceId
    this.#roster = roster
    this.#clock = clock
    this.#detached = detached
    this.#afterChange = afterChange
  }

  /** Gives those of a supplier's answer that may be called. Throws if one is no instance, or there are too many. */
  admit(answer: InstanceList): InstanceList {
    const { healthVersion } = this.#roster
    try {
      return answer.flatMap((entry) => this.#admitOne(entry) ?? []).filter(({ weight }) => weight > 0)
    } finally {
      if (this.#roster.healthVersion !== healthVersion) this.#noteChange()
    }
  }

  /** Takes a list from the `changes` of `supplier`. What it added earlier and no longer lists is released at once. */
  announce(supplier: object, instances: InstanceList): void {
    const earlier = this.#membersOf([this.#announced.get(supplier) ?? []])
    this.#announced.set(supplier, this.admit(instances))
    this.#releaseUnannounced(earlier)
  }

  forget(supplier: object): void {
    this.#announced.delete(supplier)
  }

  close(): void {
    this.#isClosed = true
    this.#sweep?.cancel()
    for (const member of this.#roster.added) this.#roster.dismiss(member)
  }

  #admitOne(entry: ServiceInstance): ServiceInstance | undefined {
    const roster = this.#roster
    const listed = roster.memberOf(entry)
    // A supplier may give a copy of a listed instance, with another weight for the strategy to go by.
    if (listed && !roster.added.has(listed)) return entry
    const instance = createInstance(this.#serviceId, entry)
    const member = roster.memberOf(instance) ?? this.#add(instance)
    if (member && roster.added.has(member)) {
      if (!sameDetails(member.instance, instance)) member.instance = instance
      this.#offeredLately.add(member)
    }
    return member?.instance
  }

  #add(instance: ServiceInstance): Member | undefined {
    if (this.#roster.added.size >= MAX_ADDED) throw new RangeError(`suppliers may add at most ${MAX_ADDED} instances`)
    return this.#isClosed ? undefined : this.#roster.add(instance)
  }

  #membersOf(lists: Iterable<InstanceList>): Set<Member | undefined> {
    return new Set([...lists].flatMap((list) => list.map((instance) => this.#roster.memberOf(instance))))
  }

  #releaseUnannounced(members: ReadonlySet<Member | undefined>): void {
    const announced = this.#membersOf(this.#announced.values())
    for (const member of this.#roster.added)
      if (members.has(member) && !announced.has(member)) this.#roster.dismiss(member)
    this.#noteChange()
  }

  #noteChange(): void {
    this.#detached(() => {
      if (this.#roster.added.size > 0) this.#sweep ??= this.#clock.background(IDLE_TIME, () => this.#releaseIdle())
      this.#afterChange()
    })
  }

  #releaseIdle(): void {
    const idle = [...this.#roster.added].filter((member) => !this.#offeredLately.has(member))
    this.#offeredLately.clear()
    this.#sweep = undefined
    // A cached answer is then looked through again, which shows what is still offered.
    this.#roster.healthVersion += 1
    this.#releaseUnannounced(new Set(idle))
  }
}
