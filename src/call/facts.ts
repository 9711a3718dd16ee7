// The facts that `next-step.ts` decides by, read off a call's attempts and its service.

import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { Fate } from '../core/request.js'
import type { Member } from '../resilience/member.js'
import type { HedgeTarget } from '../resilience/wait.js'
import { lostConnection } from '../support/net/connect-error.js'
import { codeOf } from '../support/thrown.js'
import type { Attempt } from './attempt.js'
import type { Setback, Tally } from './next-step.js'
import type { CallSetup } from './setup.js'
import type { Blame } from './transport.js'

export function tallyOf(attempts: readonly Attempt[]): Tally {
  const unsent = attempts.filter(({ done, sent }) => done && !sent)
  const unsentTime = unsent.reduce((sum, { latency }) => sum + latency, 0)
  return { attempts: attempts.length, unsent: unsent.length, unsentTime }
}

/** One lost connection may have been merely stale. It takes a second failure to show that nothing gets through. */
export function fateOf({ sent, member }: Attempt, error: unknown, blame: Blame): Fate {
  if (blame === 'rejected') return 'unreachable'
  if (blame !== 'instance') return 'failed'
  if (!sent || codeOf(error) === 'TIMEOUT') return 'unreachable'
  return lostConnection(error) && member.load.failuresInARow > 1 ? 'dropped' : 'failed'
}

const areAnsweringWell = (instances: InstanceList, { roster }: CallSetup['service']) =>
  instances.every((instance) => roster.memberOf(instance)?.isAnsweringWell)

/** It runs the user's suppliers. */
export function nextPlaceOf({ service, plan, request }: CallSetup): Setback['nextPlace'] {
  const candidates = plan.candidates(request)
  const untried = candidates.find((instance) => request.fateAt(instance) === undefined)
  if (untried && areAnsweringWell(candidates, service)) return 'answering-well'
  if (untried) return service.roster.memberOf(untried)?.available ? 'untried' : 'ejected'
  return candidates.some((instance) => request.fateAt(instance) !== 'unreachable') ? 'failed' : 'unreachable'
}

const LATENCY_MARGIN = 2
const MOST_OF_THE_TIME = 0.9

/** Under overload, work that nobody will wait for is what keeps the queue long. A call that has not waited may try. */
export function isTooLate(call: CallSetup & { readonly timeLeft: number }, member: Member): boolean {
  const { adaptive } = call.service.bulkhead
  const { total } = call.policy.timeout
  if (!adaptive || !total) return false
  const needed = LATENCY_MARGIN * adaptive.expectedLatency(member, call.request, total)
  return call.timeLeft < Math.min(needed, total * MOST_OF_THE_TIME)
}

/** Where the hedge of an overdue attempt may go, and whether it can be afforded among those `candidates`. */
export function overdueHedge({ service, request, policy, lifetime }: CallSetup, overdue: Attempt, target: HedgeTarget) {
  const { budget } = policy.retry
  const test = (instance: ServiceInstance) => {
    const member = service.roster.memberOf(instance)
    return member !== undefined && target.test(member) && request.fateAt(instance) !== 'pending'
  }
  const pay = (candidates: InstanceList) =>
    lifetime?.isRetry
      ? !overdue.member.isAnsweringWell && areAnsweringWell(candidates, service)
      : !budget || areAnsweringWell(candidates, service) || service.retryBudget.withdraw(budget)
  return { wish: { test, far: target.far }, pay }
}
