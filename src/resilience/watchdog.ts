import type { Clock } from '../core/clock.js'
import { LinkedList, type ListEntry } from '../core/linked-list.js'
import type { BreakerSettings } from './breaker/circuit-breaker.js'
import { Rescuer } from './rescue.js'
import type { Member, Roster } from './roster.js'
import { RouteLatencies } from './route-latencies.js'
import { RunningClock } from './running-clock.js'
import { debtsOf, isSilent, noteAbandoned } from './silence.js'
import { isSlow } from './slowness.js'
import type { Wait } from './wait.js'

/** Naming a route is costly, so a busy service records only about this many answers between two sweeps. */
const SAMPLES_PER_SWEEP = 16
/** For this many times `silence`, a silent instance may yet prove merely slow, and its lane keeps its requests. */
const LONG_SILENCE = 6

/**
 * Finds the instances of a service that are silent or slow, which a breaker alone learns only from timeouts, and ejects
 * them. A call pays for a place in a list. The work is done in sweeps, which run only while some call waits.
 */
export class Watchdog {
  readonly time: RunningClock
  readonly #roster: Roster
  readonly #clock: Clock
  readonly #detached: (run: () => void) => void
  readonly #waits = new LinkedList<Wait>()
  readonly #routes = new RouteLatencies()
  readonly #rescuer = new Rescuer(this.#routes)
  #settings: BreakerSettings | undefined
  #overdue: Member[] = []
  /** Since the last sweep. One in `stride` is recorded. */
  #answers = 0
  #stride = 1

  /** `detached` runs the sweeps outside the async context of the call that happened to start them. */
  constructor(roster: Roster, clock: Clock, detached: (run: () => void) => void) {
    this.time = new RunningClock(clock, (now) => this.#sweep(now))
    this.#roster = roster
    this.#clock = clock
    this.#detached = detached
  }

  /** `undefined` turns it off. */
  configure(settings: BreakerSettings | undefined): void {
    this.#settings = settings
    if (settings) return
    this.time.stop()
    this.#markOverdue([])
  }

  /** Exactly one of `answered`, `abandoned` and `forget` must follow. */
  watch(wait: Wait): ListEntry<Wait> {
    if (this.#settings && !this.time.ticking) this.#detached(() => this.time.start())
    this.#rescuer.asked()
    return this.#waits.add(wait)
  }

  /** `now` is on the running clock. An error may be quicker than any real work, so only a `good` answer is a sample. */
  answered(entry: ListEntry<Wait>, good: boolean, latency: number, now: number): void {
    const wait = entry.value
    const { member, request } = wait
    this.forget(entry)
    this.heard(wait, latency, now)
    if (!this.#settings || !good) return
    const { slowFactor } = this.#settings
    if (slowFactor && isSlow(wait, latency, this.#routes, this.#roster, slowFactor, now)) member.breakers?.eject('slow')
    if (++this.#answers % this.#stride === 0) this.#routes.record(request, member.instance, latency)
  }

  heard({ member, since }: Wait, latency: number, now: number): void {
    member.vitals.heard(since, latency, now)
    this.#rescuer.answered(since)
    member.breakers?.heard()
  }

  /**
   * Were every call that waits on a silent instance copied and then cancelled, one that is merely slow would never be
   * heard. So one request is kept open for a while. False if this is not that one; otherwise `cancel` runs later.
   */
  keepListening({ member }: Wait, cancel: () => void): boolean {
    const { vitals, breakers, listedIn } = member
    const silence = this.#settings?.silence
    if (!silence || breakers?.reason !== 'silent' || vitals.stopListening || listedIn === undefined) return false
    const stop = () => {
      timer.cancel()
      vitals.stopListening = undefined
      cancel()
    }
    const timer = this.#clock.background(LONG_SILENCE * silence, stop)
    vitals.stopListening = stop
    return true
  }

  /** Somebody's patience ran out: the caller's, a timeout's or a twin's. `now` is on the underlying clock. */
  abandoned(entry: ListEntry<Wait>, now: number): void {
    const wait = entry.value
    const silence = this.#settings?.silence
    this.forget(entry)
    // After a stall, callers' timers fire before the answers are read.
    if (!silence || this.time.hasStalled(wait.since, now)) return
    const { breakers } = wait.member
    const debt = noteAbandoned(wait, this.#routes, silence, this.time.at(now))
    // For one that is out already, this was its trial.
    if (debt && (breakers?.reason || isSilent(debt, silence, this.time.at(now))))
      breakers?.eject(breakers.reason === 'slow' ? 'slow' : 'silent')
  }

  forget(entry: ListEntry<Wait>): void {
    this.#waits.remove(entry)
  }

  #sweep(now: number): boolean {
    const silence = this.#settings?.silence
    const waits = silence ? this.#waits.newestFirst().reverse() : []
    const debts = debtsOf(waits, this.#routes, silence || 0, now)
    this.#stride = Math.max(1, Math.floor(this.#answers / SAMPLES_PER_SWEEP))
    this.#answers = 0
    this.#markOverdue([...debts.keys()])
    if (silence) {
      for (const [member, debt] of debts) {
        if (!member.breakers?.reason && isSilent(debt, silence, now)) member.breakers?.eject('silent')
        if (isSilent(debt, LONG_SILENCE * silence, now)) this.#roster.markLost(member)
      }
      this.#rescuer.sweep(waits, silence, now)
    }
    return !this.#waits.isEmpty || debts.size > 0
  }

  #markOverdue(members: Member[]): void {
    for (const { vitals } of this.#overdue) vitals.overdue = false
    for (const { vitals } of members) vitals.overdue = true
    this.#overdue = members
  }
}
