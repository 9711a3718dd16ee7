import type { ShareReason } from '../../core/events.js'
import { ERROR, type Latencies, NOTICEABLE } from '../latencies.js'
import type { Member } from '../member.js'
import type { Roster } from '../roster.js'
import { routeKeyOf } from '../routes.js'
import type { Wait } from '../wait.js'
import { chargeFor } from './charges.js'
import { Room } from './room.js'
import { type Charge, MAX_HALVINGS, Score } from './score.js'

const MAX_SCORES_PER_INSTANCE = 64
/** A new instance may lose one more halving to slowness after each of these, whichever comes first. */
const WARM_UP = { answers: 1000, time: 120_000 }
/** What one overdue call leaves of a share. Two leave nothing. */
const SHARE_IF_OVERDUE = [1, 1 / 8]
/** With fewer bad answers in a row, it may be slow on only some of its routes. */
const SLOW_IN_A_ROW = 3
/** Only this often are the scores gone through that cost no share. */
const THOROUGH_REVIEW = 1000
/** The key of the score that counts on every route. */
const ALL_ROUTES = undefined
const LEAST_SHARE = 2 ** -MAX_HALVINGS
const OTHER_ROUTES = '\0'

/** What an instance keeps of its turns, and why. */
export interface Standing {
  readonly share: number
  readonly reason: ShareReason | undefined
  /** Set if it holds on that route alone. */
  readonly route?: string | undefined
}

const FULL_SHARE: Standing = { share: 1, reason: undefined }

/** Calls must go somewhere, so the best of a list keeps all its turns, however bad it is. */
export function besideTheBest(shares: readonly number[]): number[] {
  const best = shares.reduce((most, share) => Math.max(most, share), 0)
  return shares.map((share) => (share === best ? 1 : share / best))
}

type Scores = Map<string | undefined, Score>

/**
 * The scores of a service's instances. An instance has one for each route with recent bad answers, and one for all
 * routes. While nothing is wrong there are none, and a quick success costs next to nothing.
 */
export class Scoreboard {
  /** Changes whenever some share has. */
  version = 0
  readonly #roster: Roster
  readonly #latencies: Latencies
  readonly #scores = new Map<Member, Scores>()
  /** Of the instances that have lost share: what they keep, under the keys of their scores. */
  readonly #standings = new Map<Member, Map<string | undefined, Standing>>()
  readonly #reported = new Set<Member>()
  readonly #room = new Room()
  #nextThoroughReview = 0
  #overdue = new Map<Member, number>()
  #scoredRoutes: { readonly version: number; readonly routes: ReadonlySet<string | undefined> } | undefined

  constructor(roster: Roster) {
    this.#roster = roster
    this.#latencies = roster.latencies
  }

  /** Whether every instance has its whole share. */
  get isEven(): boolean {
    return this.#standings.size === 0 && this.#overdue.size === 0
  }

  get needsReview(): boolean {
    return !this.isEven || this.#reported.size > 0
  }

  isRoomShort(now: number): boolean {
    return this.#room.at(now) < 1
  }

