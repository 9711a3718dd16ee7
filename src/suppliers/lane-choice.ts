import type { InstanceList } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { PickRequest } from '../core/request.js'
import type { StageContext } from './stage-context.js'

/** Gives `lane`, or `fallback` if the lane is empty. */
export type LaneChoice = (lane: InstanceList, fallback: InstanceList, request: PickRequest) => InstanceList

/** A lane that cannot be reached counts as empty, unless its fallback is no better. One that answers badly does not. */
export function laneChoice({ roster }: StageContext): LaneChoice {
  const viewOf = perList((lane) => ({ version: -1, connected: lane }))

  const isReachable = (lane: InstanceList, request: PickRequest) => {
    const view = viewOf(lane)
    if (view.version !== roster.healthVersion) {
      view.version = roster.healthVersion
      view.connected = lane.filter((instance) => !roster.memberOf(instance)?.cutOff)
    }
    return view.connected.some((instance) => !['unreachable', 'dropped'].includes(request.fateAt(instance) ?? ''))
  }

  const hasUntried = (lane: InstanceList, request: PickRequest) =>
    lane.some((instance) => request.fateAt(instance) === undefined)

  return (lane, fallback, request) => {
    if (lane.length === 0) return fallback
    if ((roster.cutOff.size === 0 && request.trail === undefined) || isReachable(lane, request)) return lane
    const isBetter = isReachable(fallback, request) || (!hasUntried(lane, request) && hasUntried(fallback, request))
    return isBetter ? fallback : lane
  }
}
