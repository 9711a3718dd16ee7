// Who may call. `user` and `oauth2` are Spring's keys under `spring.security`; the rest stands for what is Java there.
import { createPublicKey } from 'node:crypto'
import { readFileSync } from 'node:fs'
import * as v from 'valibot'
import { compilePathPattern } from '../../support/patterns/path-pattern.js'
import { httpMethod, list, parsed, scalarText, text } from '../../support/schema.js'
import {
  commaList,
  filled,
  flagOr,
  group,
  looseDictionary,
  looseName,
  orFalse,
  relaxed,
  unsupported,
} from './relaxed.js'
import { logoutEntry, sessionEntry } from './session.js'

const optionalText = v.optional(scalarText)
const names = v.optional(commaList(scalarText), [])
const requiredNames = v.optional(filled(commaList(scalarText)), [])

const NOT_A_URL = 'must be an http or https URL without credentials'
const url = v.optional(
  filled(
    v.pipe(
      v.string(NOT_A_URL),
      v.check((given) => /^https?:\/\/[^/@]+(?:\/|$)/i.test(given) && URL.canParse(given), NOT_A_URL),
    ),
  ),
)

const pattern = parsed(text, (source) => compilePathPattern(source).source, 'is not a path pattern')

/** No secret is shared with an issuer, so there is no HS256 that a public key could be passed off for. */
export const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
] as const

function readPublicKey(location: string): string {
  const pem = location.includes('-----BEGIN') ? location : readFileSync(location.replace(/^file:(\/\/)?/, ''))
  return String(createPublicKey(pem).export({ type: 'spki', format: 'pem' }))
}

const jwtSchema = v.pipe(
  relaxed({
    issuerUri: url,
    jwkSetUri: url,
    /** A path, or the PEM text itself. */
    publicKeyLocation: v.optional(parsed(text, readPublicKey, 'is not a public key that can be read')),
    audiences: requiredNames,
    jwsAlgorithms: v.optional(filled(commaList(looseName(ALGORITHMS)))),
    /** Its name before Spring Boot 2.7. */
    jwsAlgorithm: v.optional(looseName(ALGORITHMS)),
    principalClaimName: v.optional(text, 'sub'),
    authorityPrefix: v.optional(v.string('must be text'), 'SCOPE_'),
    authoritiesClaimName: v.optional(text),
    authoritiesClaimDelimiter: v.optional(
      v.pipe(v.string('must be text'), v.regex(/^[ ,;:]$/, 'must be a space or one of , ; :')),
      ' ',
    ),
    authoritiesClaimExpressions: unsupported(
      'expressions are never evaluated. Use authorities-claim-name, which may have dots',
    ),
  }),
  v.check(
    (jwt) => !!(jwt.issuerUri ?? jwt.jwkSetUri ?? jwt.publicKeyLocation),
    'needs issuer-uri, jwk-set-uri or public-key-location',
  ),
)

const opaqueSchema = relaxed({ introspectionUri: v.unwrap(url), clientId: scalarText, clientSecret: scalarText })

const registrationSchema = relaxed({
  /** Default: the registration's own id. */
  provider: optionalText,
  clientId: scalarText,
  clientSecret: optionalText,
  clientAuthenticationMethod: v.optional(
    looseName(['client_secret_basic', 'client_secret_post', 'none', 'basic', 'post']),
  ),
  authorizationGrantType: v.optional(looseName(['authorization_code', 'client_credentials']), 'authorization_code'),
  redirectUri: v.optional(text, '{baseUrl}/login/oauth2/code/{registrationId}'),
  scope: names,
  clientName: optionalText,
})

const providerSchema = relaxed({
  issuerUri: url,
  authorizationUri: url,
  tokenUri: url,
  jwkSetUri: url,
  userInfoUri: url,
  userInfoAuthenticationMethod: v.optional(looseName(['header'])),
  userNameAttribute: v.optional(text, 'sub'),
  /** The claim that holds a user's roles. Default: as for bearer tokens of the same issuer. */
  authoritiesClaimName: v.optional(text),
  authorityPrefix: v.optional(v.string('must be text'), 'ROLE_'),
})

const clientSchema = v.pipe(
  relaxed({ registration: looseDictionary(registrationSchema), provider: looseDictionary(providerSchema) }),
  v.rawCheck(({ dataset, addIssue }) => {
    if (!dataset.typed || dataset.issues) return
    const { registration, provider } = dataset.value
    for (const [id, each] of Object.entries(registration)) {
      const lack = lackOf(id, each, provider[each.provider ?? id])
      if (lack) addIssue({ message: `has the registration ${JSON.stringify(id)}, which ${lack}` })
    }
  }),
)

