import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import type { Member } from '../resilience/member.js'
import { routeKeyOf } from '../resilience/routes.js'
import type { StageContext } from './stage-context.js'

/** The places where a call's next attempt could go, best first. */
const RANKS = [
  'untried',
  'untried, but in doubt',
  // It was ejected a while ago, which is a better bet than one that failed a moment ago.
  'untried, but ejected',
  'failed earlier',
  'failed last',
  'failed, and ejected',
  // An instance that answered, however badly, at least does not keep the caller waiting.
  'untried, but silent',
  'gave no answer',
] as const

function rankOf(
  member: Member,
  isOffered: boolean,
  hasFullShare: boolean,
  request: PickRequest,
): (typeof RANKS)[number] {
  const { instance, breakers, load } = member
  const fate = request.fateAt(instance)
  const hasRecovered = fate === 'unreachable' && load.failuresInARow === 0
  if (fate === 'failed' || fate === 'dropped' || hasRecovered) {
    if (!isOffered) return 'failed, and ejected'
    return instance === request.tried.at(-1) ? 'failed last' : 'failed earlier'
  }
  if (fate !== undefined) return 'gave no answer'
  if (breakers?.reason === 'silent') return 'untried, but silent'
  if (!isOffered) return 'untried, but ejected'
  return !breakers || (member.isAnsweringWell && hasFullShare) ? 'untried' : 'untried, but in doubt'
}

/** Sends a call's later attempts to the best places that are left. With `mayUseEjected`, health's choice may be undone. */
export function retryAware(
  delegate: ServiceInstanceListSupplier,
  { lists, roster, scores }: StageContext,
  mayUseEjected: boolean,
): ServiceInstanceListSupplier {
  const isEjected = (member: Member | undefined, request: PickRequest) =>
    member !== undefined && !(member.healthy && (member.breakers?.admits(request) ?? true))

  const best = (offered: InstanceList, ejected: InstanceList, request: PickRequest) => {
    const places: ServiceInstance[][] = []
    const route = routeKeyOf(request)
    for (const [index, instance] of [...offered, ...ejected].entries()) {
      const member = roster.memberOf(instance)
      const hasFullShare = scores.standingOf(member, route).share === 1
      const rank = member ? RANKS.indexOf(rankOf(member, index < offered.length, hasFullShare, request)) : RANKS.length
      places[rank] ??= []
      places[rank].push(instance)
    }
    return lists.intern(places.find(Boolean) ?? [])
  }

  return {
    name: 'retry-aware',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      const { trail, hedge, lane } = request
      if (trail === undefined) return instances
      if (hedge) return best(instances.filter(hedge.test), [], request)
      if (!mayUseEjected || lane === instances) return best(instances, [], request)
      const offered = new Set(instances)
      const ejected = lane.filter((instance) => !offered.has(instance) && isEjected(roster.memberOf(instance), request))
      return best(instances, ejected, request)
    },
    whyDropped: () => 'this call has tried it',
  }
}
