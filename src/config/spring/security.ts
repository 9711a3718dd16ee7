import { type Property, relaxedName } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { move } from './move.js'

/** The names in these patterns are in relaxed form, and below `spring.security`. These order Spring's own filters. */
const MACHINERY = /^(?:filter|strategy)(?:\.|$)/
/** An entry that several applications share may hold the settings of the one that issues the tokens. */
const AUTHORIZATION_SERVER = /^oauth2\.authorizationserver(?:\.|$)/
/** Left out, none of these lets more callers in. Any other key that is blank stops the start. */
const MAY_BE_BLANK =
  /^(?:user\.(?:name|roles)|oauth2\.client\.(?:registration|provider)\.[^.]+\.(?!clientid|issueruri)[^.]+|oauth2\.resourceserver\.jwt\.(?:jwkseturi|publickeylocation|principalclaimname|authorityprefix|authoritiesclaimdelimiter))$/

const COOKIE_ATTRIBUTES = ['domain', 'path', 'secure', 'http-only', 'same-site', 'partitioned', 'max-age']

/** All of `spring.security`, whether or not the gateway knows a key: one that it does not must stop its start. */
export function moveSecurity(root: PropertyTree): Property[] {
  const security = root.at('spring.security')
  const is = (pattern: RegExp, property: Property) => pattern.test(relaxedName(security.stepsBelow(property)))
  security.at('oauth2.authorizationserver').explain('the gateway is no authorization server, and issues no tokens')
  const asking = security.properties.filter((each) => !is(MACHINERY, each) && !is(AUTHORIZATION_SERVER, each))
  const telling = asking.filter((each) => each.value !== null || !is(MAY_BE_BLANK, each))
  const moved = move(security, ['gateway', 'security'], telling.length > 0 ? telling : asking, 0)
  return security.at('oauth2.client').properties.length === 0 ? moved : [...moved, ...moveSession(root)]
}

function moveSession(root: PropertyTree): Property[] {
  const isServlet = ['mvc', 'server.webmvc'].some((key) => root.at(`spring.cloud.gateway.${key}`).exists)
  const server = root.at('server.reactive.session')
  const at = (key: string) => (isServlet ? server.at(key).or(root.at(`server.servlet.session.${key}`)) : server.at(key))
  const store = root.at('spring.session.store-type')
  const sources: [string[], PropertyTree][] = [
    [['timeout'], root.at('spring.session.timeout').or(at('timeout'))],
    [['cookie'], at('cookie.name')],
    [['maxSessions'], at('max-sessions')],
    ...COOKIE_ATTRIBUTES.map((key): [string[], PropertyTree] => [['cookieAttributes', key], at(`cookie.${key}`)]),
  ]
  if (/^redis$/i.test(String(store.properties[0]?.value))) sources.push([['store'], store])
  return sources.flatMap(([to, tree]) => {
    const value = tree.textAsFarAsKnown
    if (value === '') return []
    const isDuration = ['timeout', 'max-age'].includes(to.at(-1) as string)
    // A bare number of Spring's is seconds here, and a cookie with a negative age lasts until the browser is closed.
    const ours = isDuration ? value.replace(/^\d+$/, '$&s').replace(/^-\d+\w*$/, 'false') : tree.source.value
    return move(tree, ['gateway', 'security', 'session', ...to], [tree.source], 0).map((each) => ({
      ...each,
      value: ours,
    }))
  })
}
