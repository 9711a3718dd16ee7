// The facts that `next-step.ts` decides by, read off a call's attempts and its service.

import type { InstanceList } from '../core/instance.js'
import type { Fate } from '../core/request.js'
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

export const areAnsweringWell = (instances: InstanceList, { roster }: CallSetup['service']) =>
  instances.every((instance) => roster.memberOf(instance)?.isAnsweringWell)

/** It runs the user's suppliers. */
export function nextPlaceOf({ service, plan, request }: CallSetup): Setback['nextPlace'] {
  const candidates = plan.candidates(request)
  const untried = candidates.find((instance) => request.fateAt(instance) === undefined)
  if (untried && areAnsweringWell(candidates, service)) return 'answering-well'
  if (untried) return service.roster.memberOf(untried)?.available ? 'untried' : 'ejected'
  return candidates.some((instance) => request.fateAt(instance) !== 'unreachable') ? 'failed' : 'unreachable'
}
