// What a Spring file asks for that evenkeel does not do. The rest of a file, such as its database, is none of our business.
import { serviceOptionsSchema } from '../../options/options.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { ConfigProblem } from '../problems.js'
import { groupBy, type Property, placeOf, relaxedName } from '../properties/property.js'
import type { PropertyTree, Reading } from '../properties/property-tree.js'
import { DISCOVERY_SCHEMAS } from '../schema/schema.js'

const lost = (store: string) =>
  `what the application keeps in ${store} is not read, so any routes and logins there are lost. Export it to a file, and import that`

/** Names here are in relaxed form. Nothing of these is honoured, so each is reported once. */
const WHOLE_FAMILIES: readonly (readonly [RegExp, string])[] = [
  [/^spring\.cloud\.sentinel\./, "Sentinel's rules are not run. Use RequestRateLimiter, CircuitBreaker or a bulkhead"],
  [/^zuul\./, "Zuul's routes are not run. Write them under spring.cloud.gateway.routes"],
  [/^(?:[^.]+\.)?ribbon\./, "Ribbon's settings are not read. Use timeout, retry and strategy under evenkeel.services"],
  [/^hystrix\./, "Hystrix's settings are not read. Use timeout, circuitBreaker and bulkhead under evenkeel.services"],
  [
    /^resilience4j\.(?:retry|ratelimiter|bulkhead|threadpoolbulkhead)\./,
    'only the breakers and time limiters of Resilience4j are read. Use RequestRateLimiter, or retry and bulkhead under evenkeel.services',
  ],
  [/^bucket4j\./, 'use the RequestRateLimiter filter'],
  [/^dubbo\./, "Dubbo's settings are not read. A Triple provider in ZooKeeper can be called by its application's name"],
  [/^apollo\./, lost('Apollo')],
  [/^spring\.cloud\.(?:polaris|tencent)\./, lost('Polaris')],
  [/^spring\.cloud\.zookeeper\.config\./, lost('ZooKeeper')],
  [/^spring\.cloud\.vault\./, lost('Vault')],
  [/^spring\.cloud\.kubernetes\.(?:config|secrets|reload)\./, lost('ConfigMaps and Secrets')],
]

/** The projects of Spring Cloud of which some keys are read, and those that have no bearing on evenkeel. */
const PARTLY_READ =
  /^(?:gateway|loadbalancer|discovery|serviceregistry|nacos|consul|zookeeper|kubernetes|config|openfeign|circuitbreaker)$/
const UNRELATED = /^(?:stream|function|task|aws|gcp|azure|contract|compatibilityverifier|bootstrap|inetutils)$/

function wholeFamilyOf(name: string): string | undefined {
  const advice = WHOLE_FAMILIES.find(([pattern]) => pattern.test(name))?.[1]
  const project = /^spring\.cloud\.([^.]+)\./.exec(name)?.[1]
  if (advice || !project || PARTLY_READ.test(project) || UNRELATED.test(project)) return advice
  return `nothing under spring.cloud.${project} is read`
}

