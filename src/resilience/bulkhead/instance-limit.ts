import { TIME_TO_FOLLOW } from './allowances.js'

/** Dialogue's first limit, and its cut for each refusal. */
export const FIRST_LIMIT = 20
const CUT_FOR_REFUSAL = 0.9
/** It takes this many more refusals than a fifth of the other answers to begin a limit, and over one to cut it. */
const REFUSALS_TO_BEGIN = 6
const REFUSAL_FORGIVEN = 0.2
/** In one round trip the limit moves by this power of how early or late the answers are. Near 1 it would swing. */
const GAIN = 0.5
/** No answer counts as later or earlier than by these factors. A queue builds up faster than it is worked off. */
const [LATEST, EARLIEST] = [4, 2]
/** One answer is too little to make a whole round trip's step. */
const FEW_CALLS = 2
/** Refusals give no warning, so for a while after one the limit only creeps up. So does a limit that is a guess. */
const CAUTIOUS_GAIN = 0.05
const REFUSAL_MEMORY = 2000
/** Whatever the limit, one call goes out this often, or a recovery would never be seen. */
const PROBE_INTERVAL = 3000
const LOWEST_LIMIT = 0.05
/** If answers stay as late as they were for this long and through this cut, the instance is slow, and not queueing. */
const FUTILE_TIME = 3000
const FUTILE_CUT = 0.25
const STEADY = 0.2
/** After this long without a cut or a refused call, the limit is lifted. */
const CALM_TIME = 5000

/**
 * How many calls may wait for one instance. Below 1 it is the share of the time for which one may: that is how a hundred
 * balancers share a dozen workers. They all see the same queue, and so settle without knowing of each other.
 */
export class InstanceLimit {
  value: number
  /** Whether an overload has shown it. Until then it is a guess, which may hold a call in the queue but refuses none. */
  isFirm = false
  /** Changes with `isFirm`. An answer says nothing of a limit that began after its call. */
  epoch = 0
  waiting = 0
  readonly #guess: number
  #sentAt = 0
  /** When a limit under 1 lets the next call go. */
  #resumeAt = 0
  #cutAt = 0
  #refusals = 0
  #refusedAt = Number.NEGATIVE_INFINITY
  #lateSince: { readonly at: number; readonly latency: number; readonly value: number } | undefined
  #extra = { time: 0, at: 0 }

  constructor(guess: number) {
    this.value = this.#guess = guess
  }

  isFull(now: number): boolean {
    if (this.isFirm && now - this.#sentAt >= PROBE_INTERVAL) return false
    return this.waiting + 1 > Math.max(1, this.value) || now < this.#resumeAt
  }

  /** What this instance needs beyond its routes' allowances, as a far one does. It fades while there is no limit. */
  extraTime(now: number): number {
    const { time, at } = this.#extra
    return this.isFirm ? time : time * Math.exp((at - now) / TIME_TO_FOLLOW)
  }

  /** `turnedAwayAt` is when a call to the service last found no room. */
  sent(now: number, turnedAwayAt: number): void {
    if (this.isFirm && now - Math.max(this.#cutAt, turnedAwayAt) > CALM_TIME) this.#lift(now)
    this.waiting += 1
    this.#sentAt = now
  }

  /** Comes once for each `sent`. A very late answer met a backlog that is gone by now, so it earns no longer a pause. */
  ended(latency: number, allowance: number, now: number): void {
    this.waiting -= 1
    if (this.value < 1) this.#resumeAt = now + Math.min(latency, 2 * allowance) * (1 / this.value - 1)
  }

  impose(value: number, now: number): void {
    this.#extra = { time: this.extraTime(now), at: now }
    this.value = Math.max(LOWEST_LIMIT, value)
    this.isFirm = true
    this.epoch += 1
    this.#cutAt = now
  }

  /** `inUse` is how many waited when the call was sent, itself included. */
  refused(inUse: number, now: number): void {
    this.#refusals = Math.min(this.#refusals + 1, REFUSALS_TO_BEGIN)
    if (this.#refusals <= 1 || (!this.isFirm && this.#refusals < REFUSALS_TO_BEGIN)) return
    const value = Math.max(Math.min(1, this.value), Math.min(this.value, inUse) * CUT_FOR_REFUSAL)
    this.#refusedAt = this.#cutAt = now
    if (this.isFirm) this.value = value
    else this.impose(value, now)
  }

  served(latency: number, allowance: number, inUse: number, now: number): void {
    this.#refusals = Math.max(0, this.#refusals - REFUSAL_FORGIVEN)
    const isLate = latency > allowance
    if (!isLate) this.#lateSince = undefined
    if (isLate && (!this.isFirm || this.#isMerelySlow(latency, allowance, now))) return
    // A limit far above what is used has not been tried, and would be no limit when the load returns.
    if (!isLate && this.value > 2 * inUse + 5) return
    // A probe that came back in time beside many calls that hang shows that those are no queue.
    if (!isLate && inUse > this.value + 1) this.value = inUse
    if (isLate && inUse + 1 > this.value) this.#cutAt = now
    const gain = !isLate && (!this.isFirm || now - this.#refusedAt < REFUSAL_MEMORY) ? CAUTIOUS_GAIN : GAIN
    const earliness = Math.min(Math.max(allowance / latency, 1 / LATEST), EARLIEST)
    this.value = Math.max(LOWEST_LIMIT, this.value * earliness ** (gain / Math.max(FEW_CALLS, inUse)))
  }

  #isMerelySlow(latency: number, allowance: number, now: number): boolean {
    if (!Number.isFinite(latency) || this.#refusals > 0) this.#lateSince = undefined
    else if (!this.#lateSince || Math.abs(Math.log(latency / this.#lateSince.latency)) > STEADY)
      this.#lateSince = { at: now, latency, value: this.value }
    else if (
      now - this.#lateSince.at >= FUTILE_TIME &&
      this.value <= Math.max(FUTILE_CUT * this.#lateSince.value, LOWEST_LIMIT)
    ) {
      this.#extra.time += 2 * latency - allowance
      this.#lateSince = undefined
      // With a queue, a limit costs no call, and may as well grow back.
      if (this.#guess === Number.POSITIVE_INFINITY) this.#lift(now)
      return true
    }
    return false
  }

  #lift(now: number): void {
    this.value = Math.max(this.#guess, this.value)
    this.isFirm = false
    this.epoch += 1
    this.#extra.at = now
    this.#resumeAt = this.#refusals = 0
    this.#lateSince = undefined
  }
}
