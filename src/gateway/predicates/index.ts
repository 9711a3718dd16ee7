import { scalarText } from '../../support/schema.js'
import { type Factory, type Predicate, predicate, reference, resolveReference } from '../factories/factory.js'
import { looseInteger, relaxed } from '../settings/relaxed.js'
import { bodyClass } from '../text/body-class.js'
import type { Awaitable, GatewayExchange } from '../types.js'
import { RemoteAddr, XForwardedRemoteAddr } from './address.js'
import { CloudFoundryRouteService, Cookie, Header, Host, Method, Path, Query } from './request.js'
import { After, Before, Between } from './time.js'
import { Version } from './version.js'

/** It passes here. The route table draws among the routes of a group. */
const Weight = predicate(
  'weight.group, weight.weight',
  { weight: relaxed({ group: scalarText, weight: looseInteger(0) }) },
  ({ weight }) => ({ test: () => true, share: weight }),
)

type BodyTest = (body: unknown, exchange: GatewayExchange) => Awaitable<boolean>

const ReadBody = predicate('inClass, predicate', { inClass: bodyClass, predicate: reference }, (args, { runtime }) => {
  const passes = resolveReference<BodyTest>(args.predicate, runtime.extensions.beans)
  return {
    async test(exchange) {
      const bytes = await exchange.readBody()
      let body: unknown
      try {
        body = args.inClass(bytes)
      } catch {
        // It is not JSON, so it is for another route.
        return false
      }
      return bytes.length > 0 && passes(body, exchange)
    },
  }
})

export const PREDICATES: Readonly<Record<string, Factory<Predicate>>> = {
  After,
  Before,
  Between,
  CloudFoundryRouteService,
  Cookie,
  Header,
  Host,
  Method,
  Path,
  Query,
  ReadBody,
  RemoteAddr,
  Version,
  Weight,
  XForwardedRemoteAddr,
}
