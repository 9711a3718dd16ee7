import * as v from 'valibot'
import { headerName, scalarText, text } from '../../support/schema.js'
import { filter } from '../factories/factory.js'
import { headerTemplate } from '../factories/template.js'
import { flagOr, looseName, looseStatus } from '../settings/relaxed.js'
import { secureHeaderEntries } from '../settings/settings.js'
import { headerBytes } from '../text/encoding.js'
import { appendValue, isBlank, valuesOf } from '../text/header-values.js'
import { replacer, searchRegex, wholeRegex } from '../text/java-regex.js'

const nameAndValue = { name: headerName, value: headerTemplate }

export const AddResponseHeader = filter(
  'name, value, override',
  { ...nameAndValue, override: flagOr(true) },
  ({ name, value, override }) => ({
    post(exchange, { headers }) {
      if (override || isBlank(headers, name)) appendValue(headers, name, value(exchange))
    },
  }),
)

export const SetResponseHeader = filter('name, value', nameAndValue, ({ name, value }) => ({
  post(exchange, { headers }) {
    headers[name] = value(exchange)
  },
}))

export const RemoveResponseHeader = filter('name', { name: headerName }, ({ name }) => ({
  post(_exchange, { headers }) {
    delete headers[name]
  },
}))

export const RewriteResponseHeader = filter(
  'name, regexp, replacement',
  { name: headerName, regexp: searchRegex, replacement: scalarText },
  ({ name, regexp, replacement }) => {
    const rewrite = replacer(regexp, replacement, headerBytes)
    return {
      post(_exchange, { headers }) {
        const values = valuesOf(headers, name)
        if (values.length > 0) headers[name] = values.map(rewrite)
      },
    }
  },
)

const RETAIN = {
  RETAIN_FIRST: (values: readonly string[]) => values.slice(0, 1),
  RETAIN_LAST: (values: readonly string[]) => values.slice(-1),
  RETAIN_UNIQUE: (values: readonly string[]) => [...new Set(values)],
}

export const DedupeResponseHeader = filter(
  'name, strategy',
  { name: text, strategy: v.optional(looseName(['RETAIN_FIRST', 'RETAIN_LAST', 'RETAIN_UNIQUE']), 'RETAIN_FIRST') },
  ({ name, strategy }) => {
    const names = name.toLowerCase().split(/\s+/)
    return {
      post(_exchange, { headers }) {
        for (const each of names) if (Array.isArray(headers[each])) headers[each] = RETAIN[strategy](headers[each])
      },
    }
  },
)

export const RewriteLocationResponseHeader = filter(
  'stripVersion, locationHeaderName, hostValue, protocols',
  {
    stripVersion: v.optional(looseName(['NEVER_STRIP', 'AS_IN_REQUEST', 'ALWAYS_STRIP']), 'AS_IN_REQUEST'),
    locationHeaderName: v.optional(headerName, 'location'),
    hostValue: v.optional(scalarText),
    protocols: v.optional(wholeRegex, 'https?|ftps?'),
  },
  ({ stripVersion, locationHeaderName, hostValue, protocols }) => ({
    post(exchange, { headers }) {
      const [location = ''] = valuesOf(headers, locationHeaderName)
      const [, scheme, version = '', rest] = /^(\w+):\/\/[^/?#]+(\/v\d+(?=\/))?(\/.*)$/.exec(location) ?? []
      const host = hostValue || exchange.originalHost
      if (!scheme || !host || !protocols.test(scheme)) return
      const keep =
        stripVersion === 'NEVER_STRIP' || (stripVersion === 'AS_IN_REQUEST' && /^\/v\d+\//.test(exchange.routedPath))
      headers[locationHeaderName] = `${scheme}://${host}${keep ? version : ''}${rest}`
    },
  }),
)

export const SetStatus = filter('status', { status: looseStatus }, ({ status }, { settings }) => ({
  post(_exchange, reply) {
    const { originalStatusHeaderName } = settings.setStatus
    if (reply.status === 101) return
    if (originalStatusHeaderName) reply.headers[originalStatusHeaderName] = `[${reply.status}]`
    reply.status = status
  },
}))

/** Each header, the setting that holds its value, and Spring's value. */
const SECURE_HEADERS = [
  ['x-xss-protection', 'xssProtectionHeader', '1 ; mode=block'],
  ['strict-transport-security', 'strictTransportSecurity', 'max-age=631138519'],
  ['x-frame-options', 'frameOptions', 'DENY'],
  ['x-content-type-options', 'contentTypeOptions', 'nosniff'],
  ['referrer-policy', 'referrerPolicy', 'no-referrer'],
  [
    'content-security-policy',
    'contentSecurityPolicy',
    "default-src 'self' https:; font-src 'self' https: data:; img-src 'self' https: data:; object-src 'none'; script-src https:; style-src 'self' https: 'unsafe-inline'",
  ],
  ['x-download-options', 'downloadOptions', 'noopen'],
  ['x-permitted-cross-domain-policies', 'permittedCrossDomainPolicies', 'none'],
  ['permissions-policy', 'permissionsPolicy', undefined],
] as const

export const SecureHeaders = filter('', secureHeaderEntries, (args, { settings }) => {
  const given = { ...settings.filter.secureHeaders, ...args }
  const wanted = SECURE_HEADERS.flatMap(([name, key, usual]) => {
    if (given.disable?.includes(name) || (usual === undefined && !given.enable?.includes(name))) return []
    const value = given[key] ?? usual
    if (value === undefined) throw new Error(`${name} is enabled, so give its value too`)
    return [[name, headerBytes(value)] as const]
  })
  return {
    post(_exchange, { headers }) {
      for (const [name, value] of wanted) headers[name] ??= value
    },
  }
})