function lackOf(
  id: string,
  registration: ClientRegistration,
  provider: ProviderSettings | undefined,
): string | undefined {
  const logsIn = registration.authorizationGrantType === 'authorization_code'
  if (!/^[\w.-]+$/.test(id)) return 'must be named with letters, digits and . _ -'
  if (!provider) return 'has no provider. None is built in: give its issuer-uri under client.provider'
  if (provider.issuerUri) return undefined
  if (!provider.tokenUri || (logsIn && !provider.authorizationUri))
    return "needs its provider's issuer-uri, or token-uri and authorization-uri"
  if (logsIn && registration.scope.includes('openid'))
    return "needs its provider's issuer-uri, to check who has issued an ID token"
  return logsIn && !provider.userInfoUri ? "needs its provider's user-info-uri, to learn who has logged in" : undefined
}

const password = v.pipe(
  scalarText,
  v.regex(/^(?!\{(?!noop\})[\w@-]+\})/, 'is hashed, which cannot be checked here. Give it in an environment variable'),
  v.transform((given) => given.replace(/^\{noop\}/, '')),
  v.minLength(1, 'must not be empty'),
)

/** A request that fits needs one of the scopes or authorities; if none is listed, any caller will do. */
const ruleSchema = relaxed({
  path: v.pipe(commaList(pattern), v.minLength(1, 'must not be empty')),
  method: v.optional(filled(commaList(httpMethod)), []),
  scope: requiredNames,
  authority: requiredNames,
})

/** `/public/**`, or `GET /items/**`. */
const openPath = parsed(
  text,
  (given) => {
    const [, method = '', path = given] = /^([A-Za-z]+) +(.*)$/.exec(given) ?? []
    return { path: [compilePathPattern(path).source], method: method ? [method.toUpperCase()] : [] }
  },
  'is not a path pattern',
)

const sectionSchema = v.pipe(
  relaxed({
    permit: v.optional(commaList(openPath), []),
    rules: v.optional(filled(list(ruleSchema)), []),
    /** The gateway's URL as browsers know it. Default: from Host, or from what trusted proxies report. */
    baseUrl: url,
    session: sessionEntry,
    user: v.optional(relaxed({ name: v.optional(scalarText, 'user'), password, roles: names })),
    oauth2: group({
      resourceserver: group({ jwt: v.optional(jwtSchema), opaquetoken: v.optional(opaqueSchema) }),
      client: v.optional(clientSchema, {}),
    }),
    logout: logoutEntry,
    /** Whether a WebSocket is closed when its session or its token ends. */
    closeWebSockets: flagOr(false),
  }),
  v.rawCheck(({ dataset, addIssue }) => {
    if (!dataset.typed || dataset.issues) return
    const { user, oauth2, permit } = dataset.value
    const { jwt, opaquetoken } = oauth2.resourceserver
    const onlyCallsOut = Object.keys(oauth2.client.registration).length > 0 && permit.length > 0
    if (user || jwt || opaquetoken || loginsOf(dataset.value).length > 0 || onlyCallsOut) return
    addIssue({
      message:
        'gives nobody a way in. Add user, oauth2.resourceserver or a client registration, or set security to false',
    })
  }),
)

export const securitySchema = v.optional(filled(orFalse(sectionSchema)), false)

export type SecuritySettings = v.InferOutput<typeof sectionSchema>
export type JwtSettings = v.InferOutput<typeof jwtSchema>
export type IntrospectionSettings = v.InferOutput<typeof opaqueSchema>
export type ClientRegistration = v.InferOutput<typeof registrationSchema>
export type ProviderSettings = v.InferOutput<typeof providerSchema>

/** The ids of the registrations with which a browser can log in. */
export function loginsOf({ oauth2 }: { oauth2: { client: v.InferOutput<typeof clientSchema> } }): string[] {
  const all = Object.entries(oauth2.client.registration)
  return all.flatMap(([id, { authorizationGrantType }]) => (authorizationGrantType === 'authorization_code' ? id : []))
}

export function keepsSessionsInRedis(security: SecuritySettings, hasRedis: boolean): boolean {
  return loginsOf(security).length > 0 && (security.session.store ?? (hasRedis ? 'redis' : 'memory')) === 'redis'
}

/** One line, for the start and for `check`. It knows nothing of the checks that a route's filters make. */
export function describeChecks(security: SecuritySettings | false): string {
  if (!security) return 'callers are not checked: no login is set up'
  const { user, oauth2, permit } = security
  const { jwt, opaquetoken } = oauth2.resourceserver
  const ways = [
    (jwt ?? opaquetoken) && 'a bearer token',
    loginsOf(security).length > 0 && 'a browser login',
    user && 'a password',
  ].filter(Boolean)
  const open = permit.map(({ method, path }) => [...method, ...path].join(' ')).join(', ')
  if (ways.length === 0) return `callers are not checked on ${open}, and are refused everywhere else`
  return `callers are checked by ${ways.join(' or ')}${open && `, except on ${open}`}`
}
