import { type Property, relaxedKey } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { move } from './move.js'

/** These order Spring's own filters, and ask for nothing. */
const MACHINERY = ['filter', 'strategy']

/** Of several keys for one setting, the first that is set counts. */
const SESSION_KEYS = {
  timeout: ['spring.session.timeout', 'server.reactive.session.timeout'],
  cookie: ['server.reactive.session.cookie.name'],
  maxSessions: ['server.reactive.session.max-sessions'],
}

/** All of `spring.security`, whether or not the gateway knows a key: one that it does not must stop its start. */
export function moveSecurity(root: PropertyTree): Property[] {
  const security = root.at('spring.security')
  const asks = (property: Property) =>
    property.value !== null && !MACHINERY.includes(relaxedKey(security.stepsBelow(property)[0]?.key ?? ''))
  const moved = move(security, ['gateway', 'security'], security.properties.filter(asks))
  if (security.at('oauth2.client').properties.length === 0) return moved
  const session = Object.entries(SESSION_KEYS).flatMap(([ours, theirs]) => {
    const tree = theirs.map((key) => root.at(key)).reduce((first, next) => first.or(next))
    // A bare number of Spring's is seconds here.
    const withUnit = (each: Property) =>
      ours === 'timeout' ? { ...each, value: String(each.value).replace(/^\d+$/, '$&s') } : each
    return move(tree, ['gateway', 'security', 'session', ours], undefined, 0).map(withUnit)
  })
  const store = root.at('spring.session.store-type')
  const isRedis = /^redis$/i.test(String(store.properties[0]?.value))
  return [
    ...moved,
    ...session,
    ...(isRedis ? move(store, ['gateway', 'security', 'session', 'store'], undefined, 0) : []),
  ]
}
