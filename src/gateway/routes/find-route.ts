import { isDeepStrictEqual } from 'node:util'
import { GatewayError } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { isFilter } from '../settings/extensions.js'
import { readingsOf } from '../text/path-spellings.js'
import type { Awaitable } from '../types.js'
import type { Route } from './route.js'
import type { RouteTable } from './table.js'

/** As `table.match`, but it refuses a path that its service could read as one which belongs to another route. */
export function findRoute(table: RouteTable, exchange: Exchange): Awaitable<Route | undefined> {
  const { path, originalPath } = exchange
  const readings = readingsOf(path)
  // A firewall or a Spring gateway in front has seen the slashes unmerged.
  const unmerged = originalPath.includes('//') && !path.includes('//') ? originalPath : undefined
  if (readings.length === 0 && !unmerged) return table.match(exchange)
  return findAmongReadings(table, exchange, readings, unmerged)
}

async function findAmongReadings(
  table: RouteTable,
  exchange: Exchange,
  readings: readonly string[],
  unmerged: string | undefined,
): Promise<Route | undefined> {
  const { path } = exchange
  const ownClaimants = table.claimants(exchange)
  const others: { readonly route: Route | undefined; readonly claimants: readonly Route[] }[] = []
  for (const reading of readings) {
    exchange.path = reading
    others.push({ route: await table.match(exchange), claimants: table.claimants(exchange) })
  }
  exchange.path = unmerged ?? path
  const inFront = unmerged && (await table.match(exchange))
  // The real path goes last, so that its captures are the ones that stay.
  exchange.path = path
  const chosen = await table.match(exchange)
  if (!chosen) return undefined
  const isHidden = ({ route, claimants }: (typeof others)[number]) => {
    if (route && isSame(route, chosen)) return false
    if (route && !covers(table, chosen, route)) return true
    // A route that turned the reading down, for its address or a header, has made a check too.
    const guardsService = (each: Route) => sharesService(each, chosen) && !(route && sharesService(route, chosen))
    // Those behind the reading's own route were never asked.
    const refusers = route ? claimants.slice(0, claimants.indexOf(route)) : claimants
    const passedBy = (each: Route) => !refusers.includes(each) && covers(table, chosen, each)
    return claimants.some(
      (each) => each !== route && !passedBy(each) && (guardsService(each) || !ownClaimants.includes(each)),
    )
  }
  if (others.some(isHidden) || (inFront && !isSame(inFront, chosen)))
    throw new GatewayError(400, 'The path belongs to another route once its slashes are decoded and merged.')
  return chosen
}

const sharesService = (one: Route, other: Route) => isDeepStrictEqual(one.uri, other.uri)

/** Routes that share a weight group are one route, drawn anew for each match. */
function isSame(one: Route, other: Route): boolean {
  return (
    one === other || (one.predicate.share !== undefined && one.predicate.share.group === other.predicate.share?.group)
  )
}

/** Whether `other` is a later route that makes no check which `chosen` would not. */
function covers(table: RouteTable, chosen: Route, other: Route): boolean {
  const isShared = (definition: unknown) =>
    chosen.written.combined.some((own) => isDeepStrictEqual(own.definition, definition))
  return (
    other.uri.kind === 'service' &&
    table.routes.indexOf(other) > table.routes.indexOf(chosen) &&
    other.written.combined.every(
      ({ definition, filter }) => !isFilter(filter as object) || filter.onlyRewrites || isShared(definition),
    )
  )
}
