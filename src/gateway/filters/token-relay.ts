import * as v from 'valibot'
import { scalarText } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { filter } from '../factories/factory.js'

/** Without a login, and without a name, a request goes on as it is: a bearer token is sent on anyway. */
export const TokenRelay = filter(
  'name',
  { name: v.optional(scalarText), clientRegistrationId: v.optional(scalarText) },
  ({ name, clientRegistrationId: id = name }, { settings: { security }, remark }) => {
    if (!security) remark('TokenRelay has no token to send, as no login is set up under spring.security.oauth2.client')
    else if (id !== undefined && !Object.hasOwn(security.oauth2.client.registration, id))
      throw new Error(`there is no client registration ${quote(id)}`)
    return {
      async pre(exchange) {
        const token = await exchange.tokenFor?.(exchange, id)
        if (typeof token !== 'string') return token
        exchange.headers.authorization = `Bearer ${token}`
        return undefined
      },
    }
  },
)

/** A session is in its store before the request that changed it goes on, so there is nothing left to save. */
export const SaveSession = filter('', {}, () => ({}))
