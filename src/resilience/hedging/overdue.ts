import type { Latencies } from '../latencies.js'
import type { Member } from '../member.js'
import { RouteMap } from '../route-map.js'
import { routeKeyOf } from '../routes.js'
import type { Wait } from '../wait.js'

/** On a route with few samples, or with a hash key, a call waits this many times `silence`, and its hedge twice that. */
const PATIENCE_IN_DOUBT = 4
/** Among this many waiting calls, a hedge that proves needless is only 1% more load. */
const MANY_WAITS = 100
/** A wait within this quantile of its route is still ordinary. */
const ORDINARY = 0.75
/** Hedges go on while no more than this share of them is itself unanswered. */
const MAX_UNANSWERED = 0.25
/** So the pause between probes grows to 64 times `silence`, which is about an attempt's timeout. */
const MAX_PROBE_DOUBLINGS = 6
/** Each try looks at the whole list, so a sweep makes only a few that find no place. */
const MAX_VAIN_TRIES = 3

/** One that has left the list has no breaker to open. */
const isOut = ({ breakers, listedIn }: Member) => breakers?.reason !== undefined || listedIn === undefined

/**
 * Hedges the calls that have waited too long, with no `hedge` option, and takes care not to mistake slow work for a hang:
 *
 * - A hedge goes to an instance that has served a request at least as young. If the whole service has slowed or hung
 *   there is none, and so no extra load.
 * - Hedges start few, and grow in number only while they get answers. Hedges of long polls would wait as well.
 * - Now and then one goes as a probe without either proof, since an idle instance has no chance to give it.
 */
export class OverdueHedger {
  readonly #latencies: Latencies
  /** How many hedges of each route were sent since no call was last overdue. */
  readonly #sent = new RouteMap<number>()
  #servedUpTo = Number.NEGATIVE_INFINITY
  #probes = 0
  #nextProbeAt = Number.NEGATIVE_INFINITY
  #hasWon = false

  constructor(latencies: Latencies) {
    this.#latencies = latencies
  }

  served({ since, isHedge }: Wait): void {
    if (since > this.#servedUpTo) this.#servedUpTo = since
    if (isHedge) this.#hasWon = true
  }

  /** Those that have waited twice as long as their route's slowest answer, or unusually long on an ejected instance. */
  overdueAmong(waits: readonly Wait[], silence: number, now: number): Wait[] {
    return waits.filter((wait) => {
      const { member, request, since } = wait
      const waited = now - since
      if (waited < silence) return false
      const samples = this.#latencies.of(routeKeyOf(request))
      if (isOut(member) && now - member.liveness.heardAt >= silence) return waited > (samples.quantile(ORDINARY) ?? 0)
      // Another instance would answer without the session, and quickly.
      const { affinity } = wait
      if (affinity === 'session') return false
      const isInDoubt = affinity === 'key' || (samples.areFew && waits.length < MANY_WAITS)
      if (isInDoubt && waited < PATIENCE_IN_DOUBT * silence * (wait.isHedge ? 2 : 1)) return false
      return waited > 2 * Math.max(samples.quantile(1) ?? 0, member.liveness.allowedLatency)
    })
  }

  /** Both lists come oldest first. */
  sweep(waits: readonly Wait[], overdue: readonly Wait[], silence: number, now: number): void {
    const hedges = waits.filter(({ isHedge }) => isHedge)
    if (hedges.length === 0 && this.#hasWon) {
      this.#probes = 0
      this.#nextProbeAt = now
    }
    this.#hasWon = false
    if (overdue.length === 0) return this.#sent.clear()
    if (!this.#hedgeToProven(overdue, hedges, now) && now >= this.#nextProbeAt) this.#probe(overdue, silence, now)
  }

  /** False if it sent none. */
  #hedgeToProven(overdue: readonly Wait[], hedges: readonly Wait[], now: number): boolean {
    const unanswered = new Map<string, number>()
    for (const { request, since } of hedges) {
      const route = routeKeyOf(request)
      const samples = this.#latencies.of(route)
      if (samples.areFew || now - since > (samples.quantile(ORDINARY) as number))
        unanswered.set(route, (unanswered.get(route) ?? 0) + 1)
    }
    const quotas = new Map<string, number>()
    const quotaOf = (route: string) => {
      const sent = this.#sent.get(route) ?? 0
      return sent === 0 ? 1 : (unanswered.get(route) ?? 0) <= MAX_UNANSWERED * sent ? 4 * sent : 0
    }
    const vainTries = new Map<Member, number>()
    let sentAny = false
    for (const wait of overdue) {
      if (wait.since > this.#servedUpTo) break
      const route = routeKeyOf(wait.request)
      const [quota, tries] = [quotas.get(route) ?? quotaOf(route), vainTries.get(wait.member) ?? 0]
      if (quota === 0 || tries === MAX_VAIN_TRIES || !wait.mayHedge) continue
      if (this.#hedge(wait, true)) {
        quotas.set(route, quota - 1)
        sentAny = true
      } else vainTries.set(wait.member, tries + 1)
    }
    return sentAny
  }

  #probe(overdue: readonly Wait[], silence: number, now: number): void {
    const waits = overdue.filter(({ mayHedge }) => mayHedge)
    // A call on an ejected instance is the likeliest to be stuck, and not merely long.
    waits.sort((a, b) => Number(isOut(b.member)) - Number(isOut(a.member)))
    if (!waits.slice(0, MAX_VAIN_TRIES).some((wait) => this.#hedge(wait, true) || this.#hedge(wait, false))) return
    this.#nextProbeAt = now + silence * 2 ** Math.min(this.#probes++, MAX_PROBE_DOUBLINGS)
  }

  #hedge(wait: Wait, needsProof: boolean): boolean {
    const test = ({ breakers, liveness }: Member) =>
      !breakers?.reason && !liveness.isInDoubt && (!needsProof || liveness.servedUpTo >= wait.since)
    if (!wait.hedge({ test, far: !needsProof })) return false
    const route = routeKeyOf(wait.request)
    this.#sent.set(route, (this.#sent.get(route) ?? 0) + 1)
    return true
  }
}
