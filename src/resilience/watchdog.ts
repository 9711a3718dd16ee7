import { LinkedList, type ListEntry } from '../support/linked-list.js'
import type { Clock } from '../support/time/clock.js'
import type { BreakerSettings } from './breaker/circuit-breaker.js'
import { OverdueHedger } from './hedging/overdue.js'
import { ERROR, type Latencies } from './latencies.js'
import type { Member } from './member.js'
import type { Roster } from './roster.js'
import { routeKeyOf } from './routes.js'
import { RunningClock } from './running-clock.js'
import { Scoreboard } from './score/scoreboard.js'
import { isSilent, noteAbandoned, silencesOf } from './score/silence.js'
import type { AnswerKind, Wait } from './wait.js'

/** For this many times `silence`, a silent instance may yet prove merely slow, and its lane keeps its requests. */
const LONG_SILENCE = 6

/**
 * Follows a service's attempts while they wait, and tells the latencies, the scores and the hedger what it sees. An
 * attempt pays for a place in a list. The work is done in sweeps, which run only while a call waits or a share is cut.
 */
export class Watchdog {
  readonly time: RunningClock
  readonly scores: Scoreboard
  readonly #roster: Roster
  readonly #latencies: Latencies
  readonly #hedger: OverdueHedger
  readonly #clock: Clock
  readonly #detached: (run: () => void) => void
  readonly #waits = new LinkedList<Wait>()
  #settings: BreakerSettings | undefined
  #suspects: Member[] = []

  /** `detached` runs the sweeps outside the async context of the call that happened to start them. */
  constructor(roster: Roster, clock: Clock, detached: (run: () => void) => void) {
    const { latencies } = roster
    this.time = new RunningClock(clock, (now) => this.#sweep(now))
    this.scores = new Scoreboard(roster)
    this.#roster = roster
    this.#latencies = latencies
    this.#hedger = new OverdueHedger(latencies)
    this.#clock = clock
    this.#detached = detached
  }

  /** `undefined` turns off all but the learning of latencies. */
  configure(settings: BreakerSettings | undefined): void {
    const before = this.#settings
    this.#settings = settings
    if (settings?.slowFactor !== before?.slowFactor) this.scores.forgetAll(this.time.at(this.#clock.now()))
    if (settings) return
    this.time.stop()
    this.#markSuspects([])
    this.scores.setOverdue(new Map())
  }

  /** Either `abandoned` or `forget` must follow. */
  watch(wait: Wait): ListEntry<Wait> {
    if (this.#settings && !this.time.ticking) this.#detached(() => this.time.start())
    return this.#waits.add(wait)
  }

  /** `now` is on the running clock. */
  answered(wait: Wait, answer: AnswerKind, latency: number, now: number): void {
    const { member } = wait
    if (answer === 'success') {
      member.liveness.served(wait.since, latency)
      this.#hedger.served(wait)
    }
    member.liveness.heard(now)
    member.breakers?.heard()
    this.scores.heard(member)
    this.#learn(wait, answer === 'success' ? latency : ERROR, now, answer === 'refusal')
  }

  /** Its instance had the request, and broke the connection or the body. `now` is on the underlying clock. */
  broke(wait: Wait, isRefusal: boolean, now: number): void {
    this.#learn(wait, ERROR, this.time.at(now), isRefusal)
  }

  /**
   * Were every call that waits on a silent instance hedged and then cancelled, one that is merely slow would never be
   * heard. So one request is kept open for a while. False if this is not that one; otherwise `cancel` runs later.
   */
  keepListening({ member }: Wait, cancel: () => void): boolean {
    const { liveness, breakers, listedIn } = member
    const silence = this.#settings?.silence
    if (!silence || breakers?.reason !== 'silent' || liveness.stopListening || listedIn === undefined) return false
    const stop = () => {
      timer.cancel()
      liveness.stopListening = undefined
      cancel()
    }
    const timer = this.#clock.background(LONG_SILENCE * silence, stop)
    liveness.stopListening = stop
    return true
  }

  /** The caller left, a timeout ran out, or a hedge won. `clockTime` is on the underlying clock. */
  abandoned(entry: ListEntry<Wait>, clockTime: number): void {
    const wait = entry.value
    const { breakers, liveness } = wait.member
    const now = this.time.at(clockTime)
    this.forget(entry)
    // After a stall, callers' timers fire before the answers are read.
    if (!this.#settings || !wait.isOwed || this.time.hasStalled(wait.since, clockTime)) return
    const { silence, slowFactor } = this.#settings
    this.scores.judgeUnanswered(wait, slowFactor, now)
    if (!silence || !noteAbandoned(wait, this.#latencies, silence, now)) return
    if (liveness.abandoned?.overdue) {
      this.#suspects.push(wait.member)
      this.scores.noteOverdue(wait.member)
    }
    // For one that is out already, this was its trial.
    if (breakers?.reason || (liveness.abandoned && isSilent(liveness.abandoned, silence, now)))
      breakers?.ejectAsSilent()
  }

  /** Whether it serves most of its calls, and the others have no room for them. A run of failures must not eject it. */
  isNeeded({ load }: Member): boolean {
    return load.failureShare < 0.5 && this.scores.isRoomShort(this.time.at(this.#clock.now()))
  }

  forget(entry: ListEntry<Wait>): void {
    this.#waits.remove(entry)
  }

  #learn(wait: Wait, latency: number, now: number, isRefusal: boolean): void {
    if (this.#settings) this.scores.judge(wait, latency, this.#settings.slowFactor, now, isRefusal)
    if (this.#latencies.wantsSample(now))
      this.#latencies.record(routeKeyOf(wait.request), latency, wait.member.instance)
  }

  #sweep(now: number): boolean {
    const { silence = false, slowFactor = false } = this.#settings ?? {}
    const waits = silence ? this.#waits.newestFirst().reverse() : []
    const silences = silencesOf(waits, this.#suspects, this.#latencies, silence || 0, now)
    this.#markSuspects([...silences.keys()])
    this.scores.setOverdue(
      new Map([...silences].flatMap(([member, { overdue }]) => (overdue ? [[member, overdue]] : []))),
    )
    if (silence) {
      for (const [member, found] of silences) {
        if (!member.breakers?.reason && isSilent(found, silence, now)) member.breakers?.ejectAsSilent()
        if (isSilent(found, LONG_SILENCE * silence, now)) this.#roster.markLost(member)
      }
      const overdue = this.#hedger.overdueAmong(waits, silence, now)
      for (const wait of overdue) if (wait.isOwed) this.scores.judgeUnanswered(wait, slowFactor, now)
      this.#hedger.sweep(waits, overdue, silence, now)
    }
    this.scores.review(now)
    return !this.#waits.isEmpty || silences.size > 0 || this.scores.needsReview
  }

  #markSuspects(members: Member[]): void {
    for (const { liveness } of this.#suspects) liveness.isSuspect = false
    for (const { liveness } of members) liveness.isSuspect = true
    this.#suspects = members
  }
}
