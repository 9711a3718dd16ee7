import * as v from 'valibot'
import { text } from '../../core/schema.js'
import { parseCidr, parseIp } from '../../core/subnet.js'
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

export const XForwardedRemoteAddr = addressPredicate(({ downstream, headers, settings, fromTrustedProxy }) => {
  const believed = !Array.isArray(headers['x-forwarded-for']) && (fromTrustedProxy || !settings.trustedProxies)
  return (believed && itemsOf(headers, 'x-forwarded-for').at(-1)) || downstream.address
})
