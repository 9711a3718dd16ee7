import { isDeepStrictEqual } from 'node:util'
import type { LaneVerdict } from '../../core/events.js'
import type { InstanceList, ServiceInstance } from '../../core/instance.js'
import type { LoadBalancerRequest } from '../../core/request.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import type { AttemptResult } from '../breaker/instance-breakers.js'
import { routeKeyOf } from '../routes.js'
import { LaneComparison } from './lane-comparison.js'
import { Pauses } from './pauses.js'

const FIRST_WITHDRAWAL = 60_000
const LONGEST_WITHDRAWAL = 3_600_000
const SHARES = { active: 1, trial: 0.1, withdrawn: 0 }
/** A lane that fails one call in twenty passes so many about once in 150 times, and is then withdrawn again. */
const TRIAL_CALLS = 100

/** Hears what came of an attempt. */
export type Witness = (result: AttemptResult, latency: number) => void

export interface GuardedLane {
  /** A guard lasts for as long as an equal one is in the options. */
  readonly rule: object
  readonly name: string
  contains(instance: ServiceInstance): boolean
}

/** Stops a percentage rule from sending calls to a lane that is clearly worse than the default one. */
export class LaneGuard {
  readonly lane: GuardedLane
  readonly #clock: Clock
  readonly #announce: (verdict: LaneVerdict) => void
  readonly #pauses = new WeakMap<ServiceInstance, Pauses>()
  #state: LaneVerdict['state'] = 'active'
  #comparison = new LaneComparison()
  #instances: ReadonlySet<ServiceInstance> = new Set()
  #withdrawalTime = FIRST_WITHDRAWAL
  #timer: Timer | undefined

  constructor(lane: GuardedLane, clock: Clock, announce: (verdict: LaneVerdict) => void) {
    this.lane = lane
    this.#clock = clock
    this.#announce = announce
  }

  /** How much of its percentage the rule may send now. */
  get share(): number {
    return SHARES[this.#state]
  }

  get verdict(): LaneVerdict {
    const comparison = this.#comparison
    return {
      lane: this.lane.name,
      state: this.#state,
      reason: comparison.worseAt,
      figures: comparison.figuresOf('lane'),
      defaultLane: comparison.figuresOf('control'),
    }
  }

  /** For the first attempt of a call that the percentage has sent to the lane, or has left to the default lane. */
  witness(request: LoadBalancerRequest, instance: ServiceInstance, isLane: boolean): Witness | undefined {
    // A call that fell back to the other side says nothing of the side that it was meant for.
    if (this.lane.contains(instance) !== isLane) return undefined
    const comparison = this.#comparison
    return (result, latency) => {
      // An attempt that was never sent moves on, and harms nobody.
      if (result === 'unreachable' || comparison !== this.#comparison || this.#state === 'withdrawn') return
      const now = this.#clock.now()
      const pause = isLane ? this.#pausesOf(instance).metBy(latency, now) : undefined
      comparison.add(routeKeyOf(request), { isLane, failed: result === 'failure', latency, pause }, now)
      if (comparison.worseAt) this.#withdraw()
      else if (this.#state === 'trial' && !comparison.isInDoubt && comparison.figuresOf('lane').calls >= TRIAL_CALLS)
        this.#enter('active')
    }
  }

  /** Other instances may be another release, so they get the whole percentage and a new comparison. */
  follow(all: InstanceList): void {
    const [before, now] = [this.#instances, all.filter(this.lane.contains)]
    this.#instances = new Set(now)
    if (this.#state === 'active' || (now.every((instance) => before.has(instance)) && now.length === before.size))
      return
    this.#withdrawalTime = FIRST_WITHDRAWAL
    this.#startAnew('active')
  }

  close(): void {
    this.#timer?.cancel()
    this.#comparison = new LaneComparison()
  }

  #pausesOf(instance: ServiceInstance): Pauses {
    const pauses = this.#pauses.get(instance) ?? new Pauses()
    this.#pauses.set(instance, pauses)
    return pauses
  }

  #withdraw(): void {
    this.#timer = this.#clock.background(this.#withdrawalTime, () => this.#startAnew('trial'))
    this.#withdrawalTime = Math.min(2 * this.#withdrawalTime, LONGEST_WITHDRAWAL)
    this.#enter('withdrawn')
  }

  #startAnew(state: LaneVerdict['state']): void {
    this.close()
    this.#enter(state)
  }

  #enter(state: LaneVerdict['state']): void {
    this.#state = state
    this.#announce(this.verdict)
  }
}

/** A service's guards. Their verdicts outlive a change of other options. */
export class LaneGuards {
  inForce: readonly LaneGuard[] = []
  readonly #clock: Clock
  readonly #announce: (verdict: LaneVerdict) => void

  constructor(clock: Clock, announce: (verdict: LaneVerdict) => void) {
    this.#clock = clock
    this.#announce = announce
  }

  /** A new guard does nothing until it is put in force, so options that are refused leave no trace. */
  for(lane: GuardedLane): LaneGuard {
    return (
      this.inForce.find((guard) => isDeepStrictEqual(guard.lane.rule, lane.rule)) ??
      new LaneGuard(lane, this.#clock, this.#announce)
    )
  }

  putInForce(guards: readonly LaneGuard[], instances: InstanceList): void {
    for (const guard of this.inForce) if (!guards.includes(guard)) guard.close()
    this.inForce = guards
    this.follow(instances)
  }

  follow(instances: InstanceList): void {
    for (const guard of this.inForce) guard.follow(instances)
  }
}