/** Every key that matches is either honoured or reported, with the first advice that fits. */
const FAMILIES: readonly (readonly [RegExp, string?])[] = [
  [
    /^resilience4j\./,
    "only the breakers and time limiters of the gateway's CircuitBreaker filters are read, and of those not every key. See circuitBreaker, timeout, retry and bulkhead under evenkeel.services",
  ],
  [/^(?:spring\.nacos|nacos\.(?:config\.gray|app\.conn))\./],
  [/^spring\.cloud\.config\.discovery\./, 'the Config server is not looked up. Set spring.cloud.config.uri'],
  [/^spring\.config\.import\b/, 'only a file on this machine can import. Put the import there'],
  [new RegExp(`^spring\\.cloud\\.(?!${UNRELATED.source.slice(1, -1)}\\.)`)],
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
/** The words of an application's own keys for its checks, wherever they stand. */
const LOGIN_WORD =
  /^.*?(?:^|\.)(?:[^.]*(?:jwt|satoken|keycloak|shiro|casdoor)[^.]*|okta|auth0|oidc|token\.?(?:secret|signkey|header)|(?:public|open|secured|protected)(?:urls|paths|endpoints)|auth|authentication|authorization|auth(?:enabled?|urls?|paths?|server|service)|oauth2?|sso|intercepturls?|(?:allowed|required)roles|permitall|anonymous(?:urls?|paths?)|login(?:urls?|required))(?=\.|$)/
/** There, such words are about something else, or are reported by themselves. */
const NOT_ABOUT_CALLERS =
  /^(?:info|server|eureka|feign|dubbo|seata|nacos|evenkeel|spring\.(?:cloud(?!\.gateway\.)|security|mail|data|datasource|redis|kafka|rabbitmq|boot|elasticsearch))\./
const NO_LOGIN =
  "shows that the Java gateway checks logins in its code. NOTHING RUNS THAT CODE HERE, so no such login is checked: use evenkeel.gateway.security, or a plugin's filter"

export function leftovers({ root, honoured, reasons }: Reading, hasGateway: boolean): ConfigProblem[] {
  const misplaced = misplacedOptions(root)
  for (const tree of misplaced) tree.explain('in a Spring file, evenkeel\'s own options go under "evenkeel"')
  const families = hasGateway ? [...FAMILIES, ...GATEWAY_FAMILIES] : FAMILIES
  const strays = new Set(misplaced.flatMap(({ properties }) => properties))
  const unread = root.properties.filter((property) => !honoured.has(property) && typeof property.value === 'string')
  const isOff = switchedOff(root, reasons)
  const asking = unread.filter((property) => !isOff(property))
  const byFamily = groupBy(asking, ({ steps }) => wholeFamilyOf(relaxedName(steps)))
  const ofFamilies = [...byFamily].flatMap(([advice, [first, ...more]]) => {
    const subject = more.length > 0 ? `and ${more.length} more like it are` : 'is'
    return advice && first ? [{ ...placeOf(first), message: `${subject} not used: ${advice}` }] : []
  })
  const unused = (byFamily.get(undefined) ?? []).flatMap((property) => {
    const name = relaxedName(property.steps)
    const family = families.find(([pattern]) => pattern.test(name))
    const reason = reasons.get(property) ?? family?.[1]
    const message = reason ? `is not used: ${reason}` : 'is not used'
    return family || strays.has(property) ? [{ ...placeOf(property), message }] : []
  })
  return [...ofFamilies, ...unused, ...(hasGateway ? signsOfLogin(asking) : [])]
}

/** Whether a key belongs to a feature that the file turns off. What evenkeel does all the same is still reported. */
function switchedOff(root: PropertyTree, reasons: Reading['reasons']): (property: Property) => boolean {
  const isSwitch = (property: Property) =>
    /\.enabled?$/.test(relaxedName(property.steps)) &&
    !reasons.has(property) &&
    parseFlag(property.steps.reduce((tree, { key }) => tree.child(key), root).textAsFarAsKnown) === false
  const prefixes = new Set(root.properties.filter(isSwitch).map(({ steps }) => relaxedName(steps.slice(0, -1))))
  prefixes.delete('spring.cloud.loadbalancer')
  if (prefixes.has('apollo.bootstrap')) prefixes.add('apollo')
  return ({ steps }) => prefixes.size > 0 && steps.some((_, index) => prefixes.has(relaxedName(steps.slice(0, index))))
}

/** One for each family. */
function signsOfLogin(properties: readonly Property[]): ConfigProblem[] {
  const familyOf = ({ steps, value }: Property) => {
    const name = relaxedName(steps)
    if (/^(?:knife4j|springdoc|swagger|logging|management|security\.xss)\./.test(name)) return undefined
    const mayBeOwn = !NOT_ABOUT_CALLERS.test(name) && !/^false$/i.test(String(value))
    const found = LOGIN_FRAMEWORK.exec(name) ?? OPEN_URLS.exec(name) ?? (mayBeOwn ? LOGIN_WORD.exec(name) : null)
    return found?.[0].replace(/\.\[\d+\].*/, '')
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
