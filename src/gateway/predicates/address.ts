import * as v from 'valibot'
import { parseCidr, parseIp } from '../../support/net/subnet.js'
import { text } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import type { Exchange } from '../exchange/exchange.js'
import { predicate } from '../factories/factory.js'
import { itemsOf } from '../text/header-values.js'
import { atLeastOne } from './request.js'

const sources = atLeastOne(
  v.pipe(
    text,
    v.transform(parseCidr),
    v.check((contains) => contains !== undefined, 'must be an IP address or a range such as 10.0.0.0/8'),
  ),
)

const addressPredicate = (addressOf: (exchange: Exchange) => string) =>
  predicate('sources...', { sources }, ({ sources }) => ({
    test(exchange) {
      const address = parseIp(addressOf(exchange))
      return address !== undefined && sources.some((contains) => contains?.(address))
    },
  }))

export const RemoteAddr = addressPredicate(({ downstream }) => downstream.address)

const forwardedAddress = addressPredicate(({ downstream, headers, settings, incoming }) => {
  // The peer is then a proxy that nobody has named. Its own address must not let every client behind it in.
  if (!settings.trustedProxies && incoming.headers['x-forwarded-for'] !== undefined) return ''
  const believed = !Array.isArray(headers['x-forwarded-for'])
  return (believed && itemsOf(headers, 'x-forwarded-for').at(-1)) || downstream.address
})

export const XForwardedRemoteAddr: typeof forwardedAddress = {
  ...forwardedAddress,
  create(args, context) {
    if (!context.settings.trustedProxies)
      context.runtime.environment.log.warn(
        `route ${quote(context.routeId)}: XForwardedRemoteAddr matches no forwarded request until trusted-proxies is set`,
      )
    return forwardedAddress.create(args, context)
  },
}
