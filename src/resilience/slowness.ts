// When an instance counts as slow: answer after answer takes many times what its peers need for the same route.
import type { Roster } from './roster.js'
import { type RouteLatencies, surpriseOf } from './route-latencies.js'
import type { Wait } from './wait.js'

/** A quicker answer harms nobody, however quick the peers are. Another zone is often that far away. */
const MIN_LATENCY = 100
const MIN_ANSWERS = 5
const MIN_DURATION = 1000
/** Odds of 500 million to 1, as this is asked after every answer. A service that slows as a whole stays below 12. */
const CONVINCING = 20

/** Takes in one answer, and says whether its instance should be ejected as slow. */
export function isSlow(
  { member, request }: Wait,
  latency: number,
  routes: RouteLatencies,
  roster: Roster,
  factor: number,
  now: number,
): boolean {
  const { vitals, instance, breakers } = member
  const precedent = latency < MIN_LATENCY ? undefined : routes.precedent(request, latency / factor, instance)
  if (precedent?.known === 0) return false
  const surprise = precedent ? surpriseOf(precedent) : 0
  if (surprise === 0) {
    vitals.slowStreak = undefined
    return false
  }
  // One that is out already has failed its trial.
  if (breakers?.reason) return breakers.reason === 'slow'

  vitals.slowStreak ??= { count: 0, since: now }
  const count = ++vitals.slowStreak.count
  if (count < MIN_ANSWERS || count * surprise < CONVINCING || now - vitals.slowStreak.since < MIN_DURATION) return false
  vitals.slowStreak = undefined
  // Slowness may come of load, and each ejection then makes the next instance slow.
  const left = roster.serving.filter((other) => other !== instance && roster.memberOf(other)?.available)
  return left.length >= roster.serving.length / 2
}
