import type { InstanceList } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { PickRequest } from '../core/request.js'
import { routeKeyOf } from '../resilience/routes.js'
import { besideTheBest } from '../resilience/score/scoreboard.js'
import type { StageContext } from './stage-context.js'

const SALT = 400
/**
 * After a change of shares, a long list is gone through again only once it has served a pick for this many of its
 * instances. That keeps a pick's cost flat, and hardly any instance has had a turn meanwhile.
 */
const INSTANCES_PER_PICK = 16
const MAX_ROUTES = 64

/** The shares of one list on one route, as parts of the best among them. */
interface Shares {
  readonly ofEach: readonly number[]
  /** Each that occurs, least first, with the instances that have at least that much. */
  readonly levels: { readonly share: number; list?: InstanceList }[]
}

/**
 * Offers each instance to the share of the requests that its score leaves it. The strategy chooses among those that are
 * offered, so it needs to know nothing of scores. A key always draws alike, and so keeps its instance.
 */
export function byShare({ roster, scores, lists, isSticky }: StageContext) {
  const viewOf = perList(() => ({ version: -1, picks: 0, routes: new Map<string, Shares>() }))

  const sharesOf = (instances: InstanceList, route: string, hasKey: boolean): Shares => {
    const own = instances.map((instance) => scores.standingOf(roster.memberOf(instance), route, hasKey).share)
    const ofEach = besideTheBest(own)
    return { ofEach, levels: [...new Set(ofEach)].sort((a, b) => a - b).map((share) => ({ share })) }
  }

  return (instances: InstanceList, request: PickRequest): InstanceList => {
    // A session stays where it is, and a later attempt is steered by the retry-aware stage.
    if (scores.isEven || instances.length < 2 || request.trail || isSticky(request)) return instances
    const view = viewOf(instances)
    const isStale = view.version !== scores.version && ++view.picks * INSTANCES_PER_PICK >= instances.length
    if (isStale || view.routes.size > MAX_ROUTES)
      Object.assign(view, { version: scores.version, picks: 0, routes: new Map() })

    const [route, hasKey] = [scores.routeIfScored(routeKeyOf(request)), request.hashKey !== undefined]
    const key = hasKey ? `key ${route}` : route
    const shares = view.routes.get(key) ?? sharesOf(instances, route, hasKey)
    view.routes.set(key, shares)
    if (shares.levels.length === 1) return instances
    const draw = request.draw(SALT)
    const level = shares.levels.find(({ share }) => share > draw) as Shares['levels'][number]
    level.list ??= lists.filter(instances, (_, index) => (shares.ofEach[index] as number) >= level.share)
    return level.list
  }
}
