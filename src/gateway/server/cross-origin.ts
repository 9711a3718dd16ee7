import { splitPath } from '../../support/patterns/path-pattern.js'
import type { Exchange } from '../exchange/exchange.js'
import type { GatewayPlan } from '../routes/loader.js'
import type { Route } from '../routes/route.js'
import { type CorsRules, grant, isCrossOrigin } from '../settings/cors.js'
import { readingsOf } from '../text/path-spellings.js'

/** Gives the status if the gateway answers the request itself, as it does a preflight or a refused origin. */
export function applyCors(
  exchange: Exchange,
  route: Route | undefined,
  plan: GatewayPlan,
  preflight: boolean,
): 200 | 403 | undefined {
  const { downstream, method, headers, settings } = exchange
  const rules = rulesFor(exchange.segments, route, plan)
  downstream.corsHandled = rules !== undefined
  if (headers.origin === undefined || !(preflight || isCrossOrigin(headers, exchange.publicOrigin))) return undefined

  for (const reading of readingsOf(exchange.path)) {
    const others = rulesFor(splitPath(reading), route, plan)
    if (others && !grant(others, method, headers, preflight)) return 403
  }
  if (rules) downstream.headers = grant(rules, method, headers, preflight)
  if (rules && !downstream.headers) return 403
  // Without rules it grants nothing, which a browser takes as a refusal.
  if (preflight) return 200
  const origins = downstream.upgrading && settings.websocket
  return origins && !grant(origins, 'GET', headers, false) ? 403 : undefined
}

function rulesFor(segments: readonly string[], route: Route | undefined, { cors }: GatewayPlan): CorsRules | undefined {
  return route?.cors ?? cors.find(({ pattern }) => pattern.match(segments))?.rules
}
