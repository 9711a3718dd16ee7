import * as v from 'valibot'
import type { HeaderRecord } from '../../support/net/headers.js'
import { compileGlob, escapeRegex, type Glob, type GlobPart } from '../../support/patterns/glob.js'
import { duration, httpMethod, scalarText, text } from '../../support/schema.js'
import { appendValue, itemsOf } from '../text/header-values.js'
import { commaList, flagOr, relaxed } from './relaxed.js'

const VARY = ['Origin', 'Access-Control-Request-Method', 'Access-Control-Request-Headers']

const plainOrigin = (origin: string) => origin.replace(/\/$/, '').toLowerCase()

/** `*` stands for any part of a host name, and `:[*]` or `:[80,8080]` at the end for ports. */
function originPattern(pattern: string): Glob {
  const [, base = plainOrigin(pattern), ports] = /^(.*):\[(\*|[\d,]+)\]$/.exec(pattern.toLowerCase()) ?? []
  const port = ports === undefined ? '' : ports === '*' ? '(?::\\d+)?' : `:(?:${ports.replaceAll(',', '|')})`
  const parts = base.split(/(\*)/).map((part): GlobPart => (part === '*' ? { min: 0 } : { regex: escapeRegex(part) }))
  return compileGlob([...parts, { regex: port }])
}

const originPatterns = v.pipe(
  v.union([v.array(text), v.string()], 'must be a list'),
  // A comma inside brackets belongs to a list of ports.
  v.transform((given) => [given].flat().flatMap((item) => item.match(/(?:\[[^\]]*\]|[^,\s])+/g) ?? [])),
  v.transform((patterns) => patterns.map(originPattern)),
)

/** Seconds, or a duration with a unit. */
const maxAge = v.pipe(
  scalarText,
  v.transform((age) => (/^\d+$/.test(age) ? age : Math.floor(Number(v.safeParse(duration, age).output) / 1000))),
  v.transform(Number),
  v.minValue(0, 'must be a number of seconds'),
)

export const corsSchema = v.pipe(
  relaxed({
    allowedOrigins: v.optional(commaList(v.pipe(text, v.transform(plainOrigin))), []),
    allowedOriginPatterns: v.optional(originPatterns, []),
    allowedMethods: v.optional(commaList(httpMethod), ['GET', 'HEAD']),
    allowedHeaders: v.optional(commaList(v.pipe(text, v.toLowerCase())), []),
    exposedHeaders: v.optional(commaList(text), []),
    allowCredentials: flagOr(false),
    allowPrivateNetwork: flagOr(false),
    maxAge: v.optional(maxAge),
  }),
  v.check(
    (rules) => !(rules.allowCredentials && rules.allowedOrigins.includes('*')),
    'cannot allow credentials from the origin "*": list the origins, or use allowedOriginPatterns',
  ),
)

export type CorsRules = v.InferOutput<typeof corsSchema>

/** The method that a preflight asks about; `undefined` for any other request. */
export function preflightMethod(method: string, headers: HeaderRecord): string | undefined {
  return method === 'OPTIONS' && headers.origin ? headers['access-control-request-method']?.toString() : undefined
}

/** The headers that grant a request from another origin; `undefined` if it is refused. */
export function grant(
  rules: CorsRules,
  method: string,
  headers: HeaderRecord,
  preflight: boolean,
): HeaderRecord | undefined {
  const origin = String(headers.origin)
  const plain = plainOrigin(origin)
  const anyOrigin = rules.allowedOrigins.includes('*')
  const anyMethod = rules.allowedMethods.includes('*')
  if (!anyOrigin && !rules.allowedOrigins.includes(plain) && !rules.allowedOriginPatterns.some((p) => p.match(plain)))
    return undefined
  if (!anyMethod && !rules.allowedMethods.includes(method)) return undefined

  const granted: HeaderRecord = { 'access-control-allow-origin': anyOrigin ? '*' : origin }
  if (rules.exposedHeaders.length > 0) granted['access-control-expose-headers'] = rules.exposedHeaders.join(', ')
  if (rules.allowCredentials) granted['access-control-allow-credentials'] = 'true'
  if (!preflight) return granted

  const asked = itemsOf(headers, 'access-control-request-headers')
  const allowed = asked.filter((name) => ['*', name.toLowerCase()].some((each) => rules.allowedHeaders.includes(each)))
  if (asked.length > 0 && allowed.length === 0) return undefined
  granted['access-control-allow-methods'] = anyMethod ? method : rules.allowedMethods.join(',')
  if (allowed.length > 0) granted['access-control-allow-headers'] = allowed.join(', ')
  if (rules.maxAge !== undefined) granted['access-control-max-age'] = String(rules.maxAge)
  if (rules.allowPrivateNetwork && headers['access-control-request-private-network'] === 'true')
    granted['access-control-allow-private-network'] = 'true'
  return granted
}

export function isCrossOrigin(headers: HeaderRecord, ownOrigin: string | undefined): boolean {
  return headers.origin !== undefined && ownOrigin !== plainOrigin(String(headers.origin))
}

/** Browsers refuse a repeated CORS header, so where the gateway has rules, those of the service are dropped. */
export function overrule(response: HeaderRecord): void {
  for (const name in response) if (name.startsWith('access-control-')) delete response[name]
  const varies = itemsOf(response, 'vary').map((name) => name.toLowerCase())
  for (const name of VARY) if (!varies.includes(name.toLowerCase())) appendValue(response, 'vary', name)
}
