// When an instance counts as silent: it owes answers that should long have come, and gives none.
import type { Member } from './roster.js'
import { type Precedent, type RouteLatencies, surpriseOf } from './route-latencies.js'
import type { Wait } from './wait.js'

/** Odds of 160,000 to 1. On a well-known route that is three calls, and on a barely known one it is many more. */
const CONVINCING = 12
/** A wait is overdue when few answers of its route took even this share of it. */
const OVERDUE_SHARE = 1 / 2
/** On a route that was never answered, it takes two dozen callers who give up. */
const ABANDONED_UNKNOWN = 0.5
/** A caller who leaves sooner has changed their mind. */
const MIN_ABANDONED_WAIT = 20
/** Shorter waits are not looked at. A request that was sent this shortly before an answer may have been cut off. */
const MOMENT = 100

/** What an instance owes. `since` is when its silence began. */
export interface Debt {
  surprise: number
  since: number
}

export const quietFor = ({ member, since }: Wait, now: number) => now - Math.max(since, member.vitals.heardAt)

export const isSilent = ({ surprise, since }: Debt, silence: number, now: number) =>
  surprise >= CONVINCING && now - since >= silence

/** A wait that has no precedent at all counts for up to three as it goes on, so a lone caller is not left waiting. */
function weigh(precedent: Precedent, waited: number, silence: number): number {
  const growth = precedent.asSlow === 0 ? Math.min(Math.max(waited / silence - 1, 1), 3) : 1
  return surpriseOf(precedent) * growth
}

/** The debt of each instance that is overdue. A long wait on an unknown route raises doubt, but proves nothing. */
export function debtsOf(
  waits: readonly Wait[],
  routes: RouteLatencies,
  silence: number,
  now: number,
): Map<Member, Debt> {
  const debts = new Map<Member, Debt>()
  for (const wait of waits) {
    const { member, request, since } = wait
    const { heardAt, abandoned, excused } = member.vitals
    const quiet = quietFor(wait, now)
    if (quiet < MOMENT || since < heardAt - MOMENT || !wait.isOwed) continue
    if ((now - since) * OVERDUE_SHARE < excused) continue
    const debt = debts.get(member) ?? { surprise: 0, since: now, ...abandoned }
    if (isSilent(debt, silence, now) && debts.has(member)) continue
    const precedent = routes.precedent(request, (now - since) * OVERDUE_SHARE)
    // Of requests that were sent together, the slow ones are always left last. That alone is no surprise.
    const surprise = since < heardAt && precedent.asSlow > 0 ? 0 : weigh(precedent, now - since, silence)
    if (surprise === 0 && (precedent.known > 0 || quiet < silence)) continue
    debt.surprise += surprise
    if (surprise > 0) debt.since = Math.min(debt.since, now - quiet)
    debts.set(member, debt)
  }
  return debts
}

/** Adds a wait that was given up on to its instance's debt. Returns that debt, if the wait counts. */
export function noteAbandoned(wait: Wait, routes: RouteLatencies, silence: number, now: number): Debt | undefined {
  const { member, request, since } = wait
  const { vitals } = member
  if (now - since < MIN_ABANDONED_WAIT || since < vitals.heardAt || !wait.isOwed) return undefined
  const precedent = routes.precedent(request, (now - since) * OVERDUE_SHARE)
  const surprise = precedent.known === 0 ? ABANDONED_UNKNOWN : weigh(precedent, now - since, silence)
  if (surprise === 0) return undefined
  vitals.abandoned ??= { surprise: 0, since }
  vitals.abandoned.surprise += surprise
  return vitals.abandoned
}
