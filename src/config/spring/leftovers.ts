// What a Spring file asks for that evenkeel does not do. The rest of a file, such as its database, is none of our business.
import { serviceOptionsSchema } from '../../options/options.js'
import type { ConfigProblem } from '../problems.js'
import { groupBy, type Property, placeOf, relaxedName } from '../properties/property.js'
import type { PropertyTree, Reading } from '../properties/property-tree.js'
import { DISCOVERY_SCHEMAS } from '../schema/schema.js'

/** Names here are in relaxed form. Every key that matches is either honoured or reported, with the first advice that fits. */
const FAMILIES: readonly (readonly [RegExp, string?])[] = [
  [/^spring\.cloud\.sentinel\./, "Sentinel's rules are not run. Use RequestRateLimiter, CircuitBreaker or a bulkhead"],
  [/^zuul\./, "Zuul's routes are not run. Write them under spring.cloud.gateway.routes"],
  [/^(?:[^.]+\.)?ribbon\./, "Ribbon's settings are not read. Use timeout, retry and strategy under evenkeel.services"],
  [/^hystrix\./, "Hystrix's settings are not read. Use timeout, circuitBreaker and bulkhead under evenkeel.services"],
  [
    /^resilience4j\./,
    "only the breakers and time limiters of the gateway's CircuitBreaker filters are read, and of those not every key. See circuitBreaker, timeout, retry and bulkhead under evenkeel.services",
  ],
  [/^bucket4j\./, 'use the RequestRateLimiter filter'],
  [/^dubbo\./, "Dubbo's services are not called"],
  [/^apollo\./, "Apollo's configuration is not read. Export it to a file"],
  [/^spring\.cloud\.config\.discovery\./, 'the Config server is not looked up. Set spring.cloud.config.uri'],
  [/^spring\.config\.import\b/, 'only a file on this machine can import. Put the import there'],
  [/^spring\.cloud\.(?!(?:stream|function|task|aws|gcp|azure|contract|compatibilityverifier|bootstrap|inetutils)\.)/],
  [/^(?:eureka\.(?:client|instance)|feign)\./],
]

/** These matter only where a gateway runs. */
const GATEWAY_FAMILIES: typeof FAMILIES = [
  [/^spring\.(?:http\.codecs?|codec)\./, 'set evenkeel.gateway.limits.maxBufferedBody'],
  [/^spring\.ssl\./, 'give the files under server.ssl'],
  [/^spring\.(?:webflux|session|security|http\.clients?)\./],
  [/^management\.(?:endpoint\.gateway|server)\./, 'the actuator is on the admin listener. Set evenkeel.gateway.admin'],
]

/** Frameworks whose checks are in Java code, and the lists of open URLs that hand-written filters read. */
const LOGIN_FRAMEWORK = /^(?:satoken|okta|keycloak|shiro|jwt|auth0|casdoor)(?=\.)/
const OPEN_URLS =
  /^.*?(?:^|\.)(?:ignored?\.?(?:whites?|urls?|uris?|paths?)|(?:white|allow)list|(?:exclude|skip|permitall|anon|noauth|white)(?:urls?|uris?|paths?))(?=\.|$)/
const NO_LOGIN =
  "shows that the Java gateway checks logins in its code. NOTHING RUNS THAT CODE HERE, so no such login is checked: use evenkeel.gateway.security, or a plugin's filter"

export function leftovers({ root, honoured, reasons }: Reading, hasGateway: boolean): ConfigProblem[] {
  const misplaced = misplacedOptions(root)
  for (const tree of misplaced) tree.explain('in a Spring file, evenkeel\'s own options go under "evenkeel"')
  const families = hasGateway ? [...FAMILIES, ...GATEWAY_FAMILIES] : FAMILIES
  const strays = new Set(misplaced.flatMap(({ properties }) => properties))
  const unread = root.properties.filter((property) => !honoured.has(property) && typeof property.value === 'string')
  const unused = unread.flatMap((property) => {
    const name = relaxedName(property.steps)
    const family = families.find(([pattern]) => pattern.test(name))
    const reason = reasons.get(property) ?? family?.[1]
    const message = reason ? `is not used: ${reason}` : 'is not used'
    return family || strays.has(property) ? [{ ...placeOf(property), message }] : []
  })
  return [...unused, ...(hasGateway ? signsOfLogin(unread) : [])]
}

/** One for each family. */
function signsOfLogin(properties: readonly Property[]): ConfigProblem[] {
  const familyOf = ({ steps }: Property) => {
    const name = relaxedName(steps)
    const isAboutDocsOrData = /^(?:knife4j|springdoc|swagger|logging|management|security\.xss)\./.test(name)
    return isAboutDocsOrData ? undefined : (LOGIN_FRAMEWORK.exec(name) ?? OPEN_URLS.exec(name))?.[0]
  }
  return [...groupBy(properties, familyOf)].flatMap(([family, [first]]) =>
    family && first ? [{ ...placeOf(first, family.split('.').length - 1), message: NO_LOGIN }] : [],
  )
}

const READ_SECTIONS =
  /^(?:server|eureka|feign|evenkeel|resilience4j|spring(?:$|\.(?:cloud|config|profiles|security|webflux)))/
/** Pasted from a web page, it looks like a space, but YAML reads the line as part of a key or a value. */
const STRAY_IN_VALUE = /^\u00a0*(?:[\w.-]+:|-)\u00a0|^\u00a0+[\w.-]+:/

/** `harmful` are those in a section that is read, of which they hide a part. */
export function straySpaces(properties: readonly Property[]): Record<'harmful' | 'harmless', ConfigProblem[]> {
  const found = { harmful: [] as ConfigProblem[], harmless: [] as ConfigProblem[] }
  for (const property of properties) {
    const { steps, value, valueLine } = property
    const index = steps.findIndex(({ key }) => String(key).includes('\u00a0'))
    if (index === -1 && !STRAY_IN_VALUE.test(String(value))) continue
    const place =
      index === -1 ? { ...placeOf(property), line: valueLine ?? placeOf(property).line } : placeOf(property, index)
    const isRead = steps[0] === steps[index] || READ_SECTIONS.test(relaxedName(steps))
    found[isRead ? 'harmful' : 'harmless'].push({ ...place, message: 'has a no-break space; use an ordinary one' })
  }
  return found
}

/** An application may have a `services` key of its own, so only what looks just like our options is picked out. */
function misplacedOptions(root: PropertyTree): PropertyTree[] {
  const serviceKeys = Object.keys(serviceOptionsSchema.entries).filter(
    (key) => !['timeout', 'retry', 'connection'].includes(key),
  )
  const services = [
    root.at('defaults'),
    ...root
      .at('services')
      .entries()
      .map(([, service]) => service),
  ]
  return [
    ...Object.keys(DISCOVERY_SCHEMAS).map((kind) => root.at('discovery').child(kind)),
    ...services.flatMap((service) => serviceKeys.map((key) => service.child(key))),
  ]
}