  /** Without a `route`, it is that of the instance's worst one. A call with affinity is not moved by a mere wait. */
  standingOf(member: Member | undefined, route: string | undefined, hasAffinity = false): Standing {
    if (!member || this.isEven) return FULL_SHARE
    const overdue = hasAffinity ? 0 : (this.#overdue.get(member) ?? 0)
    let worst: Standing = overdue === 0 ? FULL_SHARE : { share: SHARE_IF_OVERDUE[overdue] ?? 0, reason: 'overdue' }
    for (const [key, standing] of this.#standings.get(member) ?? []) {
      const applies = route === undefined || key === ALL_ROUTES || key === route
      if (applies && standing.share < worst.share) worst = standing
    }
    return worst
  }

  /** `route` if some instance has lost share on it alone. All other routes are alike, and get one name. */
  routeIfScored(route: string): string {
    if (this.#scoredRoutes?.version !== this.version) {
      const routes = new Set([...this.#standings.values()].flatMap((standings) => [...standings.keys()]))
      this.#scoredRoutes = { version: this.version, routes }
    }
    return this.#scoredRoutes.routes.has(route) ? route : OTHER_ROUTES
  }

  /** `latency` is `ERROR` for an error. `isRefusal` marks a 429 or 503. */
  judge(wait: Wait, latency: number, slowFactor: number | false, now: number, isRefusal: boolean): void {
    const { member } = wait
    this.#room.answered()
    if (isRefusal && member.load.wasServing && this.#standings.size > 0 && !this.#standings.has(member))
      this.#room.refused(now)
    if (wait.isScored && latency !== ERROR) return
    const charge = chargeFor(wait, latency, slowFactor, this.#latencies)
    wait.isScored = true
    if (charge) return this.#charge(wait, charge, latency !== ERROR && wait.since < member.liveness.resumedAt, now)
    const scores = this.#scores.get(member)
    if (!scores) return
    for (const key of [routeKeyOf(wait.request), ALL_ROUTES]) {
      // A passed trial brings an instance back in full.
      if (member.breakers?.isOnTrial(wait.request)) scores.get(key)?.pardon(now)
      scores.get(key)?.credit(now)
    }
    if (this.#standings.has(member)) this.#rank(member, now)
  }

  /** A wait without an answer shows only that the instance needs at least this long. */
  judgeUnanswered(wait: Wait, slowFactor: number | false, now: number): void {
    const charge = !wait.isScored && chargeFor(wait, now - wait.since, slowFactor, this.#latencies)
    if (!charge) return
    const { heardAt, resumedAt } = wait.member.liveness
    wait.isScored = true
    this.#charge(wait, charge, heardAt < wait.since + NOTICEABLE || wait.since < resumedAt, now)
  }

  /** Takes each instance's count of overdue calls. */
  setOverdue(counts: Map<Member, number>): void {
    const before = this.#overdue
    if (counts.size !== before.size || [...counts].some(([member, count]) => before.get(member) !== count))
      this.version += 1
    this.#overdue = counts
  }

  noteOverdue(member: Member): void {
    if (!this.#overdue.has(member)) this.setOverdue(new Map(this.#overdue).set(member, 1))
  }

  heard(member: Member): void {
    if (this.#overdue.size > 0 && this.#overdue.delete(member)) this.version += 1
  }

  /** Follows what changes with time alone: evidence fades, instances warm up, and room comes and goes. */
  review(now: number): void {
    const isThorough = now >= this.#nextThoroughReview
    if (isThorough) this.#nextThoroughReview = now + THOROUGH_REVIEW
    const members = isThorough || this.isRoomShort(now) ? this.#scores.keys() : this.#standings.keys()
    for (const member of members) {
      for (const score of this.#scores.get(member)?.values() ?? []) this.#checkRoom(member, score, now)
      this.#rank(member, now)
    }
    for (const member of new Set([...this.#standings.keys(), ...this.#reported])) this.#report(member)
  }

  forgetAll(now: number): void {
    for (const [member, scores] of this.#scores) {
      scores.clear()
      this.#rank(member, now)
    }
    for (const member of this.#reported) this.#roster.clearSlowness(member)
    this.#reported.clear()
  }

  #charge({ member, since, request: { hashKey } }: Wait, given: Charge, metPause: boolean, now: number): void {
    if (given.precedent.known === 0 || member.listedIn === undefined) return
    // The calls that waited through one pause are one event. After the first, they use up the tolerance and no more.
    const isRepeat = metPause && since < member.liveness.chargedAt
    if (metPause && !isRepeat) member.liveness.chargedAt = now
    const charge = isRepeat ? { ...given, halvings: 0 } : given
    const scores: Scores = this.#scores.get(member) ?? new Map()
    this.#scores.set(member, scores)
    const debit = (key: string | undefined, source: string | undefined) => {
      if (!scores.has(key) && scores.size < MAX_SCORES_PER_INSTANCE) scores.set(key, new Score(charge, now))
      scores.get(key)?.debit(charge, source, now)
    }
    // One bad route must not cost the instance its other routes, nor one heavy key its other keys.
    debit(ALL_ROUTES, hashKey ?? charge.route)
    debit(charge.route, hashKey)
    if ([ALL_ROUTES, charge.route].some((key) => scores.get(key)?.halvings(now))) this.#rank(member, now)
  }

  #checkRoom({ instance, load }: Member, score: Score, now: number): void {
    const { route, fault } = score.charge
    const median = score.halvings(now) > 0 ? this.#latencies.of(route).quantile(0.5, instance) : undefined
    if (median === undefined || !this.#room.peersQueue(route, median, now)) return
    // Slowness is judged anew beside the slower peers. Errors would only take the share away again at once.
    if (fault === 'slow') return score.pardon(now)
    this.#room.ranShort(now)
    if (load.successes > 0) this.#roster.hastenTrials()
  }

  #rank(member: Member, now: number): void {
    const scores = this.#scores.get(member)
    if (!scores) return
    const standings = new Map<string | undefined, Standing>()
    for (const [route, score] of scores) {
      if (score.bits(now) === 0 || member.listedIn === undefined) scores.delete(route)
      if (!scores.has(route) || score.halvings(now) === 0) continue
      const { fault } = score.charge
      const earned = Math.max(2 ** -score.halvings(now), fault === 'slow' ? this.#leastShareIfSlow(member) : 0)
      // In steps, so that a share which drifts does not change the lists with every sweep.
      const share = 1 - Math.floor((this.#room.at(now) * (1 - earned)) / LEAST_SHARE) * LEAST_SHARE
      if (share < 1) standings.set(route, { share, reason: fault, route: route || undefined })
    }
    if (scores.size === 0) this.#scores.delete(member)
    const before = this.#standings.get(member)
    const isSame = (before?.size ?? 0) === standings.size
    if (!isSame || [...standings].some(([key, { share }]) => before?.get(key)?.share !== share)) this.version += 1
    if (standings.size > 0) this.#standings.set(member, standings)
    else this.#standings.delete(member)
  }

  /** Slowness may cost a new instance only so much, as a cold JVM or cache gets quick only by being used. */
  #leastShareIfSlow(member: Member): number {
    const { age, answers } = this.#roster.warmUpOf(member)
    const whileWarming = 2 ** -Math.floor(Math.max(answers / WARM_UP.answers, age / WARM_UP.time))
    // Nor may it more than double the load of the others.
    return Math.max(whileWarming, 2 - (this.#roster.serving.length + this.#roster.added.size) / this.#standings.size)
  }

  /** For listeners to `breaker` events, an instance that is slow throughout and has only the least share is ejected. */
  #report(member: Member): void {
    const { share, reason } = this.standingOf(member, undefined, true)
    const isSlowThroughout = (this.#scores.get(member)?.get(ALL_ROUTES)?.badInARow ?? 0) >= SLOW_IN_A_ROW
    const isOut = share === LEAST_SHARE && (isSlowThroughout || member.slowness.state === 'open')
    this.#roster.reportSlowness(member, reason !== 'slow' ? 'closed' : isOut ? 'open' : 'half-open')
    if (member.slowness.state === 'closed' || member.listedIn === undefined) this.#reported.delete(member)
    else this.#reported.add(member)
  }
}
