// The evidence, in bits, that an instance has stopped answering: calls wait on it unusually long, and none is answered.
import { type Latencies, NOTICEABLE, type Samples } from '../latencies.js'
import type { Member } from '../member.js'
import { routeKeyOf } from '../routes.js'
import type { Wait } from '../wait.js'

/** Odds of 130,000 to 1. On a well-known route that is three calls, and on a barely known one it is many more. */
const CONVINCING = 17
/** On a route that was never answered, it takes two dozen callers who give up. */
const BITS_IF_UNKNOWN = 0.75
/** A caller who leaves sooner has changed their mind. */
const MIN_ABANDONED_WAIT = 20

/** An overdue call that was given up on lowers the share until the next answer, for this long at most. */
const REMEMBERED = 60_000

export interface Silence {
  bits: number
  since: number
  /** How many of the calls have waited twice as long as any recent answer of their route took. */
  overdue: number
}

export const isSilent = ({ bits, since }: Omit<Silence, 'overdue'>, limit: number, now: number) =>
  bits >= CONVINCING && now - since >= limit

/** A wait counts if most answers take under half of it. If all do, it grows to count thrice, for a lone caller's sake. */
function weigh(samples: Samples, waited: number, silence: number): number {
  const { known, alike } = samples.precedent(waited / 2)
  if (alike >= known / 2) return 0
  const growth = alike === 0 ? Math.min(Math.max(waited / silence - 1, 1), 3) : 1
  return Math.log2((known + 1) / (alike + 1)) * growth
}

/** The instances that may have stopped answering. A long wait on an unknown route raises doubt, but proves nothing. */
export function silencesOf(
  waits: readonly Wait[],
  suspects: readonly Member[],
  latencies: Latencies,
  silence: number,
  now: number,
): Map<Member, Silence> {
  const silences = new Map<Member, Silence>()
  for (const member of suspects) {
    const { abandoned } = member.liveness
    if (abandoned?.overdue && now - abandoned.since < REMEMBERED) silences.set(member, { ...abandoned })
  }
  for (const { member, request, since, isOwed } of waits) {
    const { heardAt, allowedLatency, abandoned } = member.liveness
    const quietSince = Math.max(since, heardAt)
    // A request that was sent just before the last answer may have been cut off with the rest.
    if (now - quietSince < NOTICEABLE || since < heardAt - NOTICEABLE || now - since < 2 * allowedLatency || !isOwed)
      continue
    const found = silences.get(member) ?? { bits: 0, since: now, overdue: 0, ...abandoned }
    if (silences.has(member) && isSilent(found, silence, now)) continue
    const samples = latencies.of(routeKeyOf(request))
    const slowest = samples.quantile(1)
    const isOverdue = slowest !== undefined && now - since > 2 * slowest
    // Of requests that were sent together, the slow ones are always left last. That alone is no evidence.
    const bits = since < heardAt && !isOverdue ? 0 : weigh(samples, now - since, silence)
    if (bits === 0 && (slowest !== undefined || now - quietSince < silence)) continue
    found.bits += bits
    if (bits > 0) found.since = Math.min(found.since, quietSince)
    if (isOverdue && !samples.areFew) found.overdue += 1
    silences.set(member, found)
  }
  return silences
}

/** Remembers a wait that was given up on, until its instance answers again. False if it is no evidence. */
export function noteAbandoned({ member, request, since }: Wait, latencies: Latencies, silence: number, now: number) {
  const { liveness } = member
  if (now - since < MIN_ABANDONED_WAIT || since < liveness.heardAt) return false
  const samples = latencies.of(routeKeyOf(request))
  const bits = samples.quantile(1) === undefined ? BITS_IF_UNKNOWN : weigh(samples, now - since, silence)
  if (bits === 0) return false
  liveness.abandoned ??= { bits: 0, since, overdue: 0 }
  liveness.abandoned.bits += bits
  if (now - since >= silence) liveness.abandoned.overdue = 1
  return true
}
