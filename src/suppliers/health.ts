import { EJECTION_TEXTS, SHARE_TEXTS } from '../core/events.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { endpointOf, routeKeyOf } from '../resilience/routes.js'
import { orElse } from './lists.js'
import { byShare } from './shares.js'
import type { StageContext } from './stage-context.js'

interface View {
  version: number
  available: InstanceList
  /** For each route with an open breaker: who is out, and (once asked for) who is left. */
  routes: Map<string | undefined, { out: Set<ServiceInstance>; left?: InstanceList }>
}

/** Drops the instances that failed their checks or whose breaker is open, unless that is all. The rest go by share. */
export function health(delegate: ServiceInstanceListSupplier, context: StageContext): ServiceInstanceListSupplier {
  const { roster, scores, lists } = context
  const viewOf = perList((lane): View => ({ version: -1, available: lane, routes: new Map() }))
  const offer = byShare(context)

  const refresh = (view: View, lane: InstanceList) => {
    view.version = roster.healthVersion
    view.routes.clear()
    const available = lists.filter(lane, (instance) => {
      const member = roster.memberOf(instance)
      for (const [route, breaker] of member?.breakers?.trippedRoutes() ?? []) {
        if (!breaker.admits) view.routes.set(route, { out: (view.routes.get(route)?.out ?? new Set()).add(instance) })
      }
      return member?.available ?? false
    })
    view.available = orElse(available, lane)
  }

  return {
    name: 'health',
    changes: delegate.changes,
    get(request: PickRequest) {
      const lane = delegate.get(request)
      request.lane = lane
      const view = viewOf(lane)
      if (view.version !== roster.healthVersion) refresh(view, lane)
      const route = view.routes.size === 0 ? undefined : view.routes.get(endpointOf(request))
      if (!route) return offer(view.available, request)
      route.left ??= lists.filter(view.available, (instance) => !route.out.has(instance))
      return offer(orElse(route.left, view.available), request)
    },

    whyDropped(instance, request: PickRequest) {
      const member = roster.memberOf(instance)
      if (!member?.healthy) return 'it fails its health check'
      if (member.breakers?.admits(request) !== false) {
        const { share, reason = 'overdue' } = scores.standingOf(member, routeKeyOf(request))
        return `it ${SHARE_TEXTS[reason]}, and is offered to ${Math.round(100 * share)}% of the requests`
      }
      if (member.available) return `its circuit breaker for ${endpointOf(request)} is open`
      const { whole, reason } = member.breakers ?? {}
      const state = whole?.state === 'open' ? 'its circuit breaker is open' : 'it is on trial after an ejection'
      return reason === 'silent' ? `it ${EJECTION_TEXTS[reason]}, and ${state}` : state
    },
  }
}
