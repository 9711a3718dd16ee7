import { EJECTION_TEXTS } from '../core/events.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import { endpointOf } from '../resilience/routes.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

interface View {
  version: number
  available: InstanceList
  /** For each route with an open breaker: who is out, and (once asked for) who is left. */
  routes: Map<string | undefined, { out: Set<ServiceInstance>; left?: InstanceList }>
}

/** Drops the instances that failed their checks or whose breaker is open. If that is all, the slow or else all stay. */
export function health({ roster, lists }: StageContext): Stage {
  const viewOf = perList((lane): View => ({ version: -1, available: lane, routes: new Map() }))

  const isMerelySlow = (instance: ServiceInstance) => {
    const member = roster.memberOf(instance)
    return member?.breakers?.reason === 'slow' && member.healthy
  }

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
    view.available = available.length > 0 ? available : orElse(lists.filter(lane, isMerelySlow), lane)
  }

  return {
    narrow(lane, request) {
      request.lane = lane
      const view = viewOf(lane)
      if (view.version !== roster.healthVersion) refresh(view, lane)
      const route = view.routes.size === 0 ? undefined : view.routes.get(endpointOf(request))
      if (!route) return view.available
      route.left ??= lists.filter(view.available, (instance) => !route.out.has(instance))
      return orElse(route.left, view.available)
    },

    whyDropped(instance, request) {
      const member = roster.memberOf(instance)
      if (!member?.healthy) return 'it fails its health check'
      if (member.available) return `its circuit breaker for ${endpointOf(request)} is open`
      const { whole, reason } = member.breakers ?? {}
      const state = whole?.state === 'open' ? 'its circuit breaker is open' : 'it is on trial after an ejection'
      return reason === 'silent' || reason === 'slow' ? `it ${EJECTION_TEXTS[reason]}, and ${state}` : state
    },
  }
}
