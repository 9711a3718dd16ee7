import type { Member } from './roster.js'
import { type RouteLatencies, SAMPLES_PER_ROUTE } from './route-latencies.js'
import { RouteMap } from './route-map.js'
import { routeKeyOf } from './routes.js'
import { quietFor } from './silence.js'
import type { Wait } from './wait.js'

/** A call is left to wait for as long as this share of its route's answers take longer. */
const STILL_USUAL = 0.25
/** This many calls pay for one copy that is sent on a guess. That keeps the extra load of long polls under 1%. */
const CALLS_PER_GUESS = 128
const MAX_GUESSES = 1000
/** A call that has waited this many times `silence` may borrow a guess. */
const LONG_WAIT = 4
/** Copies go on, twice as many as were sent so far in each sweep, while no more than this share is unanswered. */
const MAX_UNANSWERED = 0.25
const MAX_SCOUT_DOUBLINGS = 6
/** Each try looks at the whole list, so a sweep makes only a few. */
const SCOUT_TRIES = 3

const isSound = ({ breakers, vitals }: Member) => (breakers?.reason ?? 'slow') === 'slow' && !vitals.doubtful
/** One that has left the list has no breaker to open. */
const isOut = ({ breakers, listedIn }: Member) => breakers?.reason !== undefined || listedIn === undefined
const routeOf = ({ request }: Wait) => routeKeyOf(request)

/**
 * Sends the calls that wait on a silent instance elsewhere too, and takes care not to mistake slow work for a hang:
 *
 * - A copy goes to an instance that has answered a request at least as young. If the whole service has slowed or hung
 *   there is none, and so no extra load.
 * - Copies start few, and grow in number only while they get answers. Copies of long polls would wait as well.
 * - Now and then one goes as a scout without either proof, since another zone gets no traffic by which to give it.
 */
export class Rescuer {
  readonly #routes: RouteLatencies
  /** How many copies of each route were sent since no call was last stuck. */
  readonly #copies = new RouteMap<number>()
  #answeredUpTo = Number.NEGATIVE_INFINITY
  #guesses = 0
  #scouts = 0
  #nextScoutAt = Number.NEGATIVE_INFINITY

  constructor(routes: RouteLatencies) {
    this.#routes = routes
  }

  asked(): void {
    if (this.#guesses < MAX_GUESSES) this.#guesses += 1 / CALLS_PER_GUESS
  }

  answered(askedAt: number): void {
    if (askedAt > this.#answeredUpTo) this.#answeredUpTo = askedAt
  }

  /** `waits` come oldest first, which is the order in which they get the retry budget. */
  sweep(waits: readonly Wait[], silence: number, now: number): void {
    const stuck = waits.filter(
      (wait) => quietFor(wait, now) >= silence && (wait.member.vitals.overdue || wait.member.breakers?.reason),
    )
    const copies = waits.filter(({ twin }) => twin)
    if (copies.length === 0) this.#scouts = 0
    if (stuck.length === 0) {
      if (this.#copies.size > 0) this.#copies.clear()
    } else if (!this.#copyToProven(stuck, copies, now) && now >= this.#nextScoutAt) this.#scout(stuck, silence, now)
  }

  /** False if it sent none. */
  #copyToProven(stuck: readonly Wait[], copies: readonly Wait[], now: number): boolean {
    // On a well-known route, a copy that is still within its usual time need not be waited for.
    const isInTime = ({ request, since }: Wait) => {
      const { known, asSlow } = this.#routes.precedent(request, now - since)
      return known === SAMPLES_PER_ROUTE && asSlow > STILL_USUAL * known
    }
    const unanswered = copies.filter((copy) => !isInTime(copy)).map(routeOf)
    const quotas = new Map<string, number>()
    const quotaOf = (route: string) => {
      const sent = this.#copies.get(route) ?? 0
      const areAnswered = unanswered.filter((each) => each === route).length <= MAX_UNANSWERED * sent
      return sent === 0 ? 1 : areAnswered ? 2 * sent : 0
    }
    let sentAny = false
    for (const wait of stuck) {
      if (!isOut(wait.member) || wait.since > this.#answeredUpTo) continue
      const route = routeOf(wait)
      const quota = quotas.get(route) ?? quotaOf(route)
      quotas.set(route, quota)
      if ((quota < 1 && this.#guesses < 1) || !this.#isWorthCopying(wait, now) || !this.#copy(wait, true)) continue
      if (quota < 1) this.#guesses -= 1
      else quotas.set(route, quota - 1)
      sentAny = true
    }
    return sentAny
  }

  #scout(stuck: readonly Wait[], silence: number, now: number): void {
    let tries = SCOUT_TRIES
    for (const wait of stuck) {
      const isGuess = !isOut(wait.member)
      const mayGuess = this.#guesses >= (quietFor(wait, now) < LONG_WAIT * silence ? 1 : 0)
      // On a known route the evidence grows by itself, and leads to an ejection or to none.
      if (isGuess && (!mayGuess || this.#routes.precedent(wait.request, 0).known > 0)) continue
      if (!this.#isWorthCopying(wait, now)) continue
      if (this.#copy(wait, true) || this.#copy(wait, false)) {
        if (isGuess) this.#guesses -= 1
        this.#nextScoutAt = now + silence * 2 ** Math.min(this.#scouts++, MAX_SCOUT_DOUBLINGS)
        return
      }
      if (--tries === 0) return
    }
  }

  #isWorthCopying(wait: Wait, now: number): boolean {
    if (!wait.rescuable) return false
    const { known, asSlow } = this.#routes.precedent(wait.request, now - wait.since)
    return asSlow <= STILL_USUAL * known
  }

  #copy(wait: Wait, needsProof: boolean): boolean {
    const test = (member: Member) => isSound(member) && (!needsProof || member.vitals.answeredUpTo >= wait.since)
    if (!wait.rescue({ test, far: !needsProof })) return false
    const route = routeOf(wait)
    this.#copies.set(route, (this.#copies.get(route) ?? 0) + 1)
    return true
  }
}
