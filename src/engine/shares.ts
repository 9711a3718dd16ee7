import type { ServiceContext } from '../context/service-context.js'
import type { ShareReason } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import type { LoadBalancerRequest } from '../core/request.js'
import type { Member } from '../resilience/member.js'
import { routeKeyOf } from '../resilience/routes.js'
import { besideTheBest, type Standing } from '../resilience/score/scoreboard.js'

export interface InstanceShare {
  /** From 0 to 1: how many of its usual turns it gets, beside the best instance of its lane. */
  readonly share: number
  /** Set while `share` is under 1. */
  readonly shareReason: ShareReason | undefined
  /** Such as `GET /orders/{id}`, if the reason holds on that route alone. */
  readonly shareRoute: string | undefined
}

/** One for each instance of `lane`. Without a `request`, each has that of its worst route. */
export function sharesIn(
  { roster, watchdog }: ServiceContext,
  lane: InstanceList,
  request?: LoadBalancerRequest,
): InstanceShare[] {
  const standingOf = (member: Member | undefined): Standing => {
    if (member?.healthy === false) return { share: 0, reason: 'unhealthy' }
    if (member?.breakers?.reason || (request && member?.breakers?.admits(request) === false))
      return { share: 0, reason: 'ejected' }
    const [route] = (!request && member?.breakers?.trippedRoutes()[0]) || []
    if (route !== undefined) return { share: 0, reason: 'ejected', route }
    return watchdog.scores.standingOf(member, request && routeKeyOf(request), request?.hashKey !== undefined)
  }
  const standings = lane.map((instance) => standingOf(roster.memberOf(instance)))
  return besideTheBest(standings.map(({ share }) => share)).map((share, index) => {
    const standing = share < 1 ? standings[index] : undefined
    return { share, shareReason: standing?.reason, shareRoute: standing?.route }
  })
}
